package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"tailor/internal/device"
	"tailor/internal/device/front"
	"tailor/internal/device/kinds"
	"tailor/internal/openflow/ofconn"
	"tailor/measure"
)

// measureDevice profiles a device that is not reached by OpenFlow, through a socket that only this user can open.
func measureDevice(ctx context.Context, address string, o measure.Options) (*measure.Result, error) {
	endpoint, err := kinds.Open(address, nil)
	if err != nil {
		return nil, err
	}
	defer endpoint.Close()
	d, err := endpoint.Connect(ctx, device.Options{Once: true})
	if err != nil {
		return nil, err
	}
	defer d.Close()
	if d.Info().Modelled {
		return nil, errors.New(`a modelled TCAM takes no time to measure: profile a switch of "tailor emulate"`)
	}
	if shared, ok := d.(interface{ OthersRules() int }); ok && shared.OthersRules() > 0 && !o.Force {
		return nil, fmt.Errorf("%w (%d), and measuring may fill the table", measure.ErrOccupied, shared.OthersRules())
	}
	dir, err := os.MkdirTemp("", "tailor-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	at, err := ofconn.Open("punix:"+filepath.Join(dir, "openflow"), nil)
	if err != nil {
		return nil, err
	}
	// The device must outlast an interrupt, so that the probe rules can be removed.
	serving, stop := context.WithCancel(context.WithoutCancel(ctx))
	var server sync.WaitGroup
	defer server.Wait()
	defer stop()
	server.Go(func() {
		defer at.Close()
		_ = front.Serve(serving, at, d) // the device keeps its error
	})
	o.NoProbePackets = true
	result, err := measure.Switch(ctx, at.Addr(), o)
	return result, cmp.Or(d.Err(), err)
}
