package reconcile

import (
	"context"
	"slices"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/fitness"
	"tailor/profiles"
	"tailor/transform"
)

// The switch is the authority on what it holds, and the records are a belief.
// This file keeps a transaction from relying on one that is stale.

// checkBeliefs says how a window may be planned. If the plan would rely on rules
// being there, it first asks the switch, and returns their entries.
func (s *Switch) checkBeliefs(ctx context.Context, t *Txn) (w way, seen reading, err error) {
	w = way{s.config.Method(), s.Exclusive() && !t.InOrder && t.Via == nil}
	if t.InOrder {
		w.method = transform.Arrival
	}
	if s.traits.Passive || s.reader == nil {
		return w, seen, nil
	}
	var relied, carried []*flow.Rule
	adds := 0
	for _, m := range t.Mods {
		showsFlags := m.Command == flow.Add && m.Flags&steeringFlags != 0
		if s.shared.Has(m.Table) || showsFlags {
			w.exclusive = false
		}
		if m.Command == flow.Add {
			adds++
		}
		if s.evicting.Has(m.Table) || s.mayOvercount(m.Table, adds) {
			w = way{method: transform.Arrival}
		}
		if w.exclusive {
			relied = s.appendRelied(relied, m)
		}
		// An add must not inherit the counters of a rule that has ended unseen.
		if r := s.stored(m.Key()); r != nil && !m.Command.Deletes() && effects.Transient(r.Rule) && r.Offset != (Offset{}) {
			carried = append(carried, r.Rule)
		}
		carried = s.appendShortened(carried, m)
	}
	if err := s.forgetMissing(ctx, carried); err != nil || !w.exclusive {
		return w, seen, err
	}
	seen, err = s.lookUp(ctx, relied)
	w.exclusive = !slices.ContainsFunc(relied, func(rule *flow.Rule) bool {
		r := s.record(rule)
		e := seen.at(r.heldKey())
		return e == nil || !s.options.Dialect.Same(e.Rule, rule) || e.Rule.Flags&steeringFlags != 0
	})
	if !w.exclusive {
		seen = reading{}
	}
	return w, seen, err
}

// appendShortened appends the moved rules with a hard timeout that a wildcard modify reaches. Each gets an add in its place.
func (s *Switch) appendShortened(rules []*flow.Rule, m *flow.Mod) []*flow.Rule {
	if s.records.timed == 0 || s.records.offset == 0 || !m.Wildcard() || m.Command.Deletes() {
		return rules
	}
	changes, _ := s.table.Effect(nil, m)
	for _, c := range changes {
		if c.Old != nil && s.record(c.Old).Timeout != 0 {
			rules = append(rules, c.Old)
		}
	}
	return rules
}

// mayOvercount reports whether so many adds might not fit, in a table whose rules may have
// timed out unseen. Nothing then tells which add will find the switch full.
func (s *Switch) mayOvercount(table uint8, adds int) bool {
	if s.records.timed == 0 || table == flow.AllTables {
		return false
	}
	return s.Size(table) > 0 && s.table.Occupancy(table)+adds > s.Size(table)
}

// appendRelied appends the rules whose presence an exclusive plan for m may rely
// on: it could skip an add of one, send a modify for that add, or an add for a modify.
func (s *Switch) appendRelied(rules []*flow.Rule, m *flow.Mod) []*flow.Rule {
	if m.Command.Deletes() {
		return rules
	}
	if m.Command != flow.Add && !m.Upserts() && !s.mayAddForModify(m.Table) {
		return rules
	}
	if !m.Wildcard() {
		if r := s.table.Get(m.Key()); r != nil && !effects.Transient(r) {
			rules = append(rules, r)
		}
		return rules
	}
	changes, _ := s.table.Effect(nil, m)
	for _, c := range changes {
		if c.Old != nil && !effects.Transient(c.Old) {
			rules = append(rules, c.Old)
		}
	}
	return rules
}

func (s *Switch) mayAddForModify(table uint8) bool {
	half := s.table.Occupancy(table) / 2
	at, profile := profiles.Position{Lower: half, Higher: half}, s.config.Profile
	return !s.config.Hitless() || profile.OverwriteTime(at) < profile.ModifyTime(at)
}

