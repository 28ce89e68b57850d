package reconcile

import (
	"context"
	"errors"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/numbering"
	"tailor/transform"
)

// This file gives each step of a plan the priority that the switch is to see. Rules that
// overlap keep their order throughout, so the steps are as hitless as the plan is.

// placing is the state of a walk through some steps. The table follows them one by one.
type placing struct {
	*Switch
	walked journal
	ended  []flow.Key // of the rules that the switch has turned out to lack
	// disordered tables get a rule at the wrong priority, in a bundle that was expected to fail.
	disordered effects.Tables
}

// placePlan sends a plan whose changes the table already has, and leaves the table so.
func (s *Switch) placePlan(ctx context.Context, plan *transform.Plan) (rejected []backends.Rejection, err error) {
	commit(&s.table, inverse(plan.Changes))
	p, errs := &placing{Switch: s}, make([]*flow.Error, len(plan.Steps))
	s.queue.errs = errs
	defer func() { s.queue.errs = nil }()
	if err := p.placeAll(ctx, plan.Steps); err != nil {
		return nil, err
	}
	for _, key := range p.ended {
		if s.table.Get(key) == nil {
			s.ended = append(s.ended, key)
		}
	}
	commit(&s.table, inverse(p.walked.net()))
	commit(&s.table, plan.Changes)
	for i, refusal := range errs {
		if refusal != nil {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
		}
	}
	return rejected, nil
}

// forgetEnded takes out of the table the rules that the switch was found to lack while a plan was placed.
func (s *Switch) forgetEnded() {
	for _, key := range s.ended {
		if rule := s.table.Get(key); rule != nil {
			s.forget(rule)
		}
	}
	s.ended = nil
}

// placeAtomically sends a transaction's mods in their order, by its carrier.
func (s *Switch) placeAtomically(ctx context.Context, t *Txn) error {
	steps := make([]backends.Step, len(t.Mods))
	for i, m := range t.Mods {
		steps[i].Mod = m
	}
	if err := s.catchUp(ctx); err != nil {
		return err
	}
	p := &placing{Switch: s}
	var refused *queued
	s.queue.atomic = true
	err := p.placeAll(ctx, steps)
	if err == nil {
		refused, err = s.carry(ctx, t.Via)
	}
	s.queue.atomic = false
	declined, declines := errors.AsType[tableDeclined](err)
	switch {
	case declines:
		s.abandon()
		err = s.decline(ctx, declined.table, declined.why)
	case err != nil:
		return err
	case refused == nil:
		s.confirm(p.walked.net())
		for table := range p.disordered.All() {
			s.result.Forced++
			if err := s.decline(ctx, table, "it holds more rules than its size was said to be"); err != nil {
				return err
			}
		}
		return nil
	case (isFull(refused.refusal) && s.giveUpPlaceholders()) || refused.placeholder:
	default:
		s.result.Errors[refused.origin] = refused.refusal
		return nil
	}
	if err != nil {
		return err
	}
	return s.placeAtomically(ctx, t)
}

// A tableDeclined interrupts an atomic walk: its table must have the controller's priorities first.
type tableDeclined struct {
	table uint8
	why   string
}

func (d tableDeclined) Error() string { return d.why }

func (p *placing) placeAll(ctx context.Context, steps []backends.Step) error {
	q := &p.queue
	for i, run := 0, 0; i < len(steps); i, run = i+1, run-1 {
		m := steps[i].Mod
		// What a mod means must not depend on one that the switch may yet refuse.
		dependsOnOthers := m.Wildcard() || m.Flags&flow.CheckOverlap != 0 || q.unconfirmed[m.Key()]
		if dependsOnOthers || q.fenced {
			if err := p.flush(ctx); err != nil {
				return err
			}
		}
		q.origin, q.wait = i, q.wait || steps[i].Wait
		if err := p.renumberAfresh(ctx, m.Table); err != nil {
			return err
		}
		if run <= 0 {
			var loaded bool
			run, loaded = p.announce(steps[i:], i)
			if loaded {
				i, run = i+run-1, 0
				continue
			}
		}
		if err := p.place(ctx, m); err != nil {
			return err
		}
		p.queueDue()
	}
	return p.flush(ctx)
}

