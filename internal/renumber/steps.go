package renumber

import (
	"context"
	"errors"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/renumber/numbering"
	"tailor/transform"
)

// This file turns the controller's steps into the switch's.

// Apply implements [backends.Backend].
func (s *Stage) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	s.queue.begin(len(steps), false)
	err := s.translate(ctx, steps)
	if err == nil {
		err = s.send(ctx)
	}
	if err != nil {
		return nil, err
	}
	s.judge()
	var rejected []backends.Rejection
	for i, refusal := range s.queue.errs {
		if refusal != nil {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
		}
	}
	return rejected, nil
}

// Bundle translates mods that the switch is to run as one atomic bundle, and returns
// the mods to send for each. If it refuses one, that is the last to have an entry. Unless
// the bundle is then committed whole, the caller must have the stage adopt the switch anew.
func (s *Stage) Bundle(ctx context.Context, mods []*flow.Mod) (sent [][]*flow.Mod, refusal *flow.Error, err error) {
	steps := make([]backends.Step, len(mods))
	for i, m := range mods {
		steps[i].Mod = m
	}
	s.queue.begin(len(steps), true)
	s.beforeBundle = map[flow.Key]record{}
	s.notices.beginBundle()
	defer s.notices.endBundle()
	if err := s.translate(ctx, steps); err != nil {
		return nil, nil, err
	}
	sent = make([][]*flow.Mod, len(mods))
	for _, q := range s.queue.waiting {
		sent[q.origin] = append(sent[q.origin], q.Mod)
	}
	s.queue.waiting = nil
	clear(s.queue.made)
	if i := slices.IndexFunc(s.queue.errs, func(e *flow.Error) bool { return e != nil }); i >= 0 {
		return sent[:i+1], s.queue.errs[i], nil
	}
	return sent, nil, nil
}

func (s *Stage) translate(ctx context.Context, steps []backends.Step) error {
	if err := s.leaveAloneFor(ctx, steps); err != nil {
		return err
	}
	shifted := s.relabel(steps)
	if err := s.renew(ctx); err != nil {
		return err
	}
	for i := 0; i < len(steps); {
		if s.queue.fenced {
			if err := s.send(ctx); err != nil {
				return err
			}
		}
		run := s.newRules(steps[i:], shifted)
		if len(run) > 0 {
			if err := s.addAll(ctx, run, i); err != nil {
				return err
			}
			i += len(run)
			continue
		}
		s.queue.next(i, steps[i].Wait)
		if !shifted[steps[i].Mod] && s.queue.errs[i] == nil {
			if err := s.step(ctx, steps[i].Mod); err != nil {
				return err
			}
		}
		i++
	}
	return nil
}

// newRules returns the first steps, as far as they add distinct new rules to one numbered table.
func (s *Stage) newRules(steps []backends.Step, shifted map[*flow.Mod]bool) []backends.Step {
	const leastRun = 2
	if len(steps) < leastRun {
		return nil
	}
	var seen map[flow.Key]bool
	for i, step := range steps {
		m := step.Mod
		plain := m.Command == flow.Add && m.Flags&flow.CheckOverlap == 0 && !m.Buffer.Set && !shifted[m]
		isNew := s.records[m.Key()] == nil && !seen[m.Key()]
		if !plain || !isNew || m.Table != steps[0].Mod.Table {
			return steps[:i]
		}
		keepsItsPriority := s.numbering(m.Table) == nil || len(special(&m.Rule)) > 0
		if keepsItsPriority {
			return steps[:i]
		}
		if seen == nil {
			seen = map[flow.Key]bool{}
		}
		seen[m.Key()] = true
	}
	return steps
}

