package reconcile

import (
	"context"
	"fmt"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/fitness"
)

// HeldBack is the error code of a rule that was not restored because one above it could not be.
const HeldBack = "held_back"

// A Target is all that a switch should hold, and all that it does.
type Target struct {
	// Rules are the wanted ones.
	Rules []Wanted
	// Entries are those that the switch holds. One that no rule can keep is deleted, unless it is unreadable.
	Entries []Entry
	// Renumbered says that the entries may have tailor's priorities. They then keep them until a release, even without
	// [pipeline.Config.Renumber]. Otherwise, and in the tables that are Alone, they go straight to the controller's.
	Renumbered bool
	Alone      effects.Tables
	// Tentative declines the rest of the change at the first refusal, so that another target can be made.
	Tentative bool
}

// A Wanted is a rule of a target.
type Wanted struct {
	// Record needs only its Rule. If Found is set, the entry at its Priority is known to be the rule's.
	Record
	Found bool
	// Written says that the controller has just added or modified the rule, so that its timeouts start again.
	// Renewed says that it had deleted the rule first, so that its counters and age do too.
	Written, Renewed bool
	// Add, if not nil, is the controller's add of the rule, which may not have reached the switch.
	Add *flow.Mod
}

// A restoring is the goal of having some rules that no mod has just asked for.
type restoring struct {
	*convergence
	rules   []Wanted
	priors  []*holding
	givenUp bool // on a tentative target
}

// restore forgets all that was believed, and brings the switch to a target.
func (s *Switch) restore(ctx context.Context, target *Target) error {
	before := s.table
	s.table, s.heldBack, s.heldBackFor, s.unreadable = flow.Table{}, flow.Table{}, nil, 0
	s.records.reset()
	clear(s.tables)
	s.alone.Join(target.Alone)
	r := &restoring{convergence: s.newConvergence(&Txn{Kind: Restore, Target: target}), rules: target.Rules}
	r.holdEntries(target)
	if err := r.openTables(ctx, target); err != nil {
		return err
	}
	ok, err := r.converge(ctx, r)
	s.result.Declined = !ok
	s.result.Errors = s.result.Errors[:0]
	for i := range target.Rules {
		s.result.Errors = append(s.result.Errors, r.stuck[target.Rules[i].Rule.Key()])
	}
	s.net.reset()
	s.net.add(changesBetween(&before, &s.table))
	return err
}

// changesBetween returns the changes between two tables.
func changesBetween(from, to *flow.Table) (changes []flow.Change) {
	for r := range from.All() {
		changes = append(changes, flow.Change{Old: r, New: to.Get(r.Key())})
	}
	for r := range to.All() {
		if from.Get(r.Key()) == nil {
			changes = append(changes, flow.Change{New: r})
		}
	}
	return changes
}

// holdEntries makes holdings of a target's entries, and finds the one that each rule is known to have.
func (r *restoring) holdEntries(target *Target) {
	seen := r.readingOf(target.Entries)
	held := make(map[*Entry]*holding, len(target.Entries))
	r.priors = make([]*holding, len(target.Rules))
	// An entry that is spelt as a rule is belongs to that one, before any that the switch may report so.
	for _, exact := range []bool{true, false} {
		for i := range target.Rules {
			w := &target.Rules[i]
			record := w.Record
			if !w.Found {
				record.Priority = w.Rule.Priority
			}
			e := seen.at(record.heldKey())
			mayBeAnothers := !w.Found && (target.Renumbered || r.renumbers) && e != nil && !r.options.Dialect.Resembles(e.Rule, w.Rule)
			if e == nil || held[e] != nil || r.priors[i] != nil || mayBeAnothers || exact != (e.Rule.Match == w.Rule.Match) {
				continue
			}
			h := &holding{entry: e.Rule, record: record, first: *e, counters: *e, read: true, wanted: true}
			if !exact {
				h.entry = new(*e.Rule)
				h.entry.Match = w.Rule.Match
			}
			h.record.entry, h.record.HeldBack = nil, false
			held[e], r.priors[i] = r.hold(h), h
		}
	}
	for i := range target.Entries {
		switch e := &target.Entries[i]; {
		case e.Unreadable:
			r.unreadable++
			r.shared.Add(e.Rule.Table)
			r.alone.Add(e.Rule.Table)
		case held[e] == nil && !r.adoptPlaceholder(e.Rule, target):
			r.hold(&holding{entry: e.Rule, first: *e, counters: *e, read: true})
		}
		r.shared.AddLearned(target.Entries[i].Rule)
	}
}

