package renumber

import (
	"context"
	"fmt"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/renumber/numbering"
)

// Release gives every rule the controller's priority again, hitlessly, and removes the
// placeholders. From then on the stage changes no priority.
func (s *Stage) Release(ctx context.Context) error {
	s.queue.begin(1, false)
	for table := range uint8(flow.AllTables) {
		refusal, err := s.leaveAlone(ctx, table)
		if err != nil {
			return err
		}
		if refusal != nil {
			return &Refused{fmt.Errorf("table %d keeps some of tailor's priorities, since a rule needs a free slot to move: %w", table, refusal)}
		}
	}
	return nil
}

// LeaveAlone releases some tables for good. One that is too full for that stays renumbered.
func (s *Stage) LeaveAlone(ctx context.Context, tables effects.Tables) error {
	for table := range tables.All() {
		if _, err := s.releaseNow(ctx, table); err != nil {
			return err
		}
	}
	return nil
}

// Refused is a failure after which the stage, and the switch, are still in order.
type Refused struct{ error }

// leaveAloneFor releases the tables in which the steps make priorities mean more than
// an order. The clauses of a conjunction are tied by theirs, and a learn action names one.
func (s *Stage) leaveAloneFor(ctx context.Context, steps []backends.Step) error {
	for i, step := range steps {
		if step.Mod.Command.Deletes() {
			continue
		}
		for _, table := range special(&step.Mod.Rule) {
			refusal, err := s.releaseNow(ctx, table)
			if err != nil {
				return err
			}
			// The table of a rule that learns into another would come to no harm.
			r := &step.Mod.Rule
			if mustBeAlone := effects.Conjoins(r) || slices.Contains(effects.LearnedTables(r), table); mustBeAlone && refusal != nil {
				s.queue.errs[i] = refusal
			}
		}
	}
	return nil
}

// special returns the tables that a rule needs left alone.
func special(r *flow.Rule) []uint8 {
	tables := effects.LearnedTables(r)
	if len(tables) > 0 || effects.Conjoins(r) {
		tables = append(tables, r.Table)
	}
	return slices.DeleteFunc(tables, func(table uint8) bool { return table == flow.AllTables })
}

// releaseNow leaves a table alone at once, whatever the queue is gathering. No step may be waiting.
func (s *Stage) releaseNow(ctx context.Context, table uint8) (*flow.Error, error) {
	if s.alone.Has(table) {
		return nil, nil
	}
	gathering := s.queue
	defer func() { s.queue = gathering }()
	s.queue.begin(1, false)
	return s.leaveAlone(ctx, table)
}

// leaveAlone puts the controller's priorities back in one table. No rule passes one that it
// overlaps: those that sink go lowest first, and then those that rise go highest first.
func (s *Stage) leaveAlone(ctx context.Context, table uint8) (*flow.Error, error) {
	t := s.tables[table]
	if t == nil {
		s.alone.Add(table)
		return nil, nil
	}
	s.queue.waiting = append(s.queue.waiting, s.dropPlaceholders(table)...)
	var sinking, rising []*record
	for _, r := range s.wanted.Sorted() {
		switch rec := s.records[r.Key()]; {
		case r.Table != table:
		case r.Priority < rec.priority:
			sinking = append(sinking, rec)
		case r.Priority > rec.priority:
			rising = append(rising, rec)
		}
	}
	slices.Reverse(sinking)
	for _, rec := range slices.Concat(sinking, rising) {
		refusal, err := s.move(ctx, rec.rule.Key(), rec.rule.Priority)
		if refusal != nil || err != nil {
			return refusal, err
		}
		t.Undo(numbering.Op{Kind: numbering.Move, Entry: rec.entry, From: rec.rule.Priority})
	}
	if err := s.send(ctx); err != nil {
		return nil, err
	}
	for key, rec := range s.records {
		if key.Table == table {
			rec.entry = nil
		}
	}
	s.timing.retired += t.Time
	delete(s.tables, table)
	s.alone.Add(table)
	return nil, nil
}