// addAll adds a run of new rules, whose first has the given place among the steps.
func (s *Stage) addAll(ctx context.Context, run []backends.Step, first int) error {
	rules := make([]*flow.Rule, len(run))
	for i, step := range run {
		rules[i] = ruleOf(step.Mod)
	}
	t := s.numbering(rules[0].Table)
	if t.Loads(len(rules), s.FirstLoad) {
		return s.load(ctx, t, run, rules, first)
	}
	for i, reserve := range t.Expect(rules) {
		s.queue.next(first+i, run[i].Wait)
		if err := s.insert(ctx, run[i].Mod, rules[i], reserve); err != nil {
			return err
		}
	}
	return nil
}

func (s *Stage) load(ctx context.Context, t *numbering.Table, run []backends.Step, rules []*flow.Rule, first int) error {
	if err := s.send(ctx); err != nil { // earlier deletes may have emptied the table
		return err
	}
	entries, ops := t.Load(rules)
	places := make(map[*numbering.Entry]int, len(entries))
	for i, e := range entries {
		places[e] = i
	}
	last := -1 // the priority of the latest rule
	for _, op := range ops {
		i, isRule := places[op.Entry]
		if !isRule {
			s.queuePlaceholder(t, op, rules[0].Table)
			continue
		}
		s.queue.next(first+i, int(op.To) != last)
		s.queueAdd(run[i].Mod, s.enter(rules[i], op.Entry, op.To), true)
		last = int(op.To)
	}
	return nil
}

func ruleOf(m *flow.Mod) *flow.Rule {
	r := m.Rule
	r.Flags &^= flow.CheckOverlap | flow.ResetCounts
	return &r
}

// step translates one mod.
func (s *Stage) step(ctx context.Context, m *flow.Mod) error {
	// The mod's meaning must not depend on one that the switch may yet refuse.
	if m.Wildcard() || m.Flags&flow.CheckOverlap != 0 || s.queue.unconfirmed[m.Key()] {
		if err := s.send(ctx); err != nil {
			return err
		}
	}
	if err := s.checkCarried(ctx, m); err != nil {
		return err
	}
	changes, err := s.wanted.Effect(nil, m)
	refusal, _ := errors.AsType[*flow.Error](err)
	switch {
	case m.Table != flow.AllTables && s.numbering(m.Table) == nil:
		s.passWhole(m, changes)
	case refusal != nil && m.Table != flow.AllTables:
		return s.overlap(ctx, m)
	case len(changes) == 1 && changes[0].Old == nil:
		return s.insert(ctx, m, changes[0].New, 0)
	case m.Command == flow.Modify || m.Command == flow.Delete:
		s.sweep(m, changes)
	case m.Table == flow.AllTables && refusal == nil:
		s.strictInAllTables(m, changes)
	case len(changes) == 1:
		s.change(m, changes[0])
	case s.held[heldKey(&m.Rule, m.Priority)] == nil:
		s.queue.add(m, nil) // it finds no rule there either, but the switch may have an error for it
	}
	return nil
}

// overlap sends an add that check_overlap forbids. It goes at the priority of the
// rule that it overlaps, so that the switch refuses it in its own words.
func (s *Stage) overlap(ctx context.Context, m *flow.Mod) error {
	var conflict *record
	for r := range s.wanted.All() {
		if r.Table == m.Table && r.Priority == m.Priority && r.Match.Overlaps(&m.Match) {
			conflict = s.records[r.Key()]
			break
		}
	}
	if key := conflict.rule.Key(); !s.queue.unconfirmed[key] {
		if err := s.forgetIfEnded(ctx, conflict); err != nil {
			return err
		}
		if s.records[key] == nil {
			return s.step(ctx, m)
		}
	}
	trial := *m
	trial.Command, trial.Priority, trial.Wire = flow.Add, conflict.priority, nil
	step := s.queue.add(&trial, nil)
	if err := s.send(ctx); err != nil || step.refusal != nil || s.queue.atomic {
		return err
	}
	// The switch had lost the other rule, so the add is good, but perhaps not at this priority.
	s.discard(&trial.Rule)
	s.Forget([]*flow.Rule{conflict.rule})
	return s.step(ctx, m)
}

