// Package backends says what tailor needs of a switch. The packages below it are
// the backends that other programs can use: a TCAM whose slots tailor chooses, and
// an OpenFlow switch. The tailor command drives further devices, such as Linux tc.
package backends

import (
	"context"

	"tailor/flow"
)

// A Backend applies plans to one switch. One goroutine calls it at a time.
type Backend interface {
	// Traits says what plans the backend can take. It may change between calls
	// of Apply, as when a switch reconnects.
	Traits() Traits
	// Apply runs the steps of one batch in order, and returns when the switch
	// has confirmed them all. A rejected step has no effect and does not stop
	// the next. After an error, the state of the switch is unknown. The backend
	// may keep the rules, but not the steps or their mods.
	Apply(ctx context.Context, steps []Step) ([]Rejection, error)
}

// Traits describe a backend to the planner. The zero Traits are those of an
// OpenFlow switch, and each ability that is set allows a cheaper plan.
type Traits struct {
	// Exclusive says that nothing but tailor writes to the tables.
	Exclusive bool
	// Passive says that the backend only stores entries. It has no counters or
	// timers and does not interpret mods, so each step changes exactly one rule
	// and names it by Old and New. Passive implies Exclusive.
	Passive bool
	// InOrder says that steps take effect in the order given, without barriers.
	InOrder bool
	// AcceptsAll says that the backend rejects no rule that fits.
	AcceptsAll bool
	// Rewrites says that one step may replace a rule by another of the same
	// table and priority. It counts only beside Passive and AcceptsAll.
	Rewrites bool
	// Slots is short for all of the above, which is what a TCAM has.
	Slots bool
	// Capacity is the most rules in each table; zero means unknown or no limit.
	Capacity int
}

// Implied returns t with every ability set that its other fields imply.
func (t Traits) Implied() Traits {
	if t.Slots {
		t.Passive, t.InOrder, t.AcceptsAll, t.Rewrites = true, true, true, true
	}
	t.Exclusive = t.Exclusive || t.Passive
	t.Rewrites = t.Rewrites && t.Passive && t.AcceptsAll
	return t
}

// A Step is one instruction to a switch.
type Step struct {
	// Mod is what an OpenFlow switch is sent. It is the controller's own mod
	// wherever that serves.
	Mod *flow.Mod
	// Old and New are the step's effect, for a [Traits.Passive] backend. An
	// add of a new rule has no Old, and a delete no New. A modify or an
	// overwriting add has both, with one key; a rewrite has both, with one table
	// and priority. Old is the very pointer that an earlier step gave as New, or
	// that was preloaded.
	Old, New *flow.Rule
	// Wait says that all earlier steps must take effect before this one. A
	// switch that may reorder messages needs a barrier here.
	Wait bool
}

// A Rejection is a switch's refusal of one step.
type Rejection struct {
	Step int // index into the steps
	Err  *flow.Error
}
