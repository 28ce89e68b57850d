// Package model is the device at the address "tcam": a TCAM in memory, whose
// slots tailor chooses and whose time is modelled.
package model

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/profiles"
)

const (
	// Address is the address of every modelled TCAM.
	Address = "tcam"
	// DefaultCapacity is the size of each table if neither the options nor the profile give one.
	DefaultCapacity = 1 << 17
)

// Kind is this kind of device.
var Kind = device.Kind{
	Claims: func(address string) bool { return address == Address },
	Syntax: Address, Unlimited: true,
	Open: func(string, *tls.Config) (device.Endpoint, error) { return Endpoint{}, nil },
}

// An Endpoint makes a new TCAM at each connection.
type Endpoint struct{ device.Dialled }

// Connect implements [device.Endpoint].
func (Endpoint) Connect(_ context.Context, o device.Options) (device.Device, error) {
	c := o.Slots
	c.Profile = cmp.Or(c.Profile, profiles.Default())
	c.Capacity = cmp.Or(c.Capacity, c.Profile.Capacity, DefaultCapacity)
	slots, err := tcam.New(c)
	if err != nil {
		return nil, err
	}
	if err := slots.Load(o.Saved); err != nil {
		return nil, fmt.Errorf("the table to start from does not fit; raise --capacity: %w", err)
	}
	return &TCAM{TCAM: slots, Profile: c.Profile}, nil
}

// A TCAM is a [tcam.TCAM] as a [device.Device].
type TCAM struct {
	*tcam.TCAM
	device.NoOpenFlow
	device.InMemory
	Profile *profiles.Profile
}

// Info implements [device.Device].
func (t *TCAM) Info() device.Info {
	return device.Info{Profile: t.Profile, Modelled: true, Priced: true}
}

// Rules implements [device.Device].
func (t *TCAM) Rules(_ context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	all := make([]device.Entry, 0, t.Stats().Rules)
	for _, r := range t.All() {
		all = append(all, device.Entry{Rule: r})
	}
	return device.Select(all, selectors), nil
}

// Work implements [device.Device].
func (t *TCAM) Work() device.Work {
	s := t.Stats()
	return device.Work{Writes: s.Writes, Clears: s.Clears, CacheHits: s.CacheHits, CacheMisses: s.CacheMisses, Fields: s.Fields, Cost: s.Cost}
}
