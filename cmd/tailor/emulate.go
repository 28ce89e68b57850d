package main

import (
	"context"
	"fmt"

	"tailor/internal/emulator"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/pipeline"
	"tailor/profiles"
)

type emulateCmd struct {
	Listen     string            `required:"" placeholder:"ADDRESS" help:"Where controllers connect: ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH."`
	Plan       pipeline.Settings `embed:""`
	DatapathID uint64            `name:"dpid" default:"1" placeholder:"N" help:"The switch's datapath id."`
	Jitter     float64           `placeholder:"SHARE" help:"Standard deviation of each delay, as a share of it, such as 0.1."`
	Seed       uint64            `placeholder:"N" help:"Seed of the jitter."`
	TLS        ofconn.TLSFiles   `embed:"" prefix:"tls-"`
}

func (*emulateCmd) Help() string {
	return `The switch speaks OpenFlow 1.3 and really waits as long as its profile says.
With --scheme plain it stands in for stock hardware. Each table has 4096 slots
unless the profile or --capacity says otherwise. The address to dial is printed
once the switch listens.

Example:

	tailor emulate --listen ptcp:6654 --scheme plain --profile ibm-g8264 &
	ovs-ofctl -O OpenFlow13 add-flow tcp:127.0.0.1:6654 ip,actions=drop`
}

func (c *emulateCmd) Run(ctx context.Context) error {
	plan, err := c.Plan.Config(profiles.Load)
	if err != nil {
		return err
	}
	secure, err := c.TLS.Config()
	if err != nil {
		return err
	}
	sw, err := emulator.New(emulator.Config{Config: plan, DatapathID: c.DatapathID, Jitter: c.Jitter, Seed: c.Seed})
	if err != nil {
		return err
	}
	address, err := sw.Listen(c.Listen, secure)
	if err != nil {
		_ = sw.Close() // it has served nobody
		return err
	}
	fmt.Println(address)
	select {
	case <-ctx.Done():
	case <-sw.Done():
	}
	return sw.Close()
}
