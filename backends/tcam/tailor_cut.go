package tcam

import (
	"cmp"
	"math"
	"slices"

	"tailor/flow"
)

// A cut resolves a reorder. Wherever the new rule goes, all that must precede
// it has to rise above that place and all that must follow has to sink below.
// Each of those rules crosses once, straight, so a reorder always ends.
type cut struct {
	above, below closure
	options      []option

	// While rules cross: the new rule, and those still to cross, the next one last.
	rule            *flow.Rule
	rising, sinking []*flow.Rule
}

// An option is a place to cut: the first rise members of the upper closure and
// the first sink of the lower cross it, and no other member lies inside gap.
type option struct {
	rise, sink int
	gap        span
	moves      float64 // a lower bound: each crossing may need a chain too
	harm       float64 // of the new rule lying away from home, in moves
}

const (
	// cutTries is the most options that are drafted to learn their true cost.
	cutTries = 3
	// strayMoves is what it is worth, in moves, not to be a table's length from home.
	strayMoves = 2
)

// reorder drafts a new rule whose successor lies above its predecessor.
func (t *tailor) reorder(q request, pred, succ int) {
	options := t.cuts(q, span{succ, pred})
	mark, paid := len(t.edits), t.paid
	best, least, drafted := 0, math.Inf(1), 0
	for i, o := range options[:min(len(options), cutTries)] {
		if o.moves+o.harm >= least {
			break
		}
		t.rollback(mark)
		t.cross(q, o)
		drafted = i
		if cost := float64(t.paid-paid) + o.harm; cost < least {
			best, least = i, cost
		}
	}
	if drafted != best {
		t.rollback(mark)
		t.cross(q, options[best])
	}
}

// cuts returns the cheap places to cut a window, the most promising first.
func (t *tailor) cuts(q request, window span) []option {
	c := &t.cut
	above, below := &c.above, &c.below
	t.startClosure(above, q.rule, upward, window)
	t.startClosure(below, q.rule, downward, window)
	// Grow both evenly until they pass one another. That is a cut, and it bounds
	// how much of either a better one can take.
	for below.next < above.next {
		if above.cost() < below.cost() {
			t.grow(above)
		} else {
			t.grow(below)
		}
	}
	limit := above.cost() + below.cost()
	t.growTo(above, limit)
	t.growTo(below, limit)

	c.options = c.options[:0]
	for rise, sink := 0, len(below.slots)+1; rise <= len(above.slots); rise++ {
		before := sink
		for sink > 0 && below.stays(sink-1) > above.stays(rise) {
			sink--
		}
		if sink == before {
			continue // one more rule would rise, and no fewer would sink
		}
		gap := span{above.stays(rise), below.stays(sink)}
		moves := float64(above.costs[rise]+below.costs[sink]) / paidMove
		c.options = append(c.options, option{rise, sink, gap, moves, strayMoves * t.homes.stray(gap.clamp(q.home), q.home)})
	}
	slices.SortFunc(c.options, func(a, b option) int { return cmp.Compare(a.moves+a.harm, b.moves+b.harm) })
	return c.options
}

// makeWay serves a sorted load. Its first rules were placed before its direction
// was known, and one of them may now keep all the rest from the slots ahead. If
// few rules are in the way, makeWay moves them, drafts the new rule and reports true.
func (t *tailor) makeWay(q request, pred, succ int) bool {
	burst, gain := &t.homes.burst, t.homes.forecast()
	if gain == 0 || !t.homes.loading() || burst.rules < burst.retry {
		return false
	}
	best := t.holeNear(q.home, -1, t.size())
	if legal := t.holeNear(q.home, pred, succ); legal >= 0 {
		gain = min(gain, max(legal-q.home, q.home-legal)-max(best-q.home, q.home-best))
	}
	const slotsPerMove = 8
	limit := gain / slotsPerMove * paidMove
	if limit == 0 {
		return false
	}
	c, dir, window := &t.cut.below, downward, span{succ, best}
	if best < pred {
		c, dir, window = &t.cut.above, upward, span{best, pred}
	}
	t.startClosure(c, q.rule, dir, window)
	if !t.growTo(c, limit) {
		burst.retry = burst.rules + burst.rules/4 + 1
		return false
	}
	o := option{sink: len(c.slots), gap: between(best, best+int(dir))}
	if dir == upward {
		o.rise, o.sink = o.sink, 0
	}
	t.cross(q, o)
	return true
}

// cross drafts an option: the crossings, and then the new rule. The gap narrows
// as rules land in it, and gives way when one lands on its far edge.
func (t *tailor) cross(q request, o option) {
	c := &t.cut
	c.rule = q.rule
	c.rising = t.appendRules(c.rising[:0], c.above.slots[:o.rise])
	c.sinking = t.appendRules(c.sinking[:0], c.below.slots[:o.sink])
	for gap := o.gap; len(c.rising)+len(c.sinking) > 0; {
		if t.riserGoesNext(gap) {
			gap = t.rise(c.rising[len(c.rising)-1], gap)
			c.rising = c.rising[:len(c.rising)-1]
		} else {
			gap = t.sink(c.sinking[len(c.sinking)-1], gap)
			c.sinking = c.sinking[:len(c.sinking)-1]
		}
	}
	c.rule = nil
	pred, succ := t.bounds(q.rule)
	t.placeBetween(q, pred, succ)
}

func (t *tailor) appendRules(rules []*flow.Rule, slots []int) []*flow.Rule {
	for _, slot := range slots {
		rules = append(rules, t.rules[slot])
	}
	return rules
}

// riserGoesNext reports whether the next rule to cross is a rising one. While
// both kinds remain, it is the kind with the nearer free slot, since each
// leaves a slot that the other kind can use.
func (t *tailor) riserGoesNext(gap span) bool {
	if len(t.cut.rising) == 0 || len(t.cut.sinking) == 0 {
		return len(t.cut.rising) > 0
	}
	above, below := t.holeAbove(gap.hi), t.holeBelow(gap.lo)
	return above >= 0 && (below == t.size() || gap.hi-above < below-gap.lo)
}

func (t *tailor) rise(r *flow.Rule, gap span) span {
	slot := t.slotOf(r)
	if slot > gap.hi {
		slot = t.transfer(slot, span{max(t.pred(r, 0, gap.hi), 0), gap.hi})
	}
	return span{max(gap.lo, slot), max(gap.hi, slot+1)}
}

func (t *tailor) sink(r *flow.Rule, gap span) span {
	slot := t.slotOf(r)
	if slot < gap.lo {
		slot = t.transfer(slot, span{gap.lo, min(t.succ(r, gap.lo+1, t.size()), t.size()-1)})
	}
	return span{min(gap.lo, slot-1), min(gap.hi, slot)}
}

// transfer drafts the rule in a slot into one of the given slots, and returns which.
func (t *tailor) transfer(from int, slots span) int {
	q := t.requestAt(from)
	to := t.freeSlot(q, slots)
	if to < 0 {
		to = t.evict(q, slots)
	}
	t.relocate(from, to)
	return to
}

// allows reports whether a chain may move r in a direction without undoing the cut.
func (c *cut) allows(r *flow.Rule, dir direction) bool {
	if c.rule == nil {
		return true
	}
	if holdsBack(c.rule, r, dir) || slices.Contains(c.rising, r) || slices.Contains(c.sinking, r) {
		return false
	}
	oncoming := c.rising
	if dir == upward {
		oncoming = c.sinking
	}
	return !slices.ContainsFunc(oncoming, func(wall *flow.Rule) bool { return holdsBack(wall, r, dir) })
}
