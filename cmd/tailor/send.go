package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"tailor/internal/bus"
	"tailor/internal/bus/send"
	"tailor/internal/textfile"
	"tailor/internal/trace"
)

type sendCmd struct {
	Name         string        `arg:"" help:"The switch."`
	File         string        `arg:"" help:"A trace in any format that replay reads; - is standard input."`
	Only         string        `placeholder:"SWITCH" help:"The one switch to take from a file of several."`
	SkipBadLines bool          `help:"Go on without the lines that cannot be read, and warn of each."`
	NoWait       bool          `help:"Return once the bus has stored the mods, without their results."`
	Timeout      time.Duration `default:"15s" help:"Give up when the switch has been away this long."`
	Bus          bus.Options   `embed:"" group:"NATS"`
}

func (*sendCmd) Help() string {
	return `Each rejected mod is reported with its line in the file. If a line cannot be read, nothing is sent, unless it comes after the first 64 MiB. A pipe is sent as it flows.

A capture's other messages are sent too, packet-outs and port-mods among them, but its requests for features and statistics become barriers.

Example:

    echo 'priority=10,tcp,tp_dst=22 actions=drop' | tailor send s1 -`
}

func (c *sendCmd) Run(ctx context.Context) error {
	if c.Timeout <= 0 {
		return errors.New("--timeout must be positive")
	}
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	var src *trace.Reader
	err = interruptibly(ctx, func() (err error) { // it waits for a pipe's first bytes
		src, err = trace.Open(c.File)
		return err
	})
	if err != nil {
		return err
	}
	defer src.Close()
	src.SkipBad = c.SkipBadLines
	s := send.Sender{Conn: conn, Switch: c.Name, File: src.Name(), Only: c.Only, NoWait: c.NoWait, Patience: c.Timeout}
	info, err := os.Stat(c.File)
	if c.File == "-" {
		info, err = os.Stdin.Stat()
	}
	s.Live = err != nil || !info.Mode().IsRegular()
	s.OnError = func(e bus.Error) {
		fmt.Fprintf(os.Stderr, "%s:%d: %s: %s\n", s.File, e.Line, e.Code, textfile.Escape(e.Message))
	}
	t, err := s.Send(ctx, src)
	if err != nil {
		return hintAtSkipping(err)
	}
	tell(src.Summary(), src.Warnings())
	switch {
	case c.Only != "" && t.Mods == 0:
		return fmt.Errorf("%s has no mods for switch %q", s.File, c.Only)
	case c.NoWait:
		fmt.Printf("%s: %d queued\n", c.Name, t.Mods)
	default:
		fmt.Printf("%s: %d applied, %d rejected\n", c.Name, t.Applied, t.Rejected)
	}
	if t.Rejected > 0 {
		return failed("switch %s rejected %d of %d", c.Name, t.Rejected, t.Applied+t.Rejected)
	}
	return nil
}
