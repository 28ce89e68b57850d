package reconcile

import (
	"context"

	"tailor/flow"
	"tailor/internal/effects"
)

// move gives a rule another priority. It adds a copy there, and deletes the original once the
// switch has confirmed that. The copy carries on with the rule's counters, age and hard timeout.
func (p *placing) move(ctx context.Context, key flow.Key, to uint16) (refusal *flow.Error, err error) {
	if err := p.flush(ctx); err != nil {
		return nil, err
	}
	rule := p.table.Get(key)
	if rule == nil {
		return nil, nil // the switch has just refused its add
	}
	old := p.record(rule)
	if old.isOverdue(p.now) { // a copy would live for another second, and so might the next
		p.enqueue(deleting(old.Held()), noOrigin, func() {
			p.onRefusal(p.notices.retire(old.heldKey(), TimedOut, p.now))
			p.end(rule)
		})
		p.queue.wait = true
		return nil, nil
	}
	if p.queue.atomic {
		return p.moveInPlace(ctx, rule, to)
	}
	if effects.Transient(rule) { // its copy must not bring it back
		original, err := p.look(ctx, &old)
		if err != nil {
			return nil, err
		}
		if original == nil {
			p.end(rule)
			return nil, nil
		}
	}
	next := p.movedTo(old, to)
	step := p.enqueue(adding(next.Held()), noOrigin, nil)
	if err := p.flush(ctx); err != nil || step.refusal != nil {
		return step.refusal, err
	}
	original, err := p.look(ctx, &old) // now, so that few packets go uncounted
	if err != nil {
		return nil, err
	}
	if original == nil { // it has gone meanwhile, and so must its copy
		p.notices.follow(&next, p.now)
		p.notices.retire(next.heldKey(), Hidden, p.now)
		p.enqueue(deleting(next.Held()), noOrigin, nil)
		p.end(rule)
	} else {
		next.Offset = next.Offset.carrying(original, p.now)
		p.notices.retire(old.heldKey(), Hidden, p.now)
		p.store(next)
		p.enqueue(deleting(old.Held()), noOrigin, nil)
	}
	p.queue.wait = true
	return nil, nil
}

func (s *Switch) movedTo(r Record, priority uint16) Record {
	r.Priority, r.Timeout = priority, r.remaining(r.Rule, s.now)
	if r.Timeout == r.Rule.HardTimeout {
		r.Timeout = 0
	}
	return r
}

// moveInPlace deletes a rule's entry before it adds the copy, and so needs no free slot. Only within a bundle is that hitless.
func (p *placing) moveInPlace(ctx context.Context, rule *flow.Rule, to uint16) (refusal *flow.Error, err error) {
	old := p.record(rule)
	original, err := p.look(ctx, &old)
	if err != nil {
		return nil, err
	}
	if original == nil {
		p.end(rule)
		return nil, nil
	}
	next := p.movedTo(old, to)
	next.Offset = next.Offset.carrying(original, p.now)
	p.enqueue(deleting(old.Held()), noOrigin, func() { p.onRefusal(p.notices.retire(old.heldKey(), Hidden, p.now)) })
	p.queue.wait = true
	step := p.enqueue(adding(next.Held()), noOrigin, func() { p.store(next) })
	p.queue.wait = true
	err = p.flush(ctx)
	return step.refusal, err
}

// look returns the entry of a record, or nil if the switch has none. An entry that a bundle is about to write counts as there.
func (p *placing) look(ctx context.Context, r *Record) (*Entry, error) {
	seen, err := p.lookUp(ctx, []*flow.Rule{r.Rule})
	if err != nil {
		return nil, err
	}
	entry := seen.at(r.heldKey())
	for _, step := range p.queue.steps {
		m, held := step.Mod, r.Held()
		if !p.queue.atomic || !m.Reaches(held) {
			continue
		}
		switch {
		case m.Command.Deletes() && !m.Filtered():
			entry = nil
		case m.Command == flow.Add || (entry == nil && m.Upserts()):
			made := &Entry{Rule: &m.Rule}
			if entry != nil && !resetsCounters(m) {
				made.Packets, made.Bytes = entry.Packets, entry.Bytes
			}
			entry = made
		case entry != nil && resetsCounters(m):
			entry = &Entry{Rule: entry.Rule, Age: entry.Age}
		}
	}
	return entry, nil
}

// end takes a rule that the switch turns out to lack out of the walk.
func (p *placing) end(rule *flow.Rule) {
	p.enter(flow.Change{Old: rule})
	p.ended = append(p.ended, rule.Key())
}
