package emulator

import (
	"context"
	"time"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/profiles"
)

// hardware is the backend: a TCAM whose modelled time goes on the clock, and
// the rules as packets meet them, which may be some time behind.
type hardware struct {
	*tcam.TCAM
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

func (h *hardware) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	before := h.Stats().Cost
	rejected, err := h.TCAM.Apply(ctx, steps)
	if err != nil {
		return nil, err
	}
	cost := h.Stats().Cost - before
	if each := h.profile.Cost.WildcardDelete; each > 0 && h.sweeping {
		cost = each * float64(len(steps))
	}
	h.clock.spend(cost)

	at := h.clock.busyUntil
	if h.profile.BarrierLag > 0 { // counted from the reply to a barrier that follows
		at = at.Add(duration(h.profile.Cost.Barrier + h.profile.BarrierLag))
	}
	for _, s := range steps {
		h.coming = append(h.coming, change{s.Old, s.New, at})
	}
	h.tables()
	return rejected, nil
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
