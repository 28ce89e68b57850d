package driver

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"time"

	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/profiles"
)

// Address is the address of every switch that has a driver. The switch's name tells them apart.
const Address = "driver"

// Kind is this kind of device.
var Kind = device.Kind{
	Claims: func(address string) bool { return address == Address },
	Syntax: Address, Unlimited: true,
	Open: func(string, *tls.Config) (device.Endpoint, error) { return endpoint{}, nil },
}

type endpoint struct{ device.Dialled }

// Connect implements [device.Endpoint].
func (endpoint) Connect(ctx context.Context, o device.Options) (device.Device, error) {
	if o.NATS == nil {
		return nil, errors.New(`a driver is reached over the bus: use "tailor serve --switch NAME=driver", and "tailor send"`)
	}
	c := Config{Name: o.Name, Generation: o.Generation, Allowed: o.Permit, TCAM: o.Slots, Timeout: o.Timeout}
	if c.Generation == 0 { // the only owner of an embedded bus
		c.Generation = uint64(time.Now().UnixMicro())
	}
	c.TCAM.Profile = cmp.Or(c.TCAM.Profile, profiles.Default())
	c.TCAM.Capacity = cmp.Or(c.TCAM.Capacity, c.TCAM.Profile.Capacity, model.DefaultCapacity)
	return device.Persist(ctx, o, func() (device.Device, error) { return Open(ctx, o.NATS, c) })
}
