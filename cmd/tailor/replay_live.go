package main

import (
	"context"

	"tailor/backends/openflow"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/replay"
	"tailor/profiles"
)

// liveFlags send a replay to a real switch.
type liveFlags struct {
	Switch        string          `placeholder:"ADDRESS" help:"Replay into this OpenFlow switch, not a modelled TCAM."`
	TLS           ofconn.TLSFiles `embed:"" prefix:"switch-"`
	Exclusive     bool            `help:"Nothing else writes to the switch, so no-ops can be skipped and wildcards expanded."`
	MergeBarriers bool            `help:"Let barriers that are already waiting share one batch."`
}

// connect meets the switch, if there is one, and picks its profile if none was named.
func (f liveFlags) connect(ctx context.Context, o *replay.Options) (disconnect func(), err error) {
	if o.Exclusive, o.MergeBarriers = f.Exclusive, f.MergeBarriers; f.Switch == "" {
		return func() {}, nil
	}
	config, err := f.TLS.Config()
	if err != nil {
		return nil, err
	}
	endpoint, err := openflow.Open(f.Switch, config)
	if err != nil {
		return nil, err
	}
	if o.Switch, err = endpoint.Connect(ctx, openflow.Options{Once: true}); err != nil {
		endpoint.Close()
		return nil, err
	}
	if d := o.Switch.Description(); o.Profile == nil {
		o.Profile, _ = profiles.ForSwitch(d.Manufacturer, d.Hardware, d.Software, o.Switch.Version())
	}
	o.Switch.Tune(o.Profile)
	sw := o.Switch
	return func() { sw.Close(); endpoint.Close() }, nil
}
