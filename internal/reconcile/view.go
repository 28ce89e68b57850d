package reconcile

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/fitness"
	"tailor/profiles"
)

// This file has the ways to read a switch. None of them changes anything.

// Table returns the wanted rules that the switch holds. The caller must not change it.
func (s *Switch) Table() *flow.Table { return &s.table }

// HeldBack returns the wanted rules that the switch will not take. The caller must not change it.
func (s *Switch) HeldBack() *flow.Table { return &s.heldBack }

// Record returns the record of a rule in the table.
func (s *Switch) Record(r *flow.Rule) Record { return s.record(r) }

// A Snapshot is all that is known of a switch's rules between two transactions.
type Snapshot struct {
	// Rules has every wanted rule, and Records those of them of which there is more to say.
	Rules   []*flow.Rule
	Records map[flow.Key]Record
	// Renumbered says that some rules have tailor's priorities, or will get them.
	Renumbered bool
	// Fit has the priorities that the switch takes, if it has proved fit for renumbering.
	Fit              *profiles.Priorities
	Shared, Evicting effects.Tables
	// Released says that others may write to the switch since a release, and Foreign counts the rules that they have made.
	Released bool
	Foreign  int
}

// Snapshot returns a copy that later transactions do not change.
func (s *Switch) Snapshot() Snapshot {
	snapshot := Snapshot{
		Rules:      slices.AppendSeq(make([]*flow.Rule, 0, s.table.Len()+s.heldBack.Len()), s.table.All()),
		Records:    make(map[flow.Key]Record, len(s.records.byRule)),
		Renumbered: s.renumbers || len(s.tables) > 0, Shared: s.shared, Evicting: s.evicting,
		Released: s.released, Foreign: s.records.foreign,
	}
	if s.examined && s.options.Examiner != nil {
		snapshot.Fit = new(s.fit)
	}
	for key, r := range s.records.byRule {
		record := *r
		record.entry = nil
		snapshot.Records[key] = record
	}
	for r := range s.heldBack.All() {
		if s.table.Get(r.Key()) == nil {
			snapshot.Rules = append(snapshot.Rules, r)
			snapshot.Records[r.Key()] = Record{Rule: r, Priority: r.Priority, HeldBack: true}
		}
	}
	return snapshot
}

// Renumbers reports whether a mod may reach the switch with another priority.
func (s *Switch) Renumbers() bool { return s.renumbers || len(s.tables) > 0 }

// Translates reports whether anything that the switch says of its rules may need correcting.
func (s *Switch) Translates() bool {
	return len(s.tables) > 0 || s.records.offset > 0 || s.records.timed > 0
}

// Placeholders returns how many a table has, and their match.
func (s *Switch) Placeholders(table uint8) (int, flow.Match) {
	if t := s.tables[table]; t != nil {
		return len(t.placeholders), t.shape
	}
	return 0, flow.Match{}
}

// AllPlaceholders yields each renumbered table with the number of its placeholders.
func (s *Switch) AllPlaceholders() iter.Seq2[uint8, int] {
	return func(yield func(uint8, int) bool) {
		for _, t := range s.all() {
			if !yield(t.id, len(t.placeholders)) {
				return
			}
		}
	}
}

// Shared reports whether the switch adds rules to a table by itself.
func (s *Switch) Shared(table uint8) bool { return s.shared.Has(table) }

// Entries returns how many entries the switch should have, and whether that number could hide a change.
func (s *Switch) Entries() (n int, mayHide bool) {
	n = s.table.Len() + s.unreadable
	for _, t := range s.tables {
		n += len(t.placeholders)
	}
	// Where others write, a new rule can hide the loss of an old one.
	othersWrite := s.records.foreign > 0 || s.shared.Has(flow.AllTables)
	return n, othersWrite && s.Timed()
}

// Timed reports whether any rule can end by itself.
func (s *Switch) Timed() bool { return s.records.timed > 0 }

// Accepts reports whether the switch is known to accept a mod, unless a table is full.
func (s *Switch) Accepts(m *flow.Mod) bool {
	held := s.table.Get(m.Key())
	return s.accepts(m) || (held != nil && held.Actions.Equal(m.Actions))
}

// Show changes what the switch says of an entry into what the controller expects
// of its rule. It reports false for an entry that no controller may see.
func (s *Switch) Show(e *Entry, now time.Time) bool {
	if s.tables[e.Rule.Table] != nil && fitness.IsShape(&e.Rule.Match) {
		return false
	}
	r := s.recordOfEntry(e.Rule.Key())
	if other := s.records.respelt(e.Rule); r == nil || (other != nil && other.Rule.Cookie == e.Rule.Cookie && r.Rule.Cookie != e.Rule.Cookie) {
		r = other
	}
	if r != nil {
		r.correct(e, now)
	}
	return true
}

func (r *Record) correct(e *Entry, now time.Time) {
	e.Rule.Priority = r.Rule.Priority
	if r.Timeout != 0 {
		e.Rule.HardTimeout = r.Rule.HardTimeout
	}
	e.Rule.Flags |= r.Offset.Flags
	e.Packets, e.Bytes = Shifted(e.Packets, r.Offset.Packets), Shifted(e.Bytes, r.Offset.Bytes)
	if !r.Offset.Born.IsZero() {
		e.Age = max(now.Sub(r.Offset.Born), 0)
	}
}

// Sum returns what to add to the switch's own sums over the entries that a query selects.
func (s *Switch) Sum(ctx context.Context, query *flow.Mod) (packets, bytes int64, entries int, err error) {
	for id, t := range s.tables {
		var probe flow.Table
		probe.Commit(flow.Change{New: &flow.Rule{Table: id, Match: t.shape}})
		if reached, _ := probe.Effect(nil, query); len(reached) > 0 {
			entries -= len(t.placeholders)
		}
	}
	if s.records.offset == 0 {
		return 0, 0, entries, nil
	}
	selected, _ := s.table.Effect(nil, query)
	var records []Record
	var mayHaveEnded []*flow.Rule
	for _, c := range selected {
		r := s.record(c.Old)
		if r.Offset.Packets == 0 && r.Offset.Bytes == 0 {
			continue
		}
		records = append(records, r)
		if effects.Transient(r.Rule) {
			mayHaveEnded = append(mayHaveEnded, r.Rule)
		}
	}
	seen, err := s.lookUp(ctx, mayHaveEnded)
	for _, r := range records {
		if !effects.Transient(r.Rule) || seen.at(r.heldKey()) != nil {
			packets, bytes = packets+r.Offset.Packets, bytes+r.Offset.Bytes
		}
	}
	return packets, bytes, entries, err
}

// Warnings says what an operator should know of the switch's rules.
func (s *Switch) Warnings() []string {
	warnings := s.warnings()
	if s.heldBack.Len() > 0 {
		warnings = slices.Insert(warnings, 0, fmt.Sprintf("%d rules are held back: %v", s.heldBack.Len(), s.heldBackFor))
	}
	return warnings
}
