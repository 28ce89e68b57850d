package reconcile

import (
	"context"
	"slices"

	"tailor/flow"
	"tailor/internal/effects"
)

// A controller changes a policy by wiping it and sending it again. Run as it comes, that costs the
// switch every rule twice, and drops traffic in between. This file works out what really changes.

// An edit is the net effect of a reload on one rule.
type edit struct {
	flow.Change
	writer int  // the last mod that added or modified the rule
	adder  int  // the last that added it, or none
	wiped  bool // Old has been deleted
	reset  bool // the counters have been
	twice  bool // it has been written more than once
}

const none = -1

// A reloading is a reload in progress. The table stays as it was until the end.
type reloading struct {
	*convergence
	mods []*flow.Mod
	seen reading
	// full has the switch's own error for each table that it has found full.
	full  map[uint8]*flow.Error
	edits []edit
}

func (s *Switch) reload(ctx context.Context, t *Txn) error {
	ok, err := s.tryReload(ctx, t)
	if !ok {
		clear(s.result.Errors)
		s.result.Declined, s.result.Mods = true, 0
		s.result.Declines++
	}
	return err
}

func (s *Switch) tryReload(ctx context.Context, t *Txn) (ok bool, err error) {
	evicts := func(m *flow.Mod) bool { return m.Command == flow.Add && s.evicting.Has(m.Table) }
	if !s.Exclusive() || s.traits.Passive || s.heldBack.Len() > 0 || slices.ContainsFunc(t.Mods, evicts) {
		return false, nil
	}
	if err := s.prepareFor(ctx, t.Mods); err != nil {
		return false, err
	}
	seen, legible, err := s.refresh(ctx, s.selectorsFor(t.Mods))
	if err == nil {
		err = s.catchUp(ctx)
	}
	if err != nil || !legible {
		return false, err
	}
	r := &reloading{convergence: s.newConvergence(t), mods: t.Mods, seen: seen, full: map[uint8]*flow.Error{}}
	ok, err = r.converge(ctx, r)
	if !ok || err != nil {
		return false, err
	}
	return true, s.checkRefused(ctx, t.Mods)
}

// selectorsFor returns what to read of the switch before a reload. nil is everything.
func (s *Switch) selectorsFor(mods []*flow.Mod) (selectors []*flow.Mod) {
	const few = 64
	for _, m := range mods {
		if s.mayOvercount(m.Table, len(mods)) {
			return nil
		}
		covers := func(selector *flow.Mod) bool {
			return (selector.Table == flow.AllTables || selector.Table == m.Table) && selector.Match.Covers(&m.Match)
		}
		if slices.ContainsFunc(selectors, covers) || (!m.Wildcard() && s.table.Get(m.Key()) == nil) {
			continue
		}
		if len(selectors) == few {
			return nil
		}
		selectors = append(selectors, selectorOf(&m.Rule))
	}
	return selectors
}

// wants implements [goal]. It reports false if only running the mods as they came gives their errors or their messages.
func (r *reloading) wants() (wants []*want, ok bool) {
	ok = r.rehearse()
	for i := range r.edits {
		if e := &r.edits[i]; e.Old != e.New {
			r.table.Commit(flow.Change{Old: e.New, New: e.Old})
		}
	}
	if !ok {
		return nil, false
	}
	all := make([]want, 0, len(r.edits))
	wants = make([]*want, 0, len(r.edits))
	for _, h := range r.holdings {
		h.edited = false
	}
	for i := range r.edits {
		e := &r.edits[i]
		var prior *holding
		if e.Old != nil {
			prior = r.involve(e.Old, r.seen)
			prior.spent = e.wiped && (reportsRemoval(e.Old) || effects.Learns(e.Old))
			prior.wanted, prior.edited = e.New != nil, true
		}
		if e.New == nil {
			continue
		}
		w := want{rule: e.New, prior: prior, origin: e.writer, reset: e.reset || prior == nil, written: e.writer != none}
		w.doubtful = e.twice && e.writer != none && !r.vouch(r.mods[e.writer])
		if e.adder != none {
			w.add, w.added = r.mods[e.adder], true
			// An entry that is overwritten keeps its idle time.
			w.anew = (e.wiped || prior == nil) && (e.New.IdleTimeout != 0 || effects.SetsTimeouts(e.New))
		}
		all = append(all, w)
		wants = append(wants, &all[len(all)-1])
	}
	// The switch may have refused the only mod that concerned a rule.
	for _, h := range r.holdings {
		if !h.edited && h.record.Rule != nil && !slices.Contains(r.bystanders, h) {
			wants = append(wants, r.standBy(h))
		}
	}
	return wants, true
}