// announce tells a table's numbering of the new rules that the first steps add. It returns their
// number, and whether it has numbered and queued them as a whole. first is the origin of the first.
func (p *placing) announce(steps []backends.Step, first int) (run int, loaded bool) {
	id := steps[0].Mod.Table
	t := p.tables[id]
	if t == nil || len(steps) < 2 {
		return 0, false
	}
	var rules []*flow.Rule
	seen := map[flow.Key]bool{}
	for _, step := range steps {
		m := step.Mod
		plain := m.Command == flow.Add && m.Flags&flow.CheckOverlap == 0 && !m.Buffer.Set && p.takes(m.Priority)
		if !plain || m.Table != id || seen[m.Key()] || p.table.Get(m.Key()) != nil {
			break
		}
		rules, seen[m.Key()] = append(rules, withoutSteering(new(m.Rule))), true
	}
	limit := p.Limit(id)
	if len(rules) < 2 || (limit > 0 && p.table.Occupancy(id)+len(rules) > limit) {
		return len(rules), false
	}
	entries, ops, ok := t.Load(rules)
	if !ok {
		t.Expect(rules)
		return len(rules), false
	}
	places := make(map[*numbering.Entry]int, len(entries))
	for i, e := range entries {
		places[e] = i
	}
	last := -1
	for _, op := range ops {
		i, isRule := places[op.Entry]
		if !isRule {
			p.queuePlaceholder(t, op)
			continue
		}
		p.queue.origin, p.queue.wait = first+i, p.queue.wait || int(op.To) != last
		p.create(steps[i].Mod, Record{Rule: rules[i], Priority: op.To, entry: op.Entry})
		last = int(op.To)
	}
	return len(rules), true
}

// place queues what one mod does.
func (p *placing) place(ctx context.Context, m *flow.Mod) error {
	changes, err := p.table.Effect(nil, m)
	creates := len(changes) == 1 && changes[0].Old == nil
	id := m.Table
	if creates {
		id = changes[0].New.Table
	}
	switch {
	case id != flow.AllTables && p.tables[id] == nil:
		changes, _ = p.table.Effect(nil, trusted(m))
		p.pass(m, changes)
	case err != nil && id == flow.AllTables:
		p.pass(m, nil)
	case err != nil:
		return p.overlap(ctx, m)
	case creates:
		return p.insert(ctx, m, changes[0].New)
	case m.Wildcard():
		p.sweep(m, changes)
	case len(changes) == 1:
		p.change(m, changes[0])
	default: // it finds no rule, but the switch may have an error for it
		p.enqueue(backends.Step{Mod: p.at(m, &m.Rule, p.freePriority(&m.Rule, m.Priority))}, p.queue.origin, nil)
	}
	return nil
}

// enter makes a change to the table, as a part of the step that is being queued.
func (p *placing) enter(c flow.Change) {
	p.table.Commit(c)
	p.walked.add([]flow.Change{c})
	p.onRefusal(func() {
		back := flow.Change{Old: c.New, New: c.Old}
		p.table.Commit(back)
		p.walked.add([]flow.Change{back})
	})
	if c.New == nil {
		p.drop(c.Old.Key())
		return
	}
	if p.queue.unconfirmed == nil {
		p.queue.unconfirmed = map[flow.Key]bool{}
	}
	p.queue.unconfirmed[c.New.Key()] = true
}

// written returns the record of a rule that a mod has just added or modified.
func (p *placing) written(r *flow.Rule, m *flow.Mod) Record {
	record := p.record(r)
	record.Written, record.Timeout, record.Offset = p.now, 0, record.Offset.After(m)
	if m.Command == flow.Add {
		record.Added = p.now
	}
	return record
}

// pass queues a mod as it is.
func (p *placing) pass(m *flow.Mod, changes []flow.Change) {
	step := backends.Step{Mod: m}
	if len(changes) == 1 && !m.Wildcard() {
		step.Old, step.New = changes[0].Old, changes[0].New
	}
	p.enqueue(step, p.queue.origin, func() {
		for _, c := range changes {
			p.enter(c)
			if c.New != nil {
				p.store(p.written(c.New, m))
			}
		}
	})
	p.queue.fenced = p.queue.fenced || (m.Wildcard() && !m.Command.Deletes())
}

