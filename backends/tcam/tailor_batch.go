package tcam

import (
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/overlap"
)

// A batch is a table's steps, taken apart. The writes keep their order. The
// deletes run as early as they may, since each frees a slot for the adds.
type batch struct {
	writes  []backends.Step // adds and modifies
	deletes []deletion
	rules   []*flow.Rule
	seats   []seat
}

// A deletion may run once the first few writes of its batch are done.
type deletion struct {
	rule  *flow.Rule
	after int
}

// A seat is a free slot that is set aside for an add.
type seat struct {
	slot int
	held *flow.Match
}

// apply runs in rounds: the deletes that may run, then writes. The steps fit in
// their own order and no delete runs later than it did there, so every round fits.
func (t *tailor) apply(steps []backends.Step) {
	b := &t.batch
	if b.split(steps) {
		b.hoist(t.meter.hitless)
	}
	t.expect(len(b.writes))
	if t.count == 0 {
		t.homes.burst = burst{}
	}
	t.homes.burst.follow(b.writes)
	deletes := b.deletes
	for done := 0; ; {
		for ; len(deletes) > 0 && deletes[0].after <= done; deletes = deletes[1:] {
			t.remove(t.slotOf(deletes[0].rule))
		}
		if done == len(b.writes) {
			return
		}
		end := len(b.writes)
		if len(deletes) > 0 && end-done > t.size()-t.count {
			end = deletes[0].after // slots are short, so take each as soon as it can be had
		}
		t.round(b.writes[done:end])
		done = end
	}
}

// split sorts steps into writes and deletes, and lists the rule of each in the
// steps' order. It reports whether any delete comes after a write.
func (b *batch) split(steps []backends.Step) (late bool) {
	b.writes, b.deletes, b.rules = b.writes[:0], b.deletes[:0], b.rules[:0]
	for _, s := range steps {
		if s.Old != nil && !modifies(s) {
			b.deletes = append(b.deletes, deletion{s.Old, len(b.writes)})
			b.rules = append(b.rules, s.Old)
			late = late || len(b.writes) > 0
			s.Old = nil
		}
		if s.New != nil {
			b.writes = append(b.writes, s)
			b.rules = append(b.rules, s.New)
		}
	}
	return late
}

// hoist lets each delete pass the steps that it does not overlap, so every
// packet still sees the same changes in the same order. If the batch need not
// be hitless, a delete waits only for the write of its own rule.
func (b *batch) hoist(hitless bool) {
	index := overlap.New(b.rules)
	after := make([]int, len(b.rules)) // the writes that are done once each step is
	deletes := 0
	for i, r := range b.rules {
		writes := i - deletes
		if deletes == len(b.deletes) || b.deletes[deletes].after != writes {
			after[i] = writes + 1
			continue
		}
		for j := range index.Overlapping(r, 0, i) {
			if hitless || b.rules[j] == r {
				after[i] = max(after[i], after[j])
			}
		}
		b.deletes[deletes].after = after[i]
		deletes++
	}
	slices.SortStableFunc(b.deletes, func(x, y deletion) int { return x.after - y.after })
}

// round drafts some writes together and commits them.
func (t *tailor) round(writes []backends.Step) {
	adds := t.batch.rules[:0]
	for _, s := range writes {
		if s.Old == nil {
			adds = append(adds, s.New)
		}
	}
	if len(adds) > 0 {
		t.placeAll(adds)
	}
	t.commit(writes)
}

func (t *tailor) placeAll(rules []*flow.Rule) {
	byPriority(rules)
	t.homes.enter(rules)
	switch {
	case t.count == 0:
		t.layOut(rules, t.insert)
		t.meter.stats.CacheHits += len(rules)
	case len(rules) == 1:
		t.place(rules[0], t.homes.of(rules[0].Priority))
	default:
		// Lowest first: those are the broad rules, which have the least choice.
		for i, s := range slices.Backward(t.seat(rules)) {
			t.place(rules[i], s.slot)
		}
	}
}

// seat picks the free slots nearest to the rules' homes and sorts them, so that
// a cluster of adds lands in order and not from the middle outward.
func (t *tailor) seat(rules []*flow.Rule) []seat {
	seats := t.batch.seats[:0]
	for _, r := range rules {
		slot := t.holeNear(t.homes.of(r.Priority), -1, t.size())
		seats = append(seats, seat{slot, t.holes.Content(slot)})
		t.holes.Take(slot)
	}
	for _, s := range seats {
		t.holes.Put(s.slot, s.held)
	}
	slices.SortFunc(seats, func(a, b seat) int { return a.slot - b.slot })
	t.batch.seats = seats
	return seats
}
