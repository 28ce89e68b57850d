package main

import (
	"context"
	"errors"
	"os"

	"tailor/internal/experiments/demo"
)

type demoCmd struct {
	Seed uint64 `default:"1" help:"The seed of the rules and their updates."`
}

func (*demoCmd) Help() string {
	return `It sends the same updates to modelled switches directly and through tailor, and counts
the mods, the time and the mistreated packets at each switch.
It uses a free loopback port and a temporary directory, and ends by itself.

Example:

    tailor demo`
}

func (c *demoCmd) Run(ctx context.Context) error {
	err := demo.Run(ctx, os.Stdout, c.Seed)
	if errors.Is(err, demo.ErrDiffer) {
		return failure{err}
	}
	return err
}
