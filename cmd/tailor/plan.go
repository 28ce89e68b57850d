package main

import (
	"context"
	"os"

	"tailor/internal/plan"
)

type planCmd struct {
	Job   jobFlags `embed:""`
	Check bool     `help:"Exit with status 1 if there is anything to change."`
	All   bool     `help:"Also list the SONiC rules that stay, each with its line in the file."`
	JSON  bool     `help:"Print JSON."`
}

func (*planCmd) Help() string {
	return `Nothing is changed. The steps of one round do not depend on each other. In place of an
address, --switch takes a saved config_db.json or a saved flow table.

Examples:

    tailor plan acl.json --switch sonic
    tailor plan acl.json --switch config_db.json --check
    tailor plan table.flows --switch tcp:192.0.2.10:6653`
}

func (c *planCmd) Run(ctx context.Context) error {
	return interruptibly(ctx, func() error { return c.run(ctx) })
}

func (c *planCmd) run(ctx context.Context) error {
	job, done, err := c.Job.open(ctx, false)
	if err != nil {
		return err
	}
	defer done()
	p, err := plan.Show(ctx, job)
	if err != nil {
		return err
	}
	warn(p.Warnings)
	if c.JSON {
		err = printJSON(p)
	} else {
		err = p.Print(os.Stdout, c.All)
	}
	if err == nil && c.Check && len(p.Steps) > 0 {
		return failed("the switch differs from %s", c.Job.File)
	}
	return err
}
