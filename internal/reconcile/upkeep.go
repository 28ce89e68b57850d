package reconcile

import (
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/numbering"
)

// This file has the transactions that no mod asks for.

const (
	// expiryTick is the least time between two searches for rules that have timed out.
	expiryTick = 100 * time.Millisecond
	// expiryGrace is how long a switch is given to remove such a rule, before it is asked whether it has.
	expiryGrace = 3 * time.Second
	// tidySteps is about how many steps a pause gets at a time. A mod that ends the pause waits for them.
	tidySteps = 8
)

func (s *Switch) grace() time.Duration {
	if s.traits.Passive {
		return 0
	}
	return expiryGrace
}

// NextExpiry returns when a [Removal] is due for a hard timeout, or false. Idle timeouts depend on traffic, which only the switch sees.
func (s *Switch) NextExpiry() (time.Time, bool) {
	return s.records.nextExpiry.Add(s.grace()), !s.records.nextExpiry.IsZero()
}

// overdue returns the rules whose hard timeout has ended.
func (s *Switch) overdue() []*flow.Rule {
	if at, ok := s.NextExpiry(); !ok || s.now.Before(at) {
		return nil
	}
	then := s.now.Add(-s.grace())
	soonest := then.Add(max(expiryTick, s.grace()))
	var overdue flow.Table // for an order that does not depend on the map's
	s.records.nextExpiry = time.Time{}
	for _, r := range s.records.byRule {
		if r.Rule.HardTimeout == 0 {
			continue
		}
		deadline := r.Deadline(r.Rule)
		if !deadline.After(then) {
			overdue.Commit(flow.Change{New: s.table.Get(r.Rule.Key())})
		}
		if !deadline.After(then) && s.options.Inert { // it is about to be deleted
			continue
		}
		if deadline.Before(soonest) {
			deadline = soonest
		}
		s.records.expiresAt(deadline)
	}
	return overdue.Sorted()
}

// removal takes out rules that end without a flow-mod.
func (s *Switch) removal(ctx context.Context, t *Txn) error {
	var gone []*flow.Rule
	for _, r := range t.Gone {
		s.heldBack.Commit(flow.Change{Old: r})
		if held := s.table.Get(r.Key()); held != nil {
			gone = append(gone, held)
		}
	}
	suspects := t.Suspects
	switch {
	case t.Expires && s.options.Inert:
		gone = append(gone, s.overdue()...)
	case t.Expires:
		suspects = slices.Concat(suspects, s.overdue())
	}
	if s.options.Inert {
		if err := s.delete(ctx, gone); err != nil {
			return err
		}
		gone = nil
	}
	unrecorded := s.result.Unrecorded
	for _, r := range gone {
		s.forget(r)
	}
	s.result.Unrecorded = unrecorded // the message that has removed them is on record
	return s.forgetMissing(ctx, suspects)
}

// delete removes rules from an inert device.
func (s *Switch) delete(ctx context.Context, rules []*flow.Rule) error {
	mods := make([]*flow.Mod, len(rules))
	for i, r := range rules {
		mods[i] = deletion(r)
	}
	for batch := s.link(mods); len(batch.Mods) > 0; {
		plan := s.plan(way{s.config.Method(), s.Exclusive()}, batch, make([]*flow.Error, len(batch.Mods)))
		batch = batch.From(plan.Mods)
		plan.Mods = 0 // for the watcher: no mod of the caller's stands behind it
		if _, err := s.apply(ctx, plan); err != nil {
			return err
		}
	}
	return nil
}

// audit takes in what the switch has done by itself and not reported: timeouts, evictions, learned rules, a flush.
func (s *Switch) audit(ctx context.Context, unchanged bool) error {
	if s.traits.Passive {
		return nil
	}
	if !unchanged {
		if _, _, err := s.refresh(ctx, nil); err != nil {
			return err
		}
	}
	if err := s.retryHeldBack(ctx); err != nil || s.renumbers || len(s.tables) == 0 {
		return err
	}
	return s.release(ctx, false) // an earlier owner has renumbered a table, and it was too full to undo that
}

// tidy sends a few of the steps that the numberings have kept for a pause. It declines if there are none.
func (s *Switch) tidy(ctx context.Context) error {
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	for _, t := range s.all() {
		if !s.renumbers || s.isFull(t.id) || !s.examined {
			continue
		}
		if err := s.findShape(ctx, t); err != nil || t.stale {
			return err
		}
		if ops := t.Tidy(tidySteps); len(ops) > 0 {
			return s.tidyTable(ctx, t, ops)
		}
	}
	s.result.Declined = true
	return nil
}

func (s *Switch) tidyTable(ctx context.Context, t *numbered, ops []numbering.Op) error {
	p := &placing{Switch: s}
	defer func() { s.confirm(p.walked.net()) }()
	for _, op := range ops {
		if op.Entry.Rule == nil {
			s.queuePlaceholder(t, op)
			continue
		}
		refusal, err := p.move(ctx, op.Entry.Rule.Key(), op.To)
		if refusal != nil || err != nil {
			t.stale, s.result.Declined = true, true
			return err
		}
	}
	return nil
}
