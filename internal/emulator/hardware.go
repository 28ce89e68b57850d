package emulator

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/profiles"
)

// hardware is the device: a TCAM whose modelled time goes on the clock, and
// the rules as packets meet them, which may be some time behind.
type hardware struct {
	device.Device
	profile *profiles.Profile
	clock   clock
	// sweeping says that the batch holds only non-strict deletes, which have a cost of their own.
	sweeping bool

	dataPlane flow.Table
	coming    []change // in order of time
}

// A change is a step on its way to the data plane.
type change struct {
	old, new *flow.Rule
	at       time.Time
}

// newHardware returns a stock switch under its profile's driver for scheme
// plain, and otherwise a TCAM whose slots the scheme chooses.
func newHardware(c Config) (*hardware, error) {
	h := &hardware{profile: c.Profile}
	h.clock.jitter, h.clock.random = c.Jitter, rand.New(rand.NewPCG(c.Seed, 0))
	if c.Scheme == "plain" {
		h.Device = model.NewHardware(c.Profile, c.Capacity)
		return h, nil
	}
	slots, err := c.TCAM(nil)
	h.Device = &model.TCAM{TCAM: slots, Profile: c.Profile}
	return h, err
}

func (h *hardware) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	before := h.Work()
	rejected, err := h.Device.Apply(ctx, steps)
	if err != nil {
		return nil, err
	}
	cost := h.Work().Since(before).Cost
	if h.sweeping {
		cost = cmp.Or(h.sweepTime(steps), cost)
	}
	h.clock.spend(cost)

	at := h.clock.busyUntil
	if h.profile.BarrierLag > 0 { // counted from the reply to a barrier that follows
		at = at.Add(duration(h.profile.Cost.Barrier + h.profile.BarrierLag))
	}
	for i, s := range steps {
		if !slices.ContainsFunc(rejected, func(r backends.Rejection) bool { return r.Step == i }) {
			h.coming = append(h.coming, change{s.Old, s.New, at})
		}
	}
	h.tables()
	return rejected, nil
}

// sweepTime is what non-strict deletes take over these steps, or 0 if the profile does not say.
func (h *hardware) sweepTime(steps []backends.Step) (ms float64) {
	for _, s := range steps {
		ms += h.profile.ForTable(cmp.Or(s.Old, s.New).Table).Cost.WildcardDelete
	}
	return ms
}

// tables returns the data plane as it is once the present work is through.
func (h *hardware) tables() *flow.Table {
	for ; len(h.coming) > 0 && !h.coming[0].at.After(h.clock.busyUntil); h.coming = h.coming[1:] {
		if old := h.coming[0].old; old != nil {
			h.dataPlane.Commit(flow.Change{Old: old})
		}
		if r := h.coming[0].new; r != nil {
			h.dataPlane.Commit(flow.Change{New: r})
		}
	}
	return &h.dataPlane
}
