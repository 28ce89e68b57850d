package tcam

import (
	"tailor/flow"
	"tailor/internal/index/overlap"
)

// A closure lists the rules of a window that must lie to one side of a new
// rule, directly or through one another. It starts with the one that is most in
// the way and grows on demand, because the whole may be most of the table.
type closure struct {
	dir    direction // upward for the rules that must lie above
	window span
	marked marks // the members found so far
	slots  []int // the members listed
	costs  []int // costs[n] is the cost of moving the first n
	next   int   // the next member, or a slot just outside the window
}

// paidMove is the cost in a closure of moving an old rule. A loose one costs 1,
// for the time that it takes to plan.
const paidMove = 16

func (c *closure) cost() int  { return c.costs[len(c.slots)] }
func (c *closure) done() bool { return !c.window.has(c.next) }

// stays returns the slot of the first member that stays if n move.
func (c *closure) stays(n int) int {
	if n < len(c.slots) {
		return c.slots[n]
	}
	return c.next
}

// startClosure resets c to the rules of a window that must lie to one side of r.
func (t *tailor) startClosure(c *closure, r *flow.Rule, dir direction, window span) {
	if c.marked == nil {
		c.marked = newMarks(t.size())
	}
	clear(c.marked[window.lo/64 : window.hi/64+1])
	c.dir, c.window, c.slots, c.costs = dir, window, c.slots[:0], append(c.costs[:0], 0)
	t.markMembers(c, r, window.edge(-dir))
}

// grow lists the next member.
func (t *tailor) grow(c *closure) {
	slot, cost := c.next, paidMove
	if t.loose.has(slot) {
		cost = 1
	}
	c.costs = append(c.costs, c.cost()+cost)
	c.slots = append(c.slots, slot)
	t.markMembers(c, t.rules[slot], slot+int(c.dir))
}

// growTo lists members until they cost more than limit, and reports whether all are listed.
func (t *tailor) growTo(c *closure, limit int) bool {
	for !c.done() && c.cost() <= limit {
		t.grow(c)
	}
	return c.done()
}

// markMembers marks the rules that must lie to the closure's side of r, from a
// slot to the end of the window, and finds the next member among them.
func (t *tailor) markMembers(c *closure, r *flow.Rule, from int) {
	edge := c.window.edge(c.dir)
	c.next = edge + int(c.dir)
	if from == c.next {
		return
	}
	rest := between(from, edge)
	for b := from / 64; b != edge/64+int(c.dir); b += int(c.dir) {
		in := overlap.Span(b, rest.lo, rest.hi+1)
		c.marked[b] |= t.ordered(r, c.dir, b, in&^c.marked[b])
		if w := c.marked[b] & in; w != 0 && c.done() {
			c.next = b*64 + firstBit(w, c.dir)
		}
	}
}

// ordered returns those of some slots of block b whose rules must lie to one side of r.
func (t *tailor) ordered(r *flow.Rule, side direction, b int, among uint64) uint64 {
	switch {
	case among == 0:
		return 0
	case side == upward:
		return t.index.Higher(r, b, among)
	}
	return t.index.Lower(r, b, among)
}
