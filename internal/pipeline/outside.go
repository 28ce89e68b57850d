package pipeline

import (
	"context"
	"time"

	"tailor/flow"
	"tailor/transform"
)

// This file has the ways in which the table changes other than by the window's
// mods. None of them may be used while mods wait.

// Load says that the switch holds the given rules, since the given time. It
// sends nothing, and a passive backend must hold these very pointers.
func (p *Pipeline) Load(rules []*flow.Rule, since time.Time) {
	changes := make([]flow.Change, 1)
	for _, r := range rules {
		changes[0] = flow.Change{Old: p.table.Get(r.Key()), New: r}
		p.observe(changes, since)
	}
}

// Observe says that the switch has run a mod that came another way, as in a
// controller's bundle. It returns the changes.
func (p *Pipeline) Observe(m *flow.Mod, now time.Time) []flow.Change {
	changes, _ := p.table.Effect(nil, trusted(m))
	p.observe(changes, now)
	return changes
}

// Distrust forgets which actions the switch has accepted. Those that name a
// group or a meter are no longer good once that is deleted.
func (p *Pipeline) Distrust() { clear(p.accepted) }

// Remove takes out rules of the table that have ended without a mod, as by a
// timeout. A switch has removed them itself; a backend that has not is sent deletes.
func (p *Pipeline) Remove(ctx context.Context, rules []*flow.Rule, sendDeletes bool) (*Batch, error) {
	start := time.Now()
	p.begin(0)
	if len(rules) == 0 || !sendDeletes {
		for _, r := range rules {
			gone := []flow.Change{{Old: r}}
			commit(&p.table, gone)
			p.record(gone)
		}
		return p.finish(start, never), nil
	}
	mods := make([]*flow.Mod, len(rules))
	for i, r := range rules {
		mods[i] = deletion(r)
	}
	for batch := whole(mods); len(batch.Mods) > 0; {
		plan := p.plan(p.method, batch, make([]*flow.Error, len(batch.Mods)))
		batch = batch.From(plan.Mods)
		plan.Mods = 0 // for the watcher: no mod of the caller's stands behind it
		if _, err := p.apply(ctx, plan); err != nil {
			return nil, err
		}
	}
	return p.finish(start, never), nil
}

func (p *Pipeline) observe(changes []flow.Change, now time.Time) {
	commit(&p.table, changes)
	p.deadlines.follow(changes, now)
	if !p.traits().Passive {
		p.census.follow(changes)
	}
}

// Update applies mods as one hitless batch, whatever the scheme and the size of
// the window. It is for the mods of a difference between two tables.
func (p *Pipeline) Update(ctx context.Context, mods []*flow.Mod, now time.Time) (*Batch, error) {
	start := time.Now()
	p.begin(len(mods))
	if err := p.runWithCaution(ctx, transform.Hitless, whole(mods)); err != nil {
		return nil, err
	}
	return p.finish(start, now), nil
}

// Vouches reports whether the switch is known to accept an add or modify like m.
func (p *Pipeline) Vouches(m *flow.Mod) bool { return p.traits().AcceptsAll || p.accepted.vouch(m) }