// checkRefused forgets the rules that a refused add or modify has taken with it.
// Some switches remove the old rule before they find that the new one will not do.
func (s *Switch) checkRefused(ctx context.Context, mods []*flow.Mod) error {
	if s.traits.Passive || s.traits.AcceptsAll || s.reader == nil {
		return nil
	}
	var suspects []*flow.Rule
	for i, m := range mods {
		if s.result.Errors[i] != nil && !m.Command.Deletes() {
			suspects = append(suspects, &m.Rule)
		}
	}
	return s.forgetMissing(ctx, suspects)
}

// forgetMissing asks the switch about the rules with these keys, and forgets those that it lacks.
func (s *Switch) forgetMissing(ctx context.Context, suspects []*flow.Rule) error {
	suspects = slices.DeleteFunc(slices.Clone(suspects), func(r *flow.Rule) bool { return s.table.Get(r.Key()) == nil })
	seen, err := s.lookUp(ctx, suspects)
	if err != nil {
		return err
	}
	for _, suspect := range suspects {
		rule := s.table.Get(suspect.Key())
		if rule == nil {
			continue
		}
		if r := s.record(rule); seen.at(r.heldKey()) == nil {
			s.forget(rule)
		}
	}
	return nil
}

// refresh reads the entries that the selectors cover, or all. It forgets the rules that the switch lacks,
// and notes as foreign those that tailor did not send. legible is false if it met an entry that it cannot read.
func (s *Switch) refresh(ctx context.Context, selectors []*flow.Mod) (seen reading, legible bool, err error) {
	entries, err := s.reader.Rules(ctx, selectors...)
	if err != nil {
		return seen, false, err
	}
	seen = s.readingOf(entries)
	covered := func(r *flow.Rule) bool {
		return len(selectors) == 0 || slices.ContainsFunc(selectors, func(m *flow.Mod) bool {
			return (m.Table == flow.AllTables || m.Table == r.Table) && m.Match.Covers(&r.Match)
		})
	}
	var gone []*flow.Rule
	var respelt map[*Entry]bool
	explained := 0
	for rule := range s.table.All() {
		if !covered(rule) {
			continue
		}
		r := s.record(rule)
		e := seen.at(r.heldKey())
		if e == nil {
			gone = append(gone, rule)
			continue
		}
		explained++
		if e.Rule.Match != rule.Match {
			if respelt == nil {
				respelt = map[*Entry]bool{}
			}
			respelt[e] = true
		}
	}
	if len(selectors) == 0 {
		s.checkPlaceholders(seen)
	}
	for _, rule := range gone {
		s.forget(rule)
	}
	if explained == len(entries) && len(respelt) == 0 && len(selectors) > 0 {
		return seen, true, nil
	}
	unreadable, disturbed := s.adoptStrangers(entries, respelt)
	if len(selectors) == 0 {
		s.unreadable = unreadable
	}
	for table := range disturbed.All() {
		if err := s.decline(ctx, table, "another writer has put rules among tailor's"); err != nil {
			return seen, false, err
		}
	}
	return seen, unreadable == 0 && disturbed == (effects.Tables{}), nil
}

// adoptStrangers enters the rules that others have written. It returns the number of
// entries that cannot be read, and the renumbered tables whose order the strangers disturb.
func (s *Switch) adoptStrangers(entries []Entry, respelt map[*Entry]bool) (unreadable int, disturbed effects.Tables) {
	for i := range entries {
		e, rule := &entries[i], entries[i].Rule
		t := s.tables[rule.Table]
		if e.Unreadable {
			unreadable++
			s.shared.Add(rule.Table)
			continue
		}
		known := s.table.Get(rule.Key()) != nil
		ours := s.recordOfEntry(rule.Key()) != nil || (known && t == nil) || respelt[e]
		if ours || (t != nil && fitness.IsShape(&rule.Match)) {
			continue
		}
		if known { // a wanted rule of this key is held at another priority
			disturbed.Add(rule.Table)
			continue
		}
		r := Record{Rule: rule, Priority: rule.Priority, Foreign: true}
		if !s.traits.Passive {
			r.Rule = withoutSteering(rule)
		}
		if t != nil {
			r.entry = t.Adopt(r.Rule, r.Priority)
		}
		if t != nil && r.entry == nil {
			disturbed.Add(rule.Table)
		}
		s.shared.AddLearned(rule)
		s.table.Commit(flow.Change{New: r.Rule})
		s.store(r)
		s.result.Found = append(s.result.Found, Finding{Record: r})
	}
	return unreadable, disturbed
}

func withoutSteering(r *flow.Rule) *flow.Rule {
	if r.Flags&steeringFlags == 0 {
		return r
	}
	plain := *r
	plain.Flags &^= steeringFlags
	return &plain
}
