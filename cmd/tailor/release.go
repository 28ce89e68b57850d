package main

import (
	"context"
	"fmt"

	"tailor/internal/bus"
)

type releaseCmd struct {
	Name string      `arg:"" help:"The switch."`
	Bus  bus.Options `embed:"" group:"NATS"`
}

func (*releaseCmd) Help() string {
	return `Every rule gets the controller's priority again, without a packet noticing. Placeholders are
removed, and tailor gives up the master's role. Until serve restarts, it only passes mods through.

Example:

    tailor release s1`
}

func (c *releaseCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.Release(ctx, c.Name); err != nil {
		return err
	}
	fmt.Printf("%s is released: its controller may now connect to it directly.\n", c.Name)
	return nil
}