// rehearse plays the mods on the table, but for those that the switch has refused.
func (r *reloading) rehearse() bool {
	defer func() { r.table.Capacity = 0 }()
	r.edits = slices.Grow(r.edits[:0], len(r.mods))
	places := make(map[flow.Key]int, len(r.mods))
	var changes []flow.Change
	for i, m := range r.mods {
		if refusal := r.result.Errors[i]; refusal != nil && refusal != r.full[m.Table] {
			continue
		}
		var err error
		r.table.Capacity = r.Limit(m.Table)
		changes, err = r.table.Effect(changes[:0], m)
		r.result.Errors[i] = nil
		switch refusal, _ := err.(*flow.Error); { //nolint:errorlint // Effect gives no other
		case isFull(refusal) && r.full[m.Table] != nil:
			r.result.Errors[i] = r.full[m.Table]
		case refusal != nil && r.begun: // only an earlier refusal can have brought this about
			r.result.Errors[i] = refusal
		case !r.begun && (refusal != nil || m.Buffer.Set || (len(changes) == 0 && !r.accepts(m))):
			return false
		}
		for _, c := range changes {
			at, known := places[c.Rule().Key()]
			if !known {
				at, places[c.Rule().Key()] = len(r.edits), len(r.edits)
				r.edits = append(r.edits, edit{Change: flow.Change{Old: c.Old, New: c.Old}, writer: none, adder: none})
			}
			if !r.begun && !r.mayFold(&r.edits[at], c) {
				return false
			}
			r.edits[at].absorb(i, m, c)
			r.table.Commit(c)
		}
	}
	return true
}

// mayFold reports whether the switch need not see what an edit has done so far, given a further change.
func (r *reloading) mayFold(e *edit, c flow.Change) bool {
	if e.writer == none {
		return true
	}
	accepted := r.accepts(r.mods[e.writer]) || (r.txn.Vetted && e.writer == e.adder)
	if c.New == nil {
		return accepted && !effects.Learns(c.Old) && !reportsRemoval(c.Old) && (e.wiped || e.Old == nil || !reportsRemoval(e.Old))
	}
	// If this mod is refused, the rehearsal is repeated without it. So is one that fails for the same cause.
	return accepted || c.New.Equal(c.Old)
}

func (e *edit) absorb(i int, m *flow.Mod, c flow.Change) {
	e.New = c.New
	if c.New == nil {
		e.writer, e.adder, e.wiped, e.reset = none, none, e.Old != nil, true
		return
	}
	e.twice = e.twice || e.writer != none
	e.writer, e.reset = i, e.reset || resetsCounters(m)
	if m.Command == flow.Add || c.Old == nil {
		e.adder = i
	}
}

// refused implements [goal].
func (r *reloading) refused(w *want, refusal *flow.Error, learnt bool) {
	switch {
	case isFull(refusal) && learnt:
		r.full[w.rule.Table] = refusal
	case isFull(refusal) && w.prior == nil: // whatever has modified it since, its add has found no room
		r.result.Errors[slices.Index(r.mods, w.add)] = &flow.Error{Code: refusal.Code, Message: refusal.Message, Wire: refusal.Wire}
	case w.origin != none:
		r.result.Errors[w.origin] = &flow.Error{Code: refusal.Code, Message: refusal.Message, Wire: refusal.Wire}
	}
}
