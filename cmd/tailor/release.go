package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/serve"
)

type releaseCmd struct {
	Name   string          `arg:"" help:"The switch."`
	Undo   bool            `help:"Serve a released switch by its settings again. What it holds by then is kept."`
	Data   string          `group:"With no serve running" placeholder:"DIR" help:"The --data that serve had."`
	Switch string          `group:"With no serve running" placeholder:"ADDRESS" help:"Where the switch is met, as in serve's --switch."`
	TLS    ofconn.TLSFiles `embed:"" prefix:"switch-" group:"With no serve running"`
	Bus    bus.Options     `embed:"" group:"NATS"`
}

func (*releaseCmd) Help() string {
	return `Every rule gets the controller's priority again, without a packet noticing. Placeholders are
removed, and tailor gives up the master's role. From then on it only passes mods through, also after
a restart, until --undo.

Examples:

    tailor release s1
    tailor release s1 --data /var/lib/tailor --switch tcp:192.0.2.7:6653
    tailor release s1 --undo`
}

func (c *releaseCmd) Run(ctx context.Context) error {
	if c.Undo {
		return c.undo(ctx)
	}
	err := c.release(ctx)
	if errors.Is(err, serve.ErrReleased) {
		fmt.Printf("%s is released already: nothing was sent to it.\n", c.Name)
		return nil
	}
	if err != nil {
		return err
	}
	fmt.Printf("%s is released: its controller may now connect to it directly.\n", c.Name)
	return nil
}

func (c *releaseCmd) release(ctx context.Context) error {
	if (c.Data == "") != (c.Switch == "") {
		return errors.New("--data and --switch go together: give both if no serve is running, and else neither")
	}
	if c.Data != "" {
		offline := serve.Offline{Name: c.Name, Data: c.Data, Address: c.Switch, TLS: c.TLS}
		return offline.Release(ctx, newLogger().Level(zerolog.WarnLevel))
	}
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return fmt.Errorf("%w; if serve has died, give its --data and the --switch", err)
	}
	defer conn.Close()
	return conn.Release(ctx, c.Name)
}

func (c *releaseCmd) undo(ctx context.Context) error {
	if c.Data != "" || c.Switch != "" {
		return errors.New("--undo asks a running serve: start that, and leave out --data and --switch")
	}
	conn, err := bus.Dial(c.Bus)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.UndoRelease(ctx, c.Name); err != nil {
		return err
	}
	fmt.Printf("%s is no longer released: its controllers reconnect, and its settings apply again.\n", c.Name)
	return nil
}
