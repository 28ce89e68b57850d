package reconcile

import (
	"context"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/numbering"
)

// This file adds a rule to a renumbered table. Wherever the add must fail, the switch is
// made to say so in its own words.

const noNumber = "renumbering has no number left for a rule, or no longer pays"

// insert adds a rule that the switch does not hold.
func (p *placing) insert(ctx context.Context, m *flow.Mod, r *flow.Rule) error {
	if p.isFull(r.Table) { // perhaps only with adds that the switch is about to refuse
		if err := p.flush(ctx); err != nil {
			return err
		}
	}
	switch {
	case !p.takes(r.Priority):
		return p.insertDoomed(ctx, m, r, r.Priority)
	case p.isFull(r.Table) && !numbering.Pinned(r.Priority):
		return p.insertDoomed(ctx, m, r, p.fit.Min)
	}
	return p.insertNumbered(ctx, m, r)
}

func (p *placing) insertNumbered(ctx context.Context, m *flow.Mod, r *flow.Rule) error {
	t := p.tables[r.Table]
	entry, ops := t.Add(r)
	if entry == nil {
		return p.declineFor(ctx, m, r.Table, noNumber)
	}
	for _, op := range ops {
		switch {
		case op.Entry.Rule == nil:
			p.queuePlaceholder(t, op)
		case op.Kind == numbering.Add:
			p.create(m, Record{Rule: r, Priority: op.To, entry: entry})
		default:
			refusal, err := p.move(ctx, op.Entry.Rule.Key(), op.To)
			if err != nil {
				return err
			}
			if refusal == nil {
				continue
			}
			t.stale = true
			if p.table.Get(r.Key()) != nil {
				return nil // the add itself has been made
			}
			if isFull(refusal) {
				return p.insertDoomed(ctx, m, r, p.fit.Min)
			}
			return p.declineFor(ctx, m, r.Table, "the switch has refused to move a rule: "+refusal.Message)
		}
	}
	return nil
}

// declineFor gives a table the controller's priorities, and then places m there.
func (p *placing) declineFor(ctx context.Context, m *flow.Mod, table uint8, why string) error {
	if err := p.decline(ctx, table, why); err != nil {
		return err
	}
	return p.place(ctx, m)
}

// insertDoomed sends an add that the switch is expected to refuse, at or just above the given priority.
// No rule moves for it. Should it succeed in a full table, it lies beneath all others and takes no packet of theirs.
func (p *placing) insertDoomed(ctx context.Context, m *flow.Mod, r *flow.Rule, priority uint16) error {
	priority = p.freePriority(r, priority)
	if p.queue.atomic {
		p.create(m, Record{Rule: r, Priority: priority})
		p.disordered.Add(r.Table)
		return nil
	}
	refused, err := p.try(ctx, m, r, priority, 0)
	if refused || err != nil {
		return err
	}
	// A slot has come free unseen, or the table is larger than was thought.
	if err := p.renumberAfresh(ctx, r.Table); err != nil {
		return err
	}
	if p.tables[r.Table] == nil {
		return p.place(ctx, m)
	}
	return p.insertNumbered(ctx, m, r)
}

// try sends m's rule at some priority, to hear the switch refuse it. If the switch does not, it takes the entry out again.
func (p *placing) try(ctx context.Context, m *flow.Mod, r *flow.Rule, priority uint16, flags flow.Flags) (refused bool, err error) {
	trial := *p.at(m, r, priority)
	trial.Wire, trial.Buffer = nil, flow.Option{}
	trial.Flags = trial.Flags&^flow.SendFlowRemoved | flags
	p.queue.wait = true
	step := p.enqueue(backends.Step{Mod: &trial, New: &trial.Rule}, p.queue.origin, nil)
	if err := p.flush(ctx); err != nil || step.refusal != nil || p.queue.atomic {
		return true, err
	}
	p.enqueue(deleting(&trial.Rule), noOrigin, nil)
	p.queue.wait = true
	return false, nil
}

// overlap sends an add that check_overlap forbids, at the priority of the rule that it overlaps.
func (p *placing) overlap(ctx context.Context, m *flow.Mod) error {
	var conflict Record
	for r := range p.table.All() {
		if r.Table == m.Table && r.Priority == m.Priority && r.Match.Overlaps(&m.Match) {
			conflict = p.record(r)
			break
		}
	}
	gone := false
	if effects.Transient(conflict.Rule) {
		entry, err := p.look(ctx, &conflict)
		if err != nil {
			return err
		}
		gone = entry == nil
	}
	if !gone {
		refused, err := p.try(ctx, m, &m.Rule, conflict.Priority, flow.CheckOverlap)
		if refused || err != nil {
			return err
		}
	}
	p.end(conflict.Rule)
	return p.place(ctx, m)
}
