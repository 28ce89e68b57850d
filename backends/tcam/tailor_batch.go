package tcam

import (
	"slices"
	"sync"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/index/matchtree"
)

// A batch is a table's steps, taken apart. The writes keep their order. The
// deletes run as early as they may, since each frees a slot for the adds.
type batch struct {
	writes  []backends.Step // adds and modifies
	deletes []deletion
	rules   []*flow.Rule
	seats   []seat
	edits   []edit         // lent to the draft
	tree    matchtree.Tree // over rules
}

// batches are shared by all tables, since few are at work at a time.
var batches = sync.Pool{New: func() any { return new(batch) }}

// A deletion runs when at least after and at most before writes of its batch are done.
type deletion struct {
	rule          *flow.Rule
	after, before int
}

// A seat is a free slot that is set aside for an add.
type seat struct {
	slot int
	held *flow.Match
}

// apply runs in rounds: the deletes that may run, then writes. The steps fit in
// their own order, and a delete runs later than it did there only if there is room.
func (t *tailor) apply(steps []backends.Step) {
	b := batches.Get().(*batch)
	t.batch, t.edits = b, b.edits
	defer func() {
		t.batch, t.edits, b.edits = nil, nil, t.edits[:0]
		batches.Put(b)
	}()
	if b.split(steps) {
		b.hoistDeletes(t.meter.hitless)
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
		if len(deletes) > 0 {
			end = deletes[0].before
			if end-done > t.size()-t.count {
				end = deletes[0].after // slots are short, so take each as soon as it can be had
			}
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
			b.deletes = append(b.deletes, deletion{rule: s.Old, after: len(b.writes)})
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

// hoistDeletes lets each delete pass the steps that it does not overlap, so every
// packet still sees the same changes in the same order. If the batch need not
// be hitless, a delete keeps its order only with the writes of its own rule.
func (b *batch) hoistDeletes(hitless bool) {
	if hitless {
		b.boundByOverlaps()
	} else {
		b.boundByOwnWrites()
	}
	// Deletes run in this order, so each is due as early as any behind it.
	slices.SortStableFunc(b.deletes, func(x, y deletion) int { return x.after - y.after })
	for k := len(b.deletes) - 2; k >= 0; k-- {
		b.deletes[k].before = min(b.deletes[k].before, b.deletes[k+1].before)
	}
}

// boundByOverlaps keeps each delete behind the earlier steps that it overlaps, and ahead of the later writes.
func (b *batch) boundByOverlaps() {
	steps := make([]int, len(b.deletes)) // the place of each delete among the rules
	for k, d := range b.deletes {
		steps[k] = d.after + k
	}
	// Going forward, a step's score is the number of writes that are done once it is.
	b.tree.Reset(b.rules, func(int) int64 { return 0 })
	k := 0
	for i := 0; k < len(steps); i++ {
		score := int64(i - k + 1)
		if i == steps[k] {
			_, score = b.tree.Best(b.rules[i], matchtree.Any())
			b.deletes[k].after = int(score)
			k++
		}
		b.tree.SetScore(i, score)
	}
	// Going back, a write's score is the number of writes from it on.
	b.tree.Reset(b.rules, func(int) int64 { return 0 })
	var later int64
	for i := len(b.rules) - 1; k > 0; i-- {
		if i != steps[k-1] {
			later++
			b.tree.SetScore(i, later)
			continue
		}
		k--
		_, waiting := b.tree.Best(b.rules[i], matchtree.Any())
		b.deletes[k].before = len(b.writes) - int(waiting)
	}
}

// boundByOwnWrites keeps each delete in its place among the writes of its own rule.
func (b *batch) boundByOwnWrites() {
	written := make(map[*flow.Rule][]int, len(b.writes))
	for i, s := range b.writes {
		written[s.New] = append(written[s.New], i)
	}
	for k := range b.deletes {
		d := &b.deletes[k]
		place := d.after
		d.after, d.before = 0, len(b.writes)
		for _, i := range written[d.rule] {
			if i < place {
				d.after = i + 1
			} else {
				d.before = min(d.before, i)
			}
		}
	}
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
		t.respreadSome(len(adds))
	}
	t.commit(writes)
}

func (t *tailor) placeAll(rules []*flow.Rule) {
	byPriority(rules)
	t.homes.enter(rules)
	switch {
	case t.count == 0:
		t.layOut(rules, t.insert)
		t.respread = respread{rules: t.count}
	case len(rules) == 1:
		t.place(rules[0], t.homes.of(rules[0].Priority))
	default:
		if t.meter.profile.Cost.PerField > 0 {
			rules = t.placeInFreedSlots(rules)
		}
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
