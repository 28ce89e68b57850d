package reconcile

import (
	"context"
	"slices"

	"tailor/flow"
)

// This file puts the controller's priorities back.

// release ends renumbering. A table that has no free slot to move a rule through stays as it is.
func (s *Switch) release(ctx context.Context, lasting bool) error {
	for _, t := range s.all() {
		done, err := s.putBack(ctx, t, false)
		if err != nil {
			return err
		}
		s.result.Declined = s.result.Declined || !done
	}
	if s.result.Declined {
		return nil
	}
	s.renumbers, s.result.Unrecorded = false, true
	s.released = s.released || lasting
	clear(s.declined)
	for rule := range s.table.All() {
		if lasting && !s.traits.Passive {
			r := s.record(rule)
			r.Foreign = true
			s.store(r)
		}
	}
	return nil
}

func (s *Switch) releaseAll(ctx context.Context) error {
	for _, t := range s.all() {
		if _, err := s.putBack(ctx, t, true); err != nil {
			return err
		}
	}
	return nil
}

// leaveAlone gives a table the controller's priorities for good.
func (s *Switch) leaveAlone(ctx context.Context, table uint8) error {
	s.alone.Add(table)
	if s.tables[table] == nil {
		return nil
	}
	_, err := s.putBack(ctx, s.tables[table], true)
	return err
}

// decline gives a table the controller's priorities until it is empty. That cannot be a part of a bundle, which may fail.
func (s *Switch) decline(ctx context.Context, table uint8, why string) error {
	if s.queue.atomic {
		return tableDeclined{table, why}
	}
	s.declined[table] = why
	s.result.Declines++
	if s.tables[table] == nil {
		return nil
	}
	_, err := s.putBack(ctx, s.tables[table], true)
	return err
}

// putBack moves each rule of a table to its own priority. No rule passes one that it overlaps: those that sink go
// lowest first, and then those that rise go highest first. If the table is full it stops, unless it must go on.
func (s *Switch) putBack(ctx context.Context, t *numbered, must bool) (done bool, err error) {
	if err := s.flush(ctx); err != nil {
		return false, err
	}
	s.removePlaceholders(t)
	p := &placing{Switch: s}
	defer func() { s.confirm(p.walked.net()) }()
	for _, rule := range s.displaced(t.id) {
		refusal, err := p.move(ctx, rule.Key(), rule.Priority)
		if err != nil || (refusal != nil && !must) {
			return false, err
		}
		if refusal == nil {
			continue
		}
		s.result.Forced++
		refusal, err = p.moveInPlace(ctx, rule, rule.Priority)
		if err != nil {
			return false, err
		}
		if refusal != nil {
			p.end(rule)
			s.holdBack(rule, refusal)
		}
	}
	if err := s.flush(ctx); err != nil {
		return false, err
	}
	delete(s.tables, t.id)
	for _, rule := range s.rulesOf(t.id) {
		r := s.record(rule)
		r.entry = nil
		s.store(r)
	}
	return true, nil
}

// displaced returns a table's rules that are not at their own priorities, in the order in which they may go there.
func (s *Switch) displaced(table uint8) []*flow.Rule {
	var sinking, rising []*flow.Rule
	for _, rule := range s.rulesOf(table) {
		switch held := s.record(rule).Priority; {
		case rule.Priority < held:
			sinking = append(sinking, rule)
		case rule.Priority > held:
			rising = append(rising, rule)
		}
	}
	slices.SortStableFunc(sinking, func(a, b *flow.Rule) int { return int(a.Priority) - int(b.Priority) })
	slices.SortStableFunc(rising, func(a, b *flow.Rule) int { return int(b.Priority) - int(a.Priority) })
	return append(sinking, rising...)
}
