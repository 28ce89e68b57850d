// Package ofswitch is the device for a real OpenFlow switch.
//
// An [Endpoint] stands for the switch's address and a [Switch] for one
// connection to it. Nothing is ever sent twice behind the caller's back: when a
// connection fails, the fate of the batch in flight is unknown, so the caller
// connects again, reads the table and decides.
package ofswitch

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"slices"
	"strings"
	"time"

	"tailor/internal/device"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/wait"
	"tailor/profiles"
)

const defaultTimeout = 30 * time.Second

// Kind is this kind of device.
var Kind = device.Kind{
	Claims: func(address string) bool {
		transport, _, _ := strings.Cut(address, ":")
		return slices.Contains([]string{"tcp", "ssl", "unix"}, strings.TrimPrefix(transport, "p"))
	},
	Syntax: "tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH to dial, ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH to listen",
	Check: func(address string) error {
		_, err := ofconn.ParseAddress(address)
		return err
	},
	Open: func(address string, config *tls.Config) (device.Endpoint, error) {
		at, err := ofconn.Open(address, config)
		if err != nil {
			return nil, err
		}
		return Endpoint{at}, nil
	},
}

// An Endpoint is the place where a switch is met.
type Endpoint struct{ At *ofconn.Endpoint }

// Welcome implements [device.Endpoint].
func (e Endpoint) Welcome(onRefusal func(error)) string {
	e.At.Welcome(onRefusal)
	if !e.At.Listens() {
		return ""
	}
	return e.At.Addr()
}

// Close implements [device.Endpoint].
func (e Endpoint) Close() { e.At.Close() }

// Connect implements [device.Endpoint]. It meets the switch, shuts out earlier
// owners, and tunes the connection to the switch's profile.
func (e Endpoint) Connect(ctx context.Context, o device.Options) (device.Device, error) {
	s, err := e.Meet(ctx, o)
	if err != nil {
		return nil, err
	}
	if o.Generation != 0 {
		if err := s.ClaimMaster(ctx, o.Generation); err != nil {
			return nil, err
		}
	}
	profile, d := o.Slots.Profile, s.description
	if profile == nil {
		profile, _ = profiles.ForSwitch(d.Manufacturer, d.Hardware, d.Software, uint8(s.Version()))
	}
	s.Tune(profile)
	return s, nil
}

// Meet only makes the connection, trying again with back-off until ctx ends or
// e stops listening. It prefers OpenFlow 1.3, then 1.0, and when it dials also
// takes 1.4 or 1.5.
func (e Endpoint) Meet(ctx context.Context, o device.Options) (*Switch, error) {
	var backoff wait.Backoff
	for {
		s, err := e.attempt(ctx, o)
		if err == nil || o.Once || ctx.Err() != nil || errors.Is(err, ofconn.ErrClosed) {
			return s, err
		}
		if o.OnRetry != nil {
			o.OnRetry(err)
		}
		if err := backoff.Wait(ctx); err != nil {
			return nil, err
		}
	}
}

func (e Endpoint) attempt(ctx context.Context, o device.Options) (*Switch, error) {
	conn, err := e.At.Switch(ctx)
	if err != nil {
		return nil, err
	}
	s := newSwitch(e.At, conn, cmp.Or(o.Timeout, defaultTimeout))
	s.observes = o.Observe
	go s.read()
	go s.probe()
	if err := s.introduce(ctx); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}
