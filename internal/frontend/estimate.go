package frontend

import (
	"tailor/flow"
	"tailor/internal/device/model"
	"tailor/profiles"
)

// An estimate prices mods as a stock switch of the profile would run them. A nil estimate prices nothing.
type estimate struct {
	profile *profiles.Profile
	stock   *model.Stock // nil if nothing is displaced, and so a mod's cost needs no table
	ms      float64      // since the last take
}

func newEstimate(profile *profiles.Profile, held []*flow.Rule) *estimate {
	e := &estimate{profile: profile}
	e.reset(held)
	return e
}

// reset makes the modelled switch hold just the given rules.
func (e *estimate) reset(held []*flow.Rule) {
	if e != nil && e.profile.Displacement.Kind != profiles.None {
		e.stock, _ = model.NewStock(e.profile, 0, held) // without one, each mod has its bare cost
	}
}

// run adds the price of a mod that the switch has accepted.
func (e *estimate) run(m *flow.Mod) {
	switch {
	case e.stock != nil:
		before := e.stock.Work().Cost
		_ = e.stock.Run(m) // a model that is full adds no time
		e.ms += e.stock.Work().Cost - before
	case m.Command == flow.Add:
		e.ms += e.profile.Cost.Add
	case m.Command.Deletes():
		e.ms += e.profile.Cost.Delete
	default:
		e.ms += e.profile.Cost.Modify
	}
}

// find takes in a rule that has come or gone at no cost.
func (e *estimate) find(r *flow.Rule, gone bool) {
	if e == nil || e.stock == nil {
		return
	}
	m := &flow.Mod{Rule: *r}
	if gone {
		m.Command = flow.DeleteStrict
	}
	_ = e.stock.Run(m) // as in run
}

// take returns the milliseconds since it was last called.
func (e *estimate) take() (ms float64) {
	if e != nil {
		ms, e.ms = e.ms, 0
	}
	return ms
}
