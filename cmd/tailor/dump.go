package main

import (
	"context"
	"encoding/json"
	"os"
	"unicode/utf8"

	"tailor/internal/bus"
	"tailor/internal/serve"
)

type dumpCmd struct {
	Name string      `arg:"" help:"The switch."`
	Dead bool        `help:"Print its dead letters instead, as JSON Lines: the last 100 messages that were rejected whole."`
	Bus  bus.Options `embed:"" group:"NATS"`
}

func (*dumpCmd) Help() string {
	return `The output is a file for "ovs-ofctl add-flows" and "tailor replay --table". If no process
serves the switch, it is the table that the bus has stored.

Example:

    tailor dump s1 > s1.flows`
}

func (c *dumpCmd) Run(ctx context.Context) error {
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	if c.Dead {
		return printDeadLetters(ctx, conn, c.Name)
	}
	dump, err := serve.Dump(ctx, conn, c.Name)
	if err != nil {
		return err
	}
	_, err = os.Stdout.Write(dump.Text)
	return err
}

func printDeadLetters(ctx context.Context, conn *bus.Conn, name string) error {
	letters, err := conn.DeadLetters(ctx, name)
	if err != nil {
		return err
	}
	out := json.NewEncoder(os.Stdout)
	for _, l := range letters {
		line := struct {
			bus.DeadLetter
			Text   string `json:"text,omitempty"`
			Base64 []byte `json:"base64,omitempty"`
		}{DeadLetter: l, Base64: l.Data}
		if utf8.Valid(l.Data) {
			line.Text, line.Base64 = string(l.Data), nil
		}
		if err := out.Encode(line); err != nil {
			return err
		}
	}
	return nil
}
