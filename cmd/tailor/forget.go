package main

import (
	"context"
	"errors"
	"fmt"

	"tailor/internal/bus"
	"tailor/internal/serve"
)

type forgetCmd struct {
	Name  string      `arg:"" help:"The switch."`
	Force bool        `help:"Also if it is still renumbered, and so lose the controller's priorities."`
	Bus   bus.Options `embed:"" group:"NATS"`
}

func (*forgetCmd) Help() string {
	return `Its queue, results, checkpoint and dead letters go. The rules on the switch stay as they are,
so one that is renumbered needs "tailor release" first.

Example:

    tailor forget s1`
}

func (c *forgetCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	var unapplied uint64
	if c.Force {
		unapplied, err = conn.Forget(ctx, c.Name)
	} else {
		unapplied, err = serve.Forget(ctx, conn, c.Name)
	}
	if errors.Is(err, serve.ErrRenumbered) {
		return failed(`%w, and only tailor knows the controller's priorities: run "tailor release %s" first, or add --force if the switch is gone for good`, err, c.Name)
	}
	if err != nil {
		return err
	}
	fmt.Printf("%s is forgotten, with %d messages that had not been applied.\n", c.Name, unapplied)
	return nil
}
