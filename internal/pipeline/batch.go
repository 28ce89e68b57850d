package pipeline

import (
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/transform"
)

// A Batch is the outcome of the mods between two flushes. It is valid until the
// pipeline's next use.
type Batch struct {
	// Errors has each mod's rejection, or nil, in the order of the mods.
	Errors []*flow.Error
	// Changes is the net effect on each rule that the batch touched.
	Changes []flow.Change
	// Removed has the rules that left a passive backend and owe a flow-removed
	// message, also those that Changes hides.
	Removed []*flow.Rule
	Counts
}

// Counts sum a batch up.
type Counts struct {
	Mods     int // that came in
	Sent     int // steps that went out
	Rejected int
	Floor    int // rules left new or changed; no scheme writes fewer
	// Forced counts steps for which a full table left no hitless order.
	Forced         int
	FalsePositives int // of the Bloom filter

	// Predicted is the profile's time for the steps on an OpenFlow switch.
	Predicted time.Duration
	// PlanTime and ApplyTime are measured: in the planner, and in the backend.
	PlanTime, ApplyTime time.Duration
}

// Add adds other counts to c.
func (c *Counts) Add(o Counts) {
	c.Mods += o.Mods
	c.Sent += o.Sent
	c.Rejected += o.Rejected
	c.Floor += o.Floor
	c.Forced += o.Forced
	c.FalsePositives += o.FalsePositives
	c.Predicted += o.Predicted
	c.PlanTime += o.PlanTime
	c.ApplyTime += o.ApplyTime
}

// begin starts a batch of so many mods.
func (p *Pipeline) begin(mods int) {
	errs := slices.Grow(p.batch.Errors[:0], mods)[:mods]
	clear(errs)
	p.batch = Batch{Errors: errs, Counts: Counts{Mods: mods}}
	p.net.reset()
}

// account adds to the batch a plan that the backend has had.
func (p *Pipeline) account(plan *transform.Plan, rejected []backends.Rejection) {
	b, traits := &p.batch, p.traits()
	b.Sent += len(plan.Steps)
	b.Forced += plan.Forced
	if traits.Passive {
		b.Removed = appendRemoved(b.Removed, plan.Steps)
	} else {
		b.Predicted += p.census.predict(p.config.Profile, plan)
	}
	if !traits.AcceptsAll {
		p.accepted.learn(plan.Steps, rejected)
	}
}

// appendRemoved relies on the planner, which gives each delete that owes a
// flow-removed message a step of its own.
func appendRemoved(rules []*flow.Rule, steps []backends.Step) []*flow.Rule {
	for _, s := range steps {
		removes := s.Old != nil && (s.New == nil || s.New.Key() != s.Old.Key())
		if removes && s.Old.Flags&flow.SendFlowRemoved != 0 {
			rules = append(rules, s.Old)
		}
	}
	return rules
}

// record notes changes that the switch and the table have both made.
func (p *Pipeline) record(changes []flow.Change) {
	p.net.add(changes)
	if !p.traits().Passive {
		p.census.follow(changes)
	}
}

// finish sums the batch up, and brings what depends on the table up to date.
func (p *Pipeline) finish(start, now time.Time) *Batch {
	b := &p.batch
	b.Changes = p.net.net()
	for _, c := range b.Changes {
		if c.New != nil && (c.Old == nil || !c.Old.Equal(c.New)) {
			b.Floor++
		}
	}
	for _, err := range b.Errors {
		if err != nil {
			b.Rejected++
		}
	}
	p.deadlines.follow(b.Changes, now)
	b.PlanTime = time.Since(start) - b.ApplyTime
	return b
}
