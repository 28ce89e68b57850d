package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"

	"tailor/internal/bus"
	"tailor/internal/bus/send"
)

type recordCmd struct {
	Name   string      `arg:"" help:"The switch."`
	Output string      `short:"o" placeholder:"FILE" help:"Write here instead of to standard output."`
	Count  int         `placeholder:"N" help:"Stop after this many messages."`
	Bus    bus.Options `embed:"" group:"NATS"`
}

func (*recordCmd) Help() string {
	return `The recording starts with the switch's present table, and runs until interrupted.

Example:

    tailor record s1 -o s1.jsonl
    tailor replay s1.jsonl --compare`
}

func (c *recordCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	r, err := send.NewRecorder(ctx, conn, c.Name)
	if err != nil {
		return err
	}
	defer r.Close()
	return writeFile(cmp.Or(c.Output, "-"), func(out io.Writer) error {
		fmt.Fprintf(os.Stderr, "recording %s; interrupt to stop\n", c.Name)
		n, err := r.Record(ctx, out, c.Count)
		fmt.Fprintf(os.Stderr, "messages recorded: %d\n", n)
		return err
	})
}
