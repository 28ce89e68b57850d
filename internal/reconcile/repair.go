package reconcile

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/transform"
)

// When a switch rejects part of a plan, three things follow in turn. retrace
// makes the table say what happened. repair works out which mods would leave
// the switch, and the errors, as running the batch one by one would have.
// resend sends those as they are, so they need no repair of their own.

// A setback is a plan that the switch has partly rejected.
type setback struct {
	made     []flow.Change // by the steps that it accepted
	refusals []refusal
	full     map[uint8]*flow.Error // the switch's error for each table that proved full
	size     map[uint8]int         // what our table held of it then, perhaps with rules that have ended unseen
	verbatim bool                  // the steps were just the mods, in their order
}

// A refusal is a rejected step, copied out of its plan.
type refusal struct {
	rule   flow.Rule // has the step's key
	origin int
	err    *flow.Error
}

// A retry is a mod to send again, and the index of the mod that gets its error.
type retry struct {
	mod    *flow.Mod
	origin int
}

// retrace takes the plan out of the table, and puts in the steps that the
// switch accepted. It learns the size of each table that proved full.
func (s *Switch) retrace(plan *transform.Plan, rejected []backends.Rejection) *setback {
	commit(&s.table, inverse(plan.Changes))
	errs := make([]*flow.Error, len(plan.Steps))
	for _, r := range rejected {
		errs[r.Step] = r.Err
	}
	b := &setback{full: map[uint8]*flow.Error{}, size: map[uint8]int{}, verbatim: plan.Verbatim}
	var made journal
	// A switch may reorder the steps between two barriers, so a table may have held all that they add at once.
	var most, gone [flow.AllTables + 1]int
	for i, step := range plan.Steps {
		table := step.Mod.Table
		if step.Wait || s.traits.InOrder {
			clear(gone[:])
		}
		if errs[i] == nil {
			before := s.table.Occupancy(table)
			s.replayStep(&made, step)
			gone[table] += max(before-s.table.Occupancy(table), 0)
			most[table] = max(most[table], s.table.Occupancy(table)+gone[table])
			continue
		}
		// An add and the modify that resets its counters fail alike, and need one repair.
		followsRefusedAdd := i > 0 && errs[i-1] != nil && plan.Steps[i-1].Mod.Key() == step.Mod.Key()
		if followsRefusedAdd && plan.Origins[i] < 0 {
			continue
		}
		b.refusals = append(b.refusals, refusal{step.Mod.Rule, plan.Origins[i], errs[i]})
		if errs[i].Code == flow.TableFull {
			// The switch did not hold the rule, then, and a repair must not take it for being there.
			if r := s.table.Get(step.Mod.Key()); r != nil && !s.traits.Passive {
				s.forget(r)
				most[table] = 0
			}
			b.full[table], most[table] = errs[i], max(most[table], s.table.Occupancy(table)+gone[table])
		}
	}
	for table := range b.full {
		b.size[table] = most[table]
		if limit := s.limits[table]; limit == 0 || most[table] < limit {
			s.limits[table] = most[table]
		}
	}
	b.made = made.net()
	return b
}

// replayStep enters an accepted step in the table and in a journal.
func (s *Switch) replayStep(j *journal, step backends.Step) {
	if !s.traits.Passive {
		_ = j.play(&s.table, trusted(step.Mod))
		return
	}
	changes := []flow.Change{{Old: step.Old, New: step.New}} // the backend knows its rules by these pointers
	commit(&s.table, changes)
	j.add(changes)
}

// trusted returns a mod that the switch has accepted in a form that our table
// accepts too.
func trusted(m *flow.Mod) *flow.Mod {
	t := *m
	t.Flags &^= flow.CheckOverlap
	return &t
}

// settle follows a setback with the steps that leave each mod either applied or rejected.
func (s *Switch) settle(ctx context.Context, b *setback, mods []*flow.Mod, errs []*flow.Error) error {
	// A passive backend gets a wildcard modify as one step for each rule, and may refuse only some.
	modifiesMany := func(m *flow.Mod) bool { return m.Command == flow.Modify }
	if !s.traits.Passive || !slices.ContainsFunc(mods, modifiesMany) {
		return s.repairUntilItFits(ctx, b, mods, errs)
	}
	var wanted flow.Table
	for r := range s.table.All() {
		wanted.Commit(flow.Change{New: r})
	}
	commit(&wanted, inverse(b.made))
	if err := s.repairUntilItFits(ctx, b, mods, errs); err != nil {
		return err
	}
	for i, m := range mods {
		if errs[i] == nil {
			_ = wanted.Apply(trusted(m)) // it has no limit, and checks no overlap
		}
	}
	var undo []retry
	for _, m := range transform.Diff(&s.table, &wanted, func(_, _ *flow.Rule) bool { return false }) {
		undo = append(undo, retry{m, lastPut(mods, &m.Rule)})
	}
	_, err := s.resend(ctx, undo, errs)
	return err
}