// insert adds a rule that the switch does not hold.
func (s *Stage) insert(ctx context.Context, m *flow.Mod, r *flow.Rule, reserve int) error {
	t := s.numbering(r.Table)
	if t == nil {
		s.passWhole(m, []flow.Change{{New: r}})
		return nil
	}
	entry, ops := t.Add(r, reserve)
	refusal, err := s.prepare(ctx, t, r.Table, ops)
	switch {
	case err != nil:
		return err
	case refusal != nil:
		return s.refuseForRoom(ctx, m, r, refusal)
	case entry == nil:
		s.queue.refuse(&flow.Error{Code: flow.TableFull, Message: "the rules that overlap this one have used up all 65,534 priorities"})
	default:
		s.queueAdd(m, s.enter(r, entry, entry.Priority()), true)
	}
	return nil
}

// queueAdd queues the mod that makes a record's rule: an add, or a modify of OpenFlow 1.0 that has found nothing.
func (s *Stage) queueAdd(m *flow.Mod, rec *record, isNew bool) {
	rec.shortened, rec.steering = false, m.Flags&flow.ResetCounts
	s.noteWrite(rec, m)
	rec.offset.Flags = m.Flags & flow.CheckOverlap
	if isNew && s.queue.atomic {
		s.queue.made[rec] = s.asHeld(rec)
	}
	var undo func()
	if isNew {
		undo = func() {
			s.notices.withdraw(heldKey(rec.rule, rec.priority))
			s.Forget([]*flow.Rule{rec.rule})
		}
	}
	s.queue.add(at(m, rec), undo)
	s.queue.unconfirmed[rec.rule.Key()] = true
	if s.queue.resetNext {
		reset := &flow.Mod{Command: flow.ModifyStrict, Rule: *s.asHeld(rec)}
		reset.Flags, s.queue.resetNext = flow.ResetCounts, false
		s.queue.add(reset, nil)
	}
}

func (s *Stage) noteWrite(rec *record, m *flow.Mod) {
	s.setOffset(rec, rec.offset.After(m))
	if rec.rule.HardTimeout != 0 {
		rec.written = time.Now()
	}
	s.notices.expect(rec)
}

// at returns a mod as the switch must get it for a record's rule.
func at(m *flow.Mod, rec *record) *flow.Mod {
	sent := *transform.Narrow(m, rec.rule)
	sent.Priority = rec.priority
	sent.Flags &^= flow.CheckOverlap // the switch's priorities say nothing of the controller's overlaps
	if sent.Wire != nil {
		sent.Wire = ofp.PatchFlowMod(sent.Wire, rec.priority, flow.CheckOverlap)
	}
	return &sent
}

// change sends what m does to one rule that the switch holds.
func (s *Stage) change(m *flow.Mod, c flow.Change) {
	rec := s.records[c.Old.Key()]
	if c.New == nil {
		s.queue.add(at(m, rec), nil).Old = s.asHeld(rec)
		s.drop(rec)
		return
	}
	before := *rec
	undo := func() {
		s.replace(rec, before.rule)
		*rec = before
	}
	s.replace(rec, c.New)
	switch {
	case m.Command == flow.Add:
		s.queueAdd(m, rec, false)
		s.queue.last().undo = undo
	case rec.shortened: // a modify would restart the shortened timeout
		whole := flow.Mod{Rule: *c.New, Version: m.Version, Buffer: m.Buffer}
		whole.Flags |= m.Flags & flow.ResetCounts
		rec.shortened = false
		s.noteWrite(rec, m)
		s.queue.add(at(&whole, rec), undo)
	default:
		s.noteWrite(rec, m)
		s.queue.add(at(m, rec), undo)
	}
	step := s.queue.last()
	step.Old, step.New = s.asHeld(&before), s.asHeld(rec)
	s.queue.unconfirmed[c.New.Key()] = true
}

// asHeld returns a record's rule with the switch's priority.
func (s *Stage) asHeld(rec *record) *flow.Rule {
	r := *rec.rule
	r.Priority = rec.priority
	return &r
}