// create queues the mod that makes a record's entry: an add, or a modify of OpenFlow 1.0 that has found nothing.
func (p *placing) create(m *flow.Mod, r Record) {
	p.enqueue(backends.Step{Mod: p.at(m, r.Rule, r.Priority), New: r.Held()}, p.queue.origin, func() {
		p.onRefusal(func() { p.unnumber(&r) })
		p.enter(flow.Change{New: r.Rule})
		p.store(r)
	})
}

// change queues what m does to one rule of a renumbered table.
func (p *placing) change(m *flow.Mod, c flow.Change) {
	old := p.record(c.Old)
	step := backends.Step{Mod: p.at(m, c.Old, old.Priority), Old: old.Held()}
	if c.New == nil {
		p.enqueue(step, p.queue.origin, func() { p.enter(c) })
		return
	}
	next := p.written(c.New, m)
	step.New = next.Held()
	if old.Timeout != 0 && m.Command != flow.Add { // a modify would restart only the shortened timeout
		step.Mod = &flow.Mod{Rule: *step.New, Version: m.Version, Buffer: m.Buffer}
		step.Mod.Flags |= m.Flags & flow.ResetCounts
	}
	p.enqueue(step, p.queue.origin, func() {
		p.enter(c)
		p.store(next)
	})
}

// at returns a mod that does to the entry at a priority what m does to its rule.
func (s *Switch) at(m *flow.Mod, r *flow.Rule, priority uint16) *flow.Mod {
	sent := *transform.Narrow(m, r)
	sent.Priority = priority
	sent.Flags &^= flow.CheckOverlap // the switch's priorities say nothing of the controller's overlaps
	if sent.Wire != nil {
		sent.Wire = s.options.Dialect.Renumbered(sent.Wire, priority)
	}
	return &sent
}

// freePriority returns the first priority from the given one on at which the switch has no entry with r's match.
func (s *Switch) freePriority(r *flow.Rule, priority uint16) uint16 {
	for s.recordOfEntry(keyAt(r, priority)) != nil {
		priority++
	}
	return priority
}

// sweep queues a mod that names no single rule. A non-strict one ignores priorities, so it can go whole
// unless it would reach a placeholder or restart a shortened timeout.
func (p *placing) sweep(m *flow.Mod, changes []flow.Change) {
	strict := m.Command == flow.ModifyStrict || m.Command == flow.DeleteStrict
	var singly [flow.AllTables]bool
	for id, t := range p.tables {
		reachesPlaceholder := len(t.placeholders) > 0 && m.Reaches(&flow.Rule{Table: id, Match: t.shape})
		singly[id] = strict || reachesPlaceholder
	}
	for _, c := range changes {
		if c.New != nil && p.record(c.Old).Timeout != 0 {
			singly[c.Old.Table] = true
		}
	}
	if !slices.Contains(singly[:], true) {
		p.pass(m, changes)
		return
	}
	// Of rules that go, the lower goes first, so that no packet falls onto one that is about to go too.
	slices.SortStableFunc(changes, func(a, b flow.Change) int {
		order := int(a.Old.Priority) - int(b.Old.Priority)
		if a.New != nil {
			order = -order
		}
		return (int(a.Old.Table)-int(b.Old.Table))<<17 + order
	})
	for id := range uint8(flow.AllTables) {
		n := 0
		for n < len(changes) && changes[n].Old.Table == id {
			n++
		}
		mayHoldUnknown := m.Table == flow.AllTables && (p.shared.Has(id) || p.released)
		switch {
		case singly[id]:
			for i, c := range changes[:n] {
				p.queue.wait = p.queue.wait || (i > 0 && c.Old.Priority != changes[i-1].Old.Priority)
				p.change(m, c)
			}
		case n > 0 || mayHoldUnknown:
			narrowed := *m
			narrowed.Table, narrowed.Wire = id, nil
			if n == 0 && narrowed.Upserts() {
				narrowed.Version = 0 // another table has a rule for it, so it must add none
			}
			p.pass(&narrowed, changes[:n])
		}
		changes = changes[n:]
	}
}
