package tcam

import (
	"math"
	"slices"
)

// metrics keeps FastRule's M for every slot (its Definition 1): the length of the path
// from the slot's rule to the nearest rule that it must not pass, from there to the
// next, and so on. Only these nearest edges of the rule graph are stored.
type metrics struct {
	t      *table
	end    int       // the end of the table that paths run to: -1 or the size
	next   []int     // by slot: the next on its path, or end
	behind [][]int32 // by slot: those whose next it is
	place  []int32   // by slot: its index in the list behind its next
	m      []int     // by slot; 0 if it is free
	tree   minTree   // of keys
}

func newMetrics(t *table, end int) *metrics {
	n := t.size()
	x := &metrics{
		t: t, end: end, next: slices.Repeat([]int{end}, n), behind: make([][]int32, n), place: make([]int32, n),
		m: make([]int, n), tree: newMinTree(n),
	}
	for i := range n {
		x.relink(x.fromEnd(i))
	}
	return x
}

// fromEnd converts a slot to its distance from the end, and back.
func (x *metrics) fromEnd(slot int) int {
	if x.end < 0 {
		return slot
	}
	return x.end - 1 - slot
}

// greedy returns the chain that starts in the best of the slots from first to last and
// ends in hole, which is the nearest free slot on the way to the end.
func (x *metrics) greedy(first, last, hole int) []int {
	var chain []int
	for x.fromEnd(first) > x.fromEnd(hole) && x.fromEnd(last) > x.fromEnd(hole) {
		// Of equal metrics the paper takes the slot nearest the end, and so does the key.
		slot := x.fromEnd(int(uint32(x.tree.min(first, last))))
		chain = append(chain, slot)
		if x.end < 0 {
			first, last = x.next[slot], slot-1
		} else {
			first, last = slot+1, x.next[slot]
		}
	}
	return append(chain, hole)
}

// update is the paper's Algorithm 3, for one slot that has changed. It also follows
// paths that the change cuts or diverts, which the paper leaves stale.
func (x *metrics) update(slot int) {
	if x == nil {
		return
	}
	x.relink(slot)
	for _, other := range slices.Clone(x.behind[slot]) {
		x.link(int(other), x.nextFrom(int(other), slot))
	}
	r := x.t.rules[slot]
	if r == nil {
		return
	}
	from, to := slot+1, x.t.size()
	if x.end >= 0 {
		from, to = 0, slot
	}
	for other := range x.t.overlaps().Overlapping(r, from, to) {
		if x.t.rules[other].Priority != r.Priority && x.fromEnd(x.next[other]) < x.fromEnd(slot) {
			x.link(other, slot)
		}
	}
}

func (x *metrics) relink(slot int) { x.link(slot, x.nextFrom(slot, slot)) }

// nextFrom returns the next on a slot's path, given that it does not lie before from.
func (x *metrics) nextFrom(slot, from int) int {
	r := x.t.rules[slot]
	switch {
	case r == nil:
		return x.end
	case x.end < 0:
		return x.t.pred(r, 0, from+1)
	}
	return x.t.succ(r, from, x.end)
}

func (x *metrics) link(slot, next int) {
	if old := x.next[slot]; old != next {
		if old != x.end {
			list := x.behind[old]
			last := list[len(list)-1]
			list[x.place[slot]], x.place[last] = last, x.place[slot]
			x.behind[old] = list[:len(list)-1]
		}
		if next != x.end {
			x.place[slot] = int32(len(x.behind[next]))
			x.behind[next] = append(x.behind[next], int32(slot))
		}
		x.next[slot] = next
	}
	x.measure(slot)
}

// measure recomputes a slot's metric, and those of the paths that lead through it.
func (x *metrics) measure(slot int) {
	m := 0
	if x.t.rules[slot] != nil {
		m = 1
		if next := x.next[slot]; next != x.end {
			m += x.m[next]
		}
	}
	if m == x.m[slot] {
		return
	}
	x.m[slot] = m
	x.tree.set(slot, uint64(m)<<32|uint64(x.fromEnd(slot)))
	for _, other := range x.behind[slot] {
		x.measure(int(other))
	}
}

// A minTree is the paper's binary indexed tree for range minima. Counting from 1,
// b[i] is the least of the lowbit(i) values that end at i.
type minTree struct{ values, b []uint64 }

func newMinTree(n int) minTree { return minTree{make([]uint64, n+1), make([]uint64, n+1)} }

func lowbit(i int) int { return i & -i }

// min is Algorithm 4. Both ends are included.
func (t minTree) min(first, last int) uint64 {
	least := uint64(math.MaxUint64)
	for i := last + 1; i > first; {
		if i-lowbit(i) >= first {
			least, i = min(least, t.b[i]), i-lowbit(i)
		} else {
			least, i = min(least, t.values[i]), i-1
		}
	}
	return least
}

// set is Algorithm 5. It stops at the first node that keeps its value.
func (t minTree) set(index int, value uint64) {
	t.values[index+1] = value
	for i := index + 1; i < len(t.b); i += lowbit(i) {
		least := t.values[i]
		for k := 1; k < lowbit(i); k *= 2 {
			least = min(least, t.b[i-k])
		}
		if t.b[i] == least {
			return
		}
		t.b[i] = least
	}
}
