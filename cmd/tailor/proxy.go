package main

import (
	"context"
	"errors"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/proxy"
)

type proxyCmd struct {
	Name          string          `arg:"" help:"The switch, as serve names it."`
	Controller    string          `required:"" placeholder:"ADDRESS" help:"Dial the controller at tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH, or listen at ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH."`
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
	if err := bus.CheckName(c.Name); err != nil {
		return err
	}
	secure, err := c.TLS.Config()
	if err != nil {
		return err
	}
	controller, err := ofconn.Open(c.Controller, secure)
	if err != nil {
		return err
	}
	defer controller.Close()
	log := newLogger().With().Str("switch", c.Name).Logger()
	conn, err := bus.Await(ctx, c.Bus, func(err error) { log.Warn().Err(err).Msg("waiting for the bus") })
	if errors.Is(err, context.Canceled) {
		return nil // told to stop before it had begun
	} else if err != nil {
		return err
	}
	defer conn.Close()
	p := &proxy.Proxy{Switch: c.Name, Bus: conn, Controller: controller, MergeBarriers: c.MergeBarriers, Log: log}
	return conn.While(ctx, p.Run)
}
