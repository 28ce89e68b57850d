package main

import (
	"context"
	"fmt"
	"time"

	"tailor/internal/bus"
	"tailor/internal/device/driver"
)

type checkDriverCmd struct {
	Name    string        `arg:"" help:"The switch whose driver to check."`
	Tables  int           `default:"1" placeholder:"N" help:"How many tables to use (default ${default})."`
	Slots   int           `default:"256" placeholder:"N" help:"How many slots of each to use (default ${default}). Give the chip's size to try its last slot."`
	Timeout time.Duration `default:"10s" placeholder:"TIME" help:"How long the driver may take over a request (default ${default})."`
	Bus     bus.Options   `embed:"" group:"NATS"`
}

func (*checkDriverCmd) Help() string {
	return `Writes, clears and reads slots, and prints a line for each demand of the protocol.
The chip must be empty and unserved, and is left empty. The rules match only 198.18.0.0/15.

Example:

    tailor check-driver chip --tables 2 --slots 4096`
}

func (c *checkDriverCmd) Run(ctx context.Context) error {
	if err := bus.CheckName(c.Name); err != nil {
		return err
	}
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	// A bus without streams has no status to give, and serves no switch.
	if status, err := conn.Status(ctx, c.Name); err == nil && status.Connection != bus.Unserved {
		return fmt.Errorf("switch %s is served by %s, and the check would write over its rules: stop serving it first", c.Name, status.Owner)
	}
	failures := 0
	options := driver.CheckOptions{Name: c.Name, Tables: c.Tables, Slots: c.Slots, Timeout: c.Timeout}
	err = driver.Check(ctx, conn.NATS(), options, func(f driver.Finding) {
		switch {
		case f.Err == nil:
			fmt.Printf("ok    %s\n", f.What)
		case f.Advised:
			fmt.Printf("warn  %s: %v\n", f.What, f.Err)
		default:
			fmt.Printf("FAIL  %s: %v\n", f.What, f.Err)
			failures++
		}
	})
	if err == nil && failures > 0 {
		return failed("the driver failed %d of the checks", failures)
	}
	return err
}
