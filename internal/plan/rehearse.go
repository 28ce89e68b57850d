package plan

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/effects"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// A subject is what a step writes: a flow-mod, or a rule of an ACL.
type subject struct {
	flowStep backends.Step
	aclRule  *acl.Rule
	likeness
}

// A likeness is equal for two entries that differ only in their priority.
type likeness struct{ match, rest string }

// A recorder stands in for a switch that takes every step, and needs to be told where to wait.
type recorder struct {
	entries []reconcile.Entry
	steps   []backends.Step
}

func (*recorder) Traits() backends.Traits { return backends.Traits{} }

func (r *recorder) Rules(context.Context, ...*flow.Mod) ([]reconcile.Entry, error) {
	return r.entries, nil
}

func (r *recorder) Apply(_ context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	for i, step := range steps {
		step.Mod, step.Wait = new(*step.Mod), step.Wait || i == 0
		r.steps = append(r.steps, step)
	}
	return nil, nil
}

// A rehearsal is a change for the reconciler to make on a copy of the switch.
type rehearsal struct {
	reconcile.Target
	profile  *profiles.Profile // or nil
	dialect  reconcile.Dialect
	renumber bool
	// spare has the free entries of each table that has proved full. Other writers
	// may use some of a table, so the sizes in the profile do not count.
	spare map[uint8]int
	// packets returns exactly those that a match stands for. It is nil if some matches stand for fewer than they take.
	packets func(flow.Match) flow.Match
}

// run returns the steps, and how many of them are not hitless.
func (r *rehearsal) run(ctx context.Context) (steps []backends.Step, forced int, err error) {
	steps, forced, err = r.commit(ctx)
	if forced == 0 || r.packets == nil || err != nil {
		return steps, forced, err
	}
	searched := slices.Clone(steps)
	for table := range r.spare {
		if !r.reorder(table, searched) {
			return steps, forced, nil
		}
	}
	return searched, 0, nil
}

// reorder puts the steps of one full table in a hitless order, in the places that they have among the others.
func (r *rehearsal) reorder(table uint8, steps []backends.Step) (found bool) {
	var own []backends.Step
	for _, step := range steps {
		if step.Mod.Table == table {
			own = append(own, step)
		}
	}
	held := r.held(table)
	// The clauses of a conjunction do not win packets as other rules do.
	conjoins := func(step backends.Step) bool { return step.New != nil && effects.Conjoins(step.New) }
	if slices.ContainsFunc(held, effects.Conjoins) || slices.ContainsFunc(own, conjoins) {
		return false
	}
	own, found = searchOrder(own, held, r.spare[table], r.dialect, r.packets)
	for i := 0; found && len(own) > 0; i++ {
		if steps[i].Mod.Table == table {
			steps[i], own = own[0], own[1:]
		}
	}
	return found
}

func (r *rehearsal) held(table uint8) (rules []*flow.Rule) {
	for _, e := range r.Entries {
		if e.Rule.Table == table {
			rules = append(rules, e.Rule)
		}
	}
	return rules
}

func (r *rehearsal) commit(ctx context.Context) (steps []backends.Step, forced int, err error) {
	profile := *cmp.Or(r.profile, profiles.Default())
	profile.Capacity, profile.Tables = 0, map[uint8]profiles.Table{}
	for table, spare := range r.spare {
		profile.Tables[table] = profiles.Table{Capacity: new(len(r.held(table)) + spare)}
	}
	copied := &recorder{entries: r.Entries}
	s, err := reconcile.New(copied, pipeline.Config{Profile: &profile, Renumber: r.renumber}, reconcile.Options{Dialect: r.dialect})
	if err != nil {
		return nil, 0, err
	}
	result, err := s.Commit(ctx, reconcile.Txn{Kind: reconcile.Restore, Target: &r.Target}, time.Time{})
	if err != nil {
		return nil, 0, err
	}
	return copied.steps, result.Forced, nil
}

// add appends a step, which begins a new round if it must wait.
func (p *Plan) add(s Step, waits bool) {
	if len(p.Steps) > 0 {
		s.Round = p.Steps[len(p.Steps)-1].Round
	}
	if waits || s.Round == 0 {
		s.Round++
	}
	p.Steps = append(p.Steps, s)
}