// repairUntilItFits repairs a setback, and does so again each time that a table proves smaller still.
func (s *Switch) repairUntilItFits(ctx context.Context, b *setback, mods []*flow.Mod, errs []*flow.Error) error {
	for {
		made, err := s.resend(ctx, s.repair(b, mods, errs), errs)
		shrunk := false
		for table, size := range b.size {
			b.size[table], shrunk = min(size, s.limits[table]), shrunk || (s.limits[table] > 0 && s.limits[table] < size)
		}
		if err != nil || !shrunk || b.verbatim {
			return err
		}
		var all journal
		all.add(b.made)
		all.add(made)
		b.made = all.net()
		for i := range errs[:len(mods)] {
			if isFull(errs[i]) && b.full[mods[i].Table] != nil {
				errs[i] = nil
			}
		}
	}
}

// repair gives errs the errors that are certain, and returns what must be tried again.
func (s *Switch) repair(b *setback, mods []*flow.Mod, errs []*flow.Error) (retries []retry) {
	if len(b.full) > 0 && !b.verbatim {
		return s.refit(b, mods, errs)
	}
	for _, r := range b.refusals {
		if r.origin >= 0 {
			errs[r.origin] = r.err
			continue
		}
		// The step stood for several mods, which now run one by one. They need
		// the rule as it was, so one that was split into a delete and an add is put back.
		deleted := func(c flow.Change) bool { return c.New == nil && c.Old.Key() == r.rule.Key() }
		if i := slices.IndexFunc(b.made, deleted); i >= 0 {
			retries = append(retries, retry{&flow.Mod{Rule: *b.made[i].Old}, lastPut(mods, &r.rule)})
		}
		for i, m := range mods {
			if m.Reaches(&r.rule) {
				retries = append(retries, retry{transform.Narrow(m, &r.rule), i})
			}
		}
	}
	return retries
}

// refit repairs a plan that met a full table. Which adds fail there depends on
// their order, so it runs the mods on our table, now that its size is known,
// and returns the difference from what the switch holds.
func (s *Switch) refit(b *setback, mods []*flow.Mod, errs []*flow.Error) []retry {
	for _, r := range b.refusals {
		if r.err.Code != flow.TableFull {
			errs[lastPut(mods, &r.rule)] = r.err
		}
	}
	var difference journal
	difference.add(inverse(b.made))
	commit(&s.table, inverse(b.made))
	for i, m := range mods {
		s.table.Capacity = 0
		if b.full[m.Table] != nil {
			s.table.Capacity = b.size[m.Table]
		}
		if errs[i] == nil && difference.play(&s.table, m) != nil {
			errs[i] = b.full[m.Table]
		}
	}
	s.table.Capacity = 0
	commit(&s.table, inverse(difference.net()))

	var deletes, adds []retry
	for _, c := range difference.net() {
		origin := lastPut(mods, c.Rule())
		if c.New == nil {
			s.notices.hide(new(s.record(c.Old)).Held(), s.now) // to the controller it has never been there
			deletes = append(deletes, retry{deletion(c.Old), origin})
		} else if c.Old == nil || !c.Old.Equal(c.New) {
			add := &flow.Mod{Rule: *c.New}
			if mods[origin].Command == flow.Add {
				add.Flags |= mods[origin].Flags & flow.ResetCounts
			}
			adds = append(adds, retry{add, origin})
		}
	}
	slices.Reverse(deletes) // undo the latest first
	s.result.Forced++       // the plan had counted on more room
	return append(deletes, adds...)
}

// lastPut returns the index of the last add or modify that reaches a rule, or
// else of the last mod that does.
func lastPut(mods []*flow.Mod, r *flow.Rule) int {
	last := -1
	for i, m := range slices.Backward(mods) {
		if m.Reaches(r) && !m.Command.Deletes() {
			return i
		} else if m.Reaches(r) && last < 0 {
			last = i
		}
	}
	return max(last, 0)
}

// resend sends mods as they are, gives their errors to their origins, and returns what they have changed.
func (s *Switch) resend(ctx context.Context, retries []retry, errs []*flow.Error) ([]flow.Change, error) {
	var made journal
	mods, own := make([]*flow.Mod, len(retries)), make([]*flow.Error, len(retries))
	for i, r := range retries {
		mods[i] = r.mod
	}
	batch := whole(mods)
	for done := 0; done < len(mods); {
		plan := s.plan(way{method: transform.Arrival}, batch.From(done), own[done:])
		if !s.traits.InOrder {
			keepOrder(plan.Steps)
		}
		setback, err := s.apply(ctx, plan)
		if err != nil {
			return nil, err
		}
		if setback == nil {
			made.add(plan.Changes)
		} else {
			made.add(setback.made)
			for _, r := range setback.refusals {
				own[done+r.origin] = r.err
			}
		}
		done += plan.Mods
	}
	for i, err := range own {
		if err != nil {
			errs[retries[i].origin] = err
		}
	}
	return made.net(), nil
}
