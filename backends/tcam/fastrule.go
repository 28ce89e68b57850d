package tcam

import (
	"slices"

	"tailor/flow"
)

// fastRule is the scheme of Qiu et al., "FastRule: Efficient Flow Entry Updates for
// TCAM-based OpenFlow Switches". Where a rule's range has no free slot, it displaces the
// entry with the smallest metric, which in turn does the same.
//
// It departs from the paper where the paper has no answer. Reorders are resolved by
// FastUp's RCA. When no slot is free in the direction that the layout prescribes, the
// chain runs the other way, so that the table fills.
type fastRule struct {
	*table
	layout  layout
	balance bool // a delete refills its slot; otherwise it is dirty

	// The slots in [top, bottom) are free: the gap, toward which entries move.
	top, bottom int
	up, down    *metrics // by the direction of a chain; nil until one runs that way
}

// A layout says where the free slots are kept (the paper's section V).
type layout int

const (
	packed      layout = iota // all on top: the paper's original layout
	interleaved               // evenly among the rules, so its i and j follow from the occupancy
	separated                 // all in the middle
)

func newFastRule(l layout, balance bool) func(*table) placement {
	return func(t *table) placement {
		return &fastRule{table: t, layout: l, balance: balance, bottom: t.size()}
	}
}

func (f *fastRule) load(rules []*flow.Rule) {
	if f.layout == interleaved {
		f.spread(rules)
		return
	}
	if f.layout == separated {
		f.top = len(rules) / 2
	}
	f.bottom = f.size() - (len(rules) - f.top)
	f.pack(rules[:f.top], 0)
	f.pack(rules[f.top:], f.bottom)
}

func (f *fastRule) add(r *flow.Rule) {
	pred, succ := f.bounds(r)
	if succ < pred {
		pred, succ = f.reorder(r)
	}
	chain := f.schedule(pred, succ)
	f.shift(chain)
	f.put(chain[0], r)
	f.changed(chain...)
}

// reorder runs RCA, and catches up with the slots that it changes.
func (f *fastRule) reorder(r *flow.Rule) (pred, succ int) {
	before := slices.Clone(f.rules)
	pred, succ = f.rca(r)
	for slot, old := range before {
		if f.rules[slot] != old {
			f.changed(slot)
		}
	}
	return pred, succ
}

// schedule is the paper's Algorithm 2. It returns a chain as shift takes it.
func (f *fastRule) schedule(pred, succ int) []int {
	if f.holeBelow(pred+1) < succ {
		return []int{f.freeSlot(pred, succ)}
	}
	inTopPart := f.layout == separated && succ < f.top
	prefersDown := inTopPart && f.holeBelow(succ) < f.size()
	if prefersDown || f.holeAbove(pred) < 0 {
		if f.down == nil {
			f.down = newMetrics(f.table, f.size())
		}
		return f.down.greedy(pred+1, succ, f.holeBelow(succ))
	}
	if f.up == nil {
		f.up = newMetrics(f.table, -1)
	}
	return f.up.greedy(pred, succ-1, f.holeAbove(pred))
}

// freeSlot chooses among the free slots between pred and succ.
func (f *fastRule) freeSlot(pred, succ int) int {
	switch {
	case f.layout == interleaved:
		// The paper picks at random, lest rules that come in order pile up. The middle
		// serves as well, and is repeatable.
		return f.holeNear((pred+succ)/2, pred, succ)
	case f.layout == packed:
		return f.holeAbove(succ - 1)
	case f.excess() > f.tolerance():
		return f.holeNear(f.bottom-1, pred, succ)
	}
	return f.holeNear(f.top, pred, succ)
}

// excess is how much longer the top part is than the bottom part.
func (f *fastRule) excess() int { return f.top - (f.size() - f.bottom) }

// tolerance is the paper's threshold t on the excess, for which it gives no value.
func (f *fastRule) tolerance() int { return 1 + f.size()/16 }

func (f *fastRule) remove(slot int) {
	f.erase(slot)
	f.changed(slot)
	if !f.balance {
		return
	}
	for slot < f.top || slot >= f.bottom {
		slot = f.refill(slot)
	}
	switch {
	case f.layout != separated:
	case f.excess() > f.tolerance():
		f.relocate(f.top-1, f.bottom-1)
	case f.excess() < -f.tolerance():
		f.relocate(f.bottom, f.top)
	}
}

// refill fills a hole with the entry nearest the gap that may move there, and returns the
// slot that this frees. The hole's neighbour always may.
func (f *fastRule) refill(hole int) int {
	from, step := f.bottom, +1
	if hole < f.top {
		from, step = f.top-1, -1
	}
	for f.rules[from] == nil || f.reach(from, hole) != hole {
		from += step
	}
	f.relocate(from, hole)
	return from
}

func (f *fastRule) relocate(from, to int) {
	f.move(from, to)
	f.changed(to, from)
}

// changed brings the gap and the metrics up to date with slots that were written or cleared.
func (f *fastRule) changed(slots ...int) {
	for _, slot := range slots {
		switch {
		case f.rules[slot] == nil || slot < f.top || slot >= f.bottom:
		case f.layout == separated && slot-f.top < f.bottom-slot:
			f.top = slot + 1
		default:
			f.bottom = slot
		}
		f.up.update(slot)
		f.down.update(slot)
	}
	f.top, f.bottom = f.holes.PrevUsed(f.top-1)+1, f.holes.NextUsed(f.bottom)
}
