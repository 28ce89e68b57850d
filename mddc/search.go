package mddc

import (
	"math"
	"math/bits"

	"tailor/flow"
)

// Nearest is the exact search. It returns the free slot in [from, to) at the
// least distance from m, if any is free. Of equally near slots it takes a
// deleted one before one never written, and otherwise the first.
func (c *Cache) Nearest(m *flow.Match, from, to int) (slot int, ok bool) {
	slot, _ = c.search(m, from, to, 0)
	return slot, slot >= 0
}

// Within is the approximate search. It returns a free slot in [from, to) at no
// more than the given distance from m, and stops at the first that it meets.
func (c *Cache) Within(m *flow.Match, from, to, distance int) (slot int, ok bool) {
	slot, d := c.search(m, from, to, distance)
	if d > distance || slot < 0 {
		return -1, false
	}
	return slot, true
}

// search returns the nearest free slot or the first near enough, or -1.
func (c *Cache) search(m *flow.Match, from, to, enough int) (best, distance int) {
	from, to = max(from, 0), min(to, c.size)
	best, distance = -1, math.MaxInt
	for slot := c.deleted.next(from, to, ones); slot < to; slot = c.deleted.next(slot+1, to, ones) {
		d := m.Distance(c.content[slot/pageSize][slot%pageSize])
		if d <= enough {
			return slot, d
		}
		if d < distance {
			best, distance = slot, d
		}
	}
	if d := m.Distance(&wildcards); d < distance {
		if slot := c.firstBlank(from, to); slot < to {
			return slot, d
		}
	}
	return best, distance
}

// firstBlank returns the first slot in [from, to) that was never written, or to.
func (c *Cache) firstBlank(from, to int) int {
	skip := from % 64
	for i := from / 64; i*64 < to; i, skip = i+1, 0 {
		if w := (c.free[i] &^ c.deleted[i]) >> skip << skip; w != 0 {
			return min(i*64+bits.TrailingZeros64(w), to)
		}
	}
	return to
}
