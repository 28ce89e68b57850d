// Package openflow is the backend for a real switch.
//
// An [Endpoint] stands for the switch's address and a [Switch] for one
// connection to it. Nothing is ever sent twice behind the caller's back: when a
// connection fails, the fate of the batch in flight is unknown, so the caller
// connects again, reads the table and decides.
package openflow

import (
	"context"
	"crypto/tls"
	"time"

	"tailor/internal/device"
	"tailor/internal/device/ofswitch"
	"tailor/internal/openflow/ofconn"
)

// An Endpoint is the place where a switch is met.
type Endpoint struct{ at *ofconn.Endpoint }

// Open checks an address and, if it listens, binds it.
//
// The addresses tcp:HOST:PORT, ssl:HOST:PORT and unix:PATH dial. The addresses
// ptcp:PORT[:IP], pssl:PORT[:IP] and punix:PATH listen, on loopback unless IP is given.
// Endpoints may share a port if each address ends in its switch's ",dpid=HEX".
// Only ssl and pssl use config.
func Open(address string, config *tls.Config) (*Endpoint, error) {
	at, err := ofconn.Open(address, config)
	if err != nil {
		return nil, err
	}
	return &Endpoint{at}, nil
}

// Addr returns the address to dial, with the port that a listener really has.
func (e *Endpoint) Addr() string { return e.at.Addr() }

// Close stops listening. It does not close a [Switch].
func (e *Endpoint) Close() { e.at.Close() }

// Options tune [Endpoint.Connect]. The zero value is usable.
type Options struct {
	// Timeout is how long the switch may owe an answer and make no progress
	// before the connection is dropped. The default is 30 seconds.
	Timeout time.Duration
	// Once gives up after the first failed attempt.
	Once bool
	// OnRetry, if not nil, is told why an attempt failed before the next is made.
	OnRetry func(error)
}

// Connect meets the switch, trying again with back-off until ctx ends or
// e stops listening. It prefers OpenFlow 1.3, then 1.0, and when it dials also takes
// 1.4 or 1.5.
func (e *Endpoint) Connect(ctx context.Context, o Options) (*Switch, error) {
	conn, err := ofswitch.Endpoint{At: e.at}.Meet(ctx, device.Options{Timeout: o.Timeout, Once: o.Once, OnRetry: o.OnRetry})
	if err != nil {
		return nil, err
	}
	return newSwitch(conn, true), nil
}
