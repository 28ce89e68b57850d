package renumber

import (
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/renumber/numbering"
)

// prepare carries out the operations that come before an add. If the switch
// refuses one, it takes that back with the rest, and returns the refusal.
func (s *Stage) prepare(ctx context.Context, t *numbering.Table, table uint8, ops []numbering.Op) (*flow.Error, error) {
	ops = slices.Clone(ops)
	for i, op := range ops {
		switch {
		case op.Entry.Rule == nil:
			s.queuePlaceholder(t, op, table)
		case op.Kind == numbering.Overwritten:
			s.overwritten(s.records[op.Entry.Rule.Key()])
		case op.Kind == numbering.Move:
			refusal, err := s.move(ctx, op.Entry.Rule.Key(), op.To)
			if refusal == nil && err == nil {
				continue
			}
			for _, unmade := range slices.Backward(ops[i:]) {
				t.Undo(unmade)
			}
			return refusal, err
		}
	}
	return nil, nil
}

// refuseForRoom refuses an add for which no room could be made. A switch looks at
// an add's actions before it looks for a slot, so it is asked for its own verdict.
func (s *Stage) refuseForRoom(ctx context.Context, m *flow.Mod, r *flow.Rule, refusal *flow.Error) error {
	s.queue.refuse(refusal)
	trial := &record{rule: r}
	if refusal.Code != flow.TableFull || s.queue.atomic || s.held[heldKey(r, trial.priority)] != nil {
		return nil
	}
	probe := at(m, trial)
	probe.Wire, probe.Buffer = nil, flow.Option{}
	probe.Flags &^= flow.SendFlowRemoved
	step := s.queue.add(probe, nil)
	if err := s.send(ctx); err != nil || step.refusal != nil {
		return err
	}
	// A slot has come free just now. Beneath all other rules, the probe has taken no packet of theirs.
	s.queue.add(at(&flow.Mod{Command: flow.DeleteStrict, Rule: *r}, trial), nil)
	return nil
}

// overwritten deals with a rule that the batch is going to delete, and whose
// place the next add takes. That add replaces it at one stroke, unless it must be seen to go.
func (s *Stage) overwritten(rec *record) {
	if effects.OnRemoval(rec.rule) {
		s.queue.add(at(&flow.Mod{Command: flow.DeleteStrict, Rule: *rec.rule}, rec), nil).Old = s.asHeld(rec)
		s.queue.wait = true
	} else {
		s.queue.resetNext = true
	}
	s.drop(rec)
}

// move adds a rule at another priority, and once the switch has confirmed that, deletes
// it at the old one. The copy carries on with the rule's counters, age and hard timeout.
func (s *Stage) move(ctx context.Context, key flow.Key, to uint16) (*flow.Error, error) {
	if err := s.send(ctx); err != nil {
		return nil, err
	}
	rec := s.records[key]
	if rec == nil {
		return nil, nil // the switch has just refused its add
	}
	original, duplicate := s.asHeld(rec), &flow.Mod{Rule: *rec.rule}
	duplicate.Priority = to
	// A rule that can end by itself is looked at first, lest its copy bring it back.
	seen := device.Entry{Rule: original}
	var err error
	if s.queue.atomic || effects.Transient(rec.rule) {
		seen, err = s.look(ctx, rec)
	}
	if writtenInBundle := s.queue.atomic && s.queue.unconfirmed[key]; writtenInBundle {
		seen.Rule, seen.Age = new(*original), 0
		seen.Rule.Flags |= rec.steering
	}
	if err != nil || seen.Rule == nil {
		s.Forget([]*flow.Rule{rec.rule})
		return nil, err
	}
	duplicate.IdleTimeout, duplicate.HardTimeout = seen.Rule.IdleTimeout, remaining(seen, rec.written)

	s.queue.wait = true
	step := s.queue.add(duplicate, nil)
	if s.queue.atomic {
		s.queue.made[rec] = &duplicate.Rule
	} else {
		step.origin = noOrigin
		if err := s.send(ctx); err != nil || step.refusal != nil {
			return step.refusal, err
		}
		seen, err = s.look(ctx, rec) // now, so that few packets go uncounted
		if err != nil {
			return nil, err
		}
	}
	s.unhold(rec, true)
	s.queue.add(&flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: original.Match, Priority: original.Priority, Table: original.Table}}, nil).Old = original
	s.queue.wait = true
	s.setOffset(rec, rec.offset)
	rec.priority, s.held[heldKey(rec.rule, to)] = to, rec
	rec.shortened = duplicate.HardTimeout != rec.rule.HardTimeout
	rec.carry(seen)
	s.notices.expect(rec)
	if seen.Rule == nil { // it has gone meanwhile, and so must its copy
		s.queue.add(at(&flow.Mod{Command: flow.DeleteStrict, Rule: *rec.rule}, rec), nil).Old = s.asHeld(rec)
		s.unhold(rec, true)
		s.Forget([]*flow.Rule{rec.rule})
	}
	return nil, nil
}

// look returns the switch's entry for a record. Its Rule is nil if there is none.
func (s *Stage) look(ctx context.Context, rec *record) (device.Entry, error) {
	if made := s.queue.made[rec]; made != nil {
		return device.Entry{Rule: made}, nil
	}
	r := s.asHeld(rec)
	entries, err := s.Device.Rules(ctx, &flow.Mod{Rule: flow.Rule{Match: r.Match, Table: r.Table}})
	for _, e := range entries {
		if !e.Unreadable && heldKey(e.Rule, e.Rule.Priority) == heldKey(r, r.Priority) {
			return e, err
		}
	}
	return device.Entry{}, err
}

// checkCarried forgets a moved rule that m would overwrite, if that has ended by
// itself. Otherwise the new rule would inherit what the old one had counted.
func (s *Stage) checkCarried(ctx context.Context, m *flow.Mod) error {
	rec := s.records[m.Key()]
	mayAdd := m.Command == flow.Add || m.Upserts()
	if !mayAdd || rec == nil || s.queue.unconfirmed[m.Key()] {
		return nil
	}
	if rec.offset == (device.Offset{}) {
		return nil
	}
	return s.forgetIfEnded(ctx, rec)
}

// forgetIfEnded forgets a rule that can end by itself, if the switch no longer has it.
func (s *Stage) forgetIfEnded(ctx context.Context, rec *record) error {
	if !effects.Transient(rec.rule) {
		return nil
	}
	seen, err := s.look(ctx, rec)
	if err == nil && seen.Rule == nil {
		s.Forget([]*flow.Rule{rec.rule})
	}
	return err
}

// remaining returns what is left of an entry's hard timeout, to the nearest second. A modify has restarted it.
func remaining(e device.Entry, written time.Time) uint16 {
	if e.Rule.HardTimeout == 0 {
		return 0
	}
	spent := e.Age
	if !written.IsZero() {
		spent = min(spent, time.Since(written))
	}
	return uint16(max(int64(e.Rule.HardTimeout)-int64(spent.Round(time.Second)/time.Second), 1))
}

// carry adds what the entry that a rule has left had counted.
func (rec *record) carry(left device.Entry) {
	if left.Rule == nil {
		return
	}
	rec.offset.Packets += device.Counted(left.Packets)
	rec.offset.Bytes += device.Counted(left.Bytes)
	if rec.offset.Born.IsZero() {
		rec.offset.Born = time.Now().Add(-left.Age)
	}
	rec.offset.Flags |= left.Rule.Flags & (flow.CheckOverlap | flow.ResetCounts)
}
