package main

import (
	"context"

	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/replay"
)

// liveFlags send a replay to a real switch.
type liveFlags struct {
	Switch        string          `placeholder:"ADDRESS" help:"Replay into this OpenFlow switch, tc:DEVICE or sonic,table=NAME, and not a modelled TCAM."`
	TLS           ofconn.TLSFiles `embed:"" prefix:"switch-"`
	Exclusive     bool            `help:"Nothing else writes to the switch, so no-ops can be skipped and wildcards expanded."`
	Renumber      bool            `help:"Choose the priorities on the switch, or on the one of --stock. Implies --exclusive."`
	MergeBarriers bool            `help:"Let barriers that are already waiting share one batch."`
}

// connect meets the switch, if there is one, and picks its profile if none was named.
func (f liveFlags) connect(ctx context.Context, o *replay.Options) (disconnect func(), err error) {
	o.Exclusive, o.Renumber, o.MergeBarriers = f.Exclusive, f.Renumber, f.MergeBarriers
	if f.Switch == "" {
		return func() {}, nil
	}
	config, err := f.TLS.Config()
	if err != nil {
		return nil, err
	}
	endpoint, err := kinds.Open(f.Switch, config)
	if err != nil {
		return nil, err
	}
	sw, err := endpoint.Connect(ctx, device.Options{Once: true, Slots: o.Slots()})
	if err != nil {
		endpoint.Close()
		return nil, err
	}
	o.Switch, o.Profile = sw, sw.Info().Profile
	return func() { sw.Close(); endpoint.Close() }, nil
}