func (r *restoring) adoptPlaceholder(entry *flow.Rule, target *Target) bool {
	if (!target.Renumbered && !r.renumbers) || !fitness.IsShape(&entry.Match) || fitness.IsProbe(&entry.Match) {
		return false
	}
	t := r.tables[entry.Table]
	if t == nil {
		t = r.newNumbered(entry.Table)
		t.shape, t.hasShape = entry.Match, true
	}
	if t.shape == entry.Match {
		t.placeholders[entry.Priority] = true
	}
	return t.shape == entry.Match
}

// openTables decides which tables are numbered. A switch that needs no rule is not even examined.
func (r *restoring) openTables(ctx context.Context, target *Target) error {
	var used, growing effects.Tables
	for i := range target.Rules {
		rule := target.Rules[i].Rule
		used.Add(rule.Table)
		if r.priors[i] == nil {
			growing.Add(rule.Table)
		}
		r.shared.AddLearned(rule)
		r.alone.Join(needsOwnPriorities(rule))
		if h := r.priors[i]; h != nil && !r.traits.AcceptsAll && r.options.Dialect.Resembles(h.entry, rule) {
			r.vouched.note(rule)
		}
	}
	for table := range growing.All() {
		if r.mayRenumber(table) && !r.examined && len(r.tables) == 0 {
			if err := r.examine(ctx, table); err != nil {
				return err
			}
		}
	}
	for table := range used.All() {
		keepsNumbers := target.Renumbered && !r.alone.Has(table) && r.unfit == ""
		if r.tables[table] == nil && (r.mayRenumber(table) || keepsNumbers) {
			r.newNumbered(table)
		}
		if t := r.tables[table]; t != nil && growing.Has(table) && r.mayRenumber(table) {
			if err := r.findShape(ctx, t); err != nil {
				return err
			}
		}
	}
	return nil
}

// wants implements [goal].
func (r *restoring) wants() ([]*want, bool) {
	all, wants := make([]want, len(r.rules)), make([]*want, len(r.rules))
	for i := range r.rules {
		w := &r.rules[i]
		all[i] = want{rule: w.Rule, prior: r.priors[i], origin: none, stamp: w.Stamp, written: w.Written, added: w.Renewed, reset: w.Renewed}
		all[i].anew = w.Renewed && w.Rule.IdleTimeout != 0 // an entry that is overwritten keeps its idle time
		if w.Add != nil {
			all[i].add, all[i].added, all[i].resend = w.Add, true, !w.Renewed
			all[i].reset = w.Renewed || resetsCounters(w.Add)
		}
		wants[i] = &all[i]
	}
	return wants, !r.givenUp
}

// refused implements [goal].
func (r *restoring) refused(*want, *flow.Error, bool) {
	r.givenUp = r.txn.Target != nil && r.txn.Target.Tentative
}

// A rule that the switch no longer takes is held back, and so are those that it shadows. They stay
// wanted: controllers' mods apply to them, snapshots have them, and each audit tries them again.

func (s *Switch) holdBack(r *flow.Rule, refusal *flow.Error) {
	s.heldBack.Commit(flow.Change{New: r})
	if s.heldBackFor == nil && refusal.Code != HeldBack {
		s.heldBackFor = fmt.Errorf("the switch no longer takes %s: %w", r, refusal)
	}
}

// updateHeldBack applies a mod that the switch has accepted to the rules that it lacks.
func (s *Switch) updateHeldBack(m *flow.Mod) {
	changes, _ := s.heldBack.Effect(nil, m)
	for _, c := range changes {
		if c.Old == nil {
			continue
		}
		if s.table.Get(c.Old.Key()) != nil {
			c.New = nil // the mod has put its own rule on the switch
		}
		s.heldBack.Commit(c)
	}
}

func (s *Switch) retryHeldBack(ctx context.Context) error {
	r := &restoring{convergence: s.newConvergence(&Txn{Kind: Audit})}
	for _, rule := range s.heldBack.Sorted() {
		// When it was added is not kept, so a rule with a timeout is taken to have ended.
		if !rule.Expires() && s.table.Get(rule.Key()) == nil {
			r.rules, r.priors = append(r.rules, Wanted{Record: Record{Rule: rule}}), append(r.priors, nil)
		}
	}
	s.heldBack, s.heldBackFor = flow.Table{}, nil
	if len(r.rules) == 0 {
		return nil
	}
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	_, err := r.converge(ctx, r)
	return err
}
