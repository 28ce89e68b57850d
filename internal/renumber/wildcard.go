package renumber

import (
	"cmp"
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/renumber/numbering"
)

// This file has the mods that name no single priority, and those for tables that are left alone.

// passWhole sends a mod as it is, and notes its changes.
func (s *Stage) passWhole(m *flow.Mod, changes []flow.Change) {
	note := func() {
		for _, c := range changes {
			switch rec := s.records[c.Rule().Key()]; {
			case rec == nil && c.New != nil:
				s.noteWrite(s.enter(c.New, nil, c.New.Priority), m)
			case rec == nil:
			case c.New == nil:
				s.drop(rec)
			default:
				s.replace(rec, c.New)
				s.noteWrite(rec, m)
			}
		}
	}
	step := s.queue.add(m, nil)
	if s.queue.atomic {
		note()
		return
	}
	step.done = note
	if m.Wildcard() {
		s.queue.fenced = true
	}
	s.queue.unconfirmed[m.Key()] = true
}

// sweep sends a non-strict modify or delete. That ignores priorities, so it
// can go whole unless it would reach a placeholder.
func (s *Stage) sweep(m *flow.Mod, changes []flow.Change) {
	reachesPlaceholder := func(table uint8) bool {
		t := s.tables[table]
		return t != nil && len(t.Placeholders()) > 0 && m.Reaches(&flow.Rule{Table: table, Match: numbering.Placeholder})
	}
	if !slices.ContainsFunc(slices.Collect(maps.Keys(s.tables)), reachesPlaceholder) {
		s.passWhole(m, changes)
		return
	}
	s.byTable(m, changes, reachesPlaceholder)
}

// strictInAllTables sends a strict mod for every table. Its priority is another in each.
func (s *Stage) strictInAllTables(m *flow.Mod, changes []flow.Change) {
	s.byTable(m, changes, func(table uint8) bool { return !s.alone.Has(table) })
}

// byTable sends m rule by rule in the tables that singly says, and whole in each of the others.
func (s *Stage) byTable(m *flow.Mod, changes []flow.Change, singly func(table uint8) bool) {
	// Of rules that go, the lower goes first, so that no packet falls onto one that is about to go too.
	slices.SortStableFunc(changes, func(a, b flow.Change) int {
		order := cmp.Compare(a.Old.Priority, b.Old.Priority)
		if a.New != nil {
			order = -order
		}
		return cmp.Or(cmp.Compare(a.Old.Table, b.Old.Table), order)
	})
	for table := range uint8(flow.AllTables) {
		n := 0
		for n < len(changes) && changes[n].Old.Table == table {
			n++
		}
		inTable := changes[:n]
		changes = changes[n:]
		mayHoldUnknown := s.alone.Has(table) && (m.Table == table || m.Table == flow.AllTables)
		switch {
		case singly(table):
			s.changeEach(m, inTable)
		case n > 0 || mayHoldUnknown:
			narrowed := *m
			narrowed.Table, narrowed.Wire = table, nil
			if n == 0 && narrowed.Upserts() {
				narrowed.Version = 0 // another table has a rule for it, so it must add none
			}
			s.passWhole(&narrowed, inTable)
		}
	}
}

func (s *Stage) changeEach(m *flow.Mod, changes []flow.Change) {
	for i, c := range changes {
		s.queue.wait = s.queue.wait || (i > 0 && c.Old.Priority != changes[i-1].Old.Priority)
		s.change(m, c)
	}
}
