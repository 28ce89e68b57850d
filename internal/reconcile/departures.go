package reconcile

import (
	"context"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/fitness"
)

// A Departure is a wanted rule, and the entry that the switch has in its place. Either may be nil.
type Departure struct{ Wanted, Held *flow.Rule }

// Departures reads the switch, and returns where it departs from the wanted table. It changes nothing, not even the records.
// Placeholders do not count, nor do rules that may have ended by themselves or that the switch has learned.
// On an exclusive switch a rule of another writer counts also after an audit has taken it in.
func (s *Switch) Departures(ctx context.Context) (all []Departure, err error) {
	entries, err := s.reader.Rules(ctx)
	if err != nil {
		return nil, err
	}
	seen, explained := s.readingOf(entries), map[*flow.Rule]bool{}
	for _, rule := range s.table.Sorted() {
		r := s.record(rule)
		if r.Foreign && s.Exclusive() {
			continue
		}
		switch e := seen.at(r.heldKey()); {
		case e != nil:
			explained[e.Rule] = true
			if !s.options.Dialect.Same(e.Rule, r.Held()) {
				all = append(all, Departure{rule, e.Rule})
			}
		case !effects.Transient(rule):
			all = append(all, Departure{Wanted: rule})
		}
	}
	for _, rule := range s.heldBack.Sorted() {
		all = append(all, Departure{Wanted: rule})
	}
	var extra flow.Table
	for _, e := range seen.entries {
		isPlaceholder := s.tables[e.Rule.Table] != nil && fitness.IsShape(&e.Rule.Match)
		if !explained[e.Rule] && !isPlaceholder && !s.shared.Has(e.Rule.Table) {
			extra.Commit(flow.Change{New: e.Rule})
		}
	}
	for _, rule := range extra.Sorted() {
		all = append(all, Departure{Held: rule})
	}
	return all, nil
}
