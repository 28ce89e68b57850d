package main

import (
	"context"
	"fmt"

	"tailor/internal/bus"
)

type forgetCmd struct {
	Name string      `arg:"" help:"The switch."`
	Bus  bus.Options `embed:"" group:"NATS"`
}

func (*forgetCmd) Help() string {
	return `Its queue, results, checkpoint and dead letters go. The rules on the switch stay as they are,
so run "tailor release" first if it was renumbered.

Example:

    tailor forget s1`
}

func (c *forgetCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	unapplied, err := conn.Forget(ctx, c.Name)
	if err != nil {
		return err
	}
	fmt.Printf("%s is forgotten, with %d messages that had not been applied.\n", c.Name, unapplied)
	return nil
}
