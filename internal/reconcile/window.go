package reconcile

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/transform"
)

// window runs mods with the result of running them one by one.
func (s *Switch) window(ctx context.Context, t *Txn) error {
	if len(t.Mods) == 0 {
		return nil
	}
	if err := s.prepareFor(ctx, t.Mods); err != nil {
		return err
	}
	w, seen, err := s.checkBeliefs(ctx, t)
	if err != nil {
		return err
	}
	errs := s.result.Errors
	if t.Via != nil {
		err = s.placeAtomically(ctx, t)
	} else {
		batch := s.link(t.Mods)
		s.result.FalsePositives = batch.FalsePositives
		err = s.runBatch(ctx, w, batch, errs)
	}
	if err != nil {
		return err
	}
	if t.Via != nil && slices.ContainsFunc(errs, isRefusal) {
		return nil
	}
	for i := 0; i < len(t.Mods) && s.hasMoreThanRules(seen); i++ {
		if errs[i] == nil {
			s.accepted(t.Mods[i], seen)
		}
	}
	return s.checkRefused(ctx, t.Mods)
}

func isRefusal(err *flow.Error) bool { return err != nil }

func (s *Switch) hasMoreThanRules(seen reading) bool {
	return len(s.records.byRule) > 0 || len(seen.entries) > 0 || s.heldBack.Len() > 0
}

// runBatch takes a batch plan by plan, and leaves each mod's error in errs.
func (s *Switch) runBatch(ctx context.Context, w way, batch batcher.Batch, errs []*flow.Error) error {
	for len(batch.Mods) > 0 {
		plan := s.plan(w, batch, errs)
		covered := plan.Mods
		if w.method == transform.Arrival && s.config.Hitless() && !s.traits.InOrder {
			keepOrder(plan.Steps)
		}
		setback, err := s.apply(ctx, plan)
		if err == nil && setback != nil {
			err = s.settle(ctx, setback, batch.Mods[:covered], errs)
		}
		if err != nil {
			return err
		}
		batch, errs = batch.From(covered), errs[covered:]
	}
	return nil
}

// keepOrder puts a barrier wherever a packet could tell that a switch has reordered steps.
func keepOrder(steps []backends.Step) {
	for i := 1; i < len(steps); i++ {
		a, b := steps[i-1].Mod, steps[i].Mod
		steps[i].Wait = steps[i].Wait || a.Priority != b.Priority || a.Command != b.Command || a.Table != b.Table || b.Wildcard()
	}
}

// apply hands one plan to the device. Afterwards the table has the steps that
// were accepted. If any was not, apply returns the setback.
func (s *Switch) apply(ctx context.Context, plan *transform.Plan) (*setback, error) {
	watcher := s.options.Watcher
	if watcher != nil {
		watcher.Begin(plan)
	}
	rejected, err := s.send(ctx, plan)
	if err == nil && watcher != nil {
		err = watcher.End(plan, rejected)
	}
	if err != nil {
		return nil, err
	}
	s.result.Forced += plan.Forced
	defer s.forgetEnded()
	if len(rejected) == 0 {
		s.confirm(plan.Changes)
		return nil, nil
	}
	setback := s.retrace(plan, rejected)
	s.confirm(setback.made)
	return setback, nil
}

func (s *Switch) send(ctx context.Context, plan *transform.Plan) (rejected []backends.Rejection, err error) {
	switch {
	case len(plan.Steps) == 0:
		return nil, nil
	case len(s.tables) > 0 || s.notices.used: // a removal's notice must be in place before its step
		rejected, err = s.placePlan(ctx, plan)
	default:
		rejected, err = s.device.Apply(ctx, plan.Steps)
	}
	if err != nil {
		return nil, err
	}
	if s.traits.Passive {
		s.noteRemoved(plan.Steps)
	}
	if !s.traits.AcceptsAll {
		s.vouched.learn(plan.Steps, rejected)
	}
	return rejected, nil
}

// noteRemoved relies on the planner, which gives each delete that owes a flow-removed message a step of its own.
func (s *Switch) noteRemoved(steps []backends.Step) {
	for _, step := range steps {
		removes := step.Old != nil && (step.New == nil || step.New.Key() != step.Old.Key())
		if removes && reportsRemoval(step.Old) {
			s.result.Removed = append(s.result.Removed, step.Old)
		}
	}
}

func reportsRemoval(r *flow.Rule) bool { return r.Flags&flow.SendFlowRemoved != 0 }

// accepted makes the records say what the controller expects after a mod, whatever was sent for it.
// seen has the entries from before the window that its plan has relied on.
func (s *Switch) accepted(m *flow.Mod, seen reading) {
	if s.heldBack.Len() > 0 {
		s.updateHeldBack(m)
	}
	if !m.Wildcard() {
		if r := s.table.Get(m.Key()); r != nil {
			s.acceptedFor(r, m, seen)
		}
		return
	}
	changesOffsets := s.records.offset > 0 && (m.Command.Deletes() || resetsCounters(m))
	if !changesOffsets && len(seen.entries) == 0 {
		return
	}
	reached, _ := s.table.Effect(nil, m)
	for _, c := range reached {
		if c.Old != nil {
			s.acceptedFor(c.Old, m, seen)
		}
	}
}

func (s *Switch) acceptedFor(rule *flow.Rule, m *flow.Mod, seen reading) {
	before := s.record(rule)
	r, relied := before, seen.at(before.heldKey())
	r.Offset = r.Offset.After(m)
	switch {
	case m.Command.Deletes() && m.Filtered(): // it may have spared the rule
		return
	case m.Command.Deletes(): // a later add has brought the rule back
		r.Offset = Offset{}
	case m.Command == flow.Add:
		r.Foreign = false
		if rule.Expires() {
			r.Stamp = Stamp{s.now, s.now}
		}
		if relied != nil { // the plan may have skipped the add, or sent a modify
			r.Offset.Born = s.now
		}
		if r.entry != nil || !before.Offset.Born.IsZero() {
			r.Offset.Flags = m.Flags & steeringFlags // the entry may be a copy already
		}
	case relied != nil && r.Offset.Born.IsZero(): // the plan may have sent an add
		r.Offset.Born = s.now.Add(-relied.Age)
	}
	if r != before {
		s.store(r)
	}
}

// prepareFor readies the tables that mods write to.
func (s *Switch) prepareFor(ctx context.Context, mods []*flow.Mod) error {
	if s.traits.Passive {
		return nil
	}
	var adding, alone effects.Tables
	for _, m := range mods {
		if m.Command.Deletes() {
			continue
		}
		s.shared.AddLearned(&m.Rule)
		if !s.renumbers && len(s.tables) == 0 {
			continue
		}
		alone.Join(needsOwnPriorities(&m.Rule))
		if m.Command == flow.Add || m.Upserts() {
			adding.Add(m.Table % flow.AllTables) // a modify of every table adds to the first
		}
	}
	for table := range alone.All() {
		if err := s.leaveAlone(ctx, table); err != nil {
			return err
		}
	}
	for table := range adding.All() {
		if err := s.open(ctx, table); err != nil {
			return err
		}
	}
	return nil
}
