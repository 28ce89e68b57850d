package main

import (
	"context"
	"errors"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/proxy"
)

type proxyCmd struct {
	Name          string          `arg:"" optional:"" help:"The switch, as serve names it."`
	All           bool            `help:"Be every switch on the bus, each with a connection of its own."`
	Controller    []string        `required:"" sep:"none" placeholder:"ADDRESS" help:"Dial the controller at tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH, or listen at ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH. Repeat for more."`
	MergeBarriers bool            `help:"Let barriers that are already waiting share one batch. They are still answered after it."`
	TLS           ofconn.TLSFiles `embed:"" prefix:"tls-" group:"TLS to the controller"`
	Bus           bus.Options     `embed:"" group:"NATS"`
}

func (*proxyCmd) Help() string {
	return `Flow-mods are batched and ordered by serve. All else passes both ways, in order.
The controller has a connection only while serve has one to the switch.

Example:

	tailor serve --switch s1=ptcp:6654 &
	tailor proxy s1 --controller tcp:127.0.0.1:6653`
}

func (c *proxyCmd) Run(ctx context.Context) error {
	controllers, err := c.openControllers()
	for _, controller := range controllers {
		defer controller.Close()
	}
	if err != nil {
		return err
	}
	log := newLogger()
	if !c.All {
		log = log.With().Str("switch", c.Name).Logger()
	}
	conn, err := bus.Await(ctx, c.Bus, func(err error) { log.Warn().Err(err).Msg("waiting for the bus") })
	if errors.Is(err, context.Canceled) {
		return nil // told to stop before it had begun
	} else if err != nil {
		return err
	}
	defer conn.Close()
	p := proxy.Proxy{Switch: c.Name, Bus: conn, MergeBarriers: c.MergeBarriers, Log: log}
	if c.All {
		return conn.While(ctx, func(ctx context.Context) { controllers.RunAll(ctx, p) })
	}
	return conn.While(ctx, func(ctx context.Context) { controllers.Run(ctx, p) })
}

func (c *proxyCmd) openControllers() (all proxy.Controllers, err error) {
	if c.All == (c.Name != "") {
		return nil, errors.New("name one switch, or give --all")
	}
	secure, err := c.TLS.Config()
	if err != nil {
		return nil, err
	}
	if c.All {
		return proxy.OpenControllers(c.Controller, secure)
	}
	if err := bus.CheckName(c.Name); err != nil {
		return nil, err
	}
	for _, address := range c.Controller {
		controller, err := ofconn.Open(address, secure)
		if err != nil {
			return all, err
		}
		all = append(all, controller)
	}
	return all, nil
}
