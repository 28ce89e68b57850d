package overlap

import (
	"iter"
	"math/bits"

	"tailor/flow"
)

// Span returns the slots of block b that lie in [from, to).
func Span(b, from, to int) uint64 {
	w := ^uint64(0)
	if n := from - b*BlockSize; n > 0 {
		w <<= n
	}
	if n := (b+1)*BlockSize - to; n > 0 {
		w &= ^uint64(0) >> n
	}
	return w
}

// filterLine is Filter for a whole line. It reports whether any slot is left.
func (x *Index) filterLine(r *flow.Rule, l int, among *line) (some bool) {
	x.aim(r)
	lines := x.planes[l:]
	a, b, c, d, e, f, g, h := ^among[0], ^among[1], ^among[2], ^among[3], ^among[4], ^among[5], ^among[6], ^among[7]
	for i := 0; ^(a&b&c&d&e&f&g&h) != 0 && x.lists(i); i += round {
		for _, offset := range (*[round]int)(x.probe.planes[i:]) {
			w := &lines[offset]
			a, b, c, d, e, f, g, h = a|w[0], b|w[1], c|w[2], d|w[3], e|w[4], f|w[5], g|w[6], h|w[7]
		}
	}
	*among = line{^a, ^b, ^c, ^d, ^e, ^f, ^g, ^h}
	return ^(a & b & c & d & e & f & g & h) != 0
}

// scan looks in line l, within [from, to), for the slots whose rules overlap r.
// If there may be some, it sets found to them. It leaves out the blocks with no
// priority in [lowest, highest].
func (x *Index) scan(found *line, r *flow.Rule, l, from, to, lowest, highest int) (some bool) {
	whole := from <= l*lineSize && (l+1)*lineSize <= to
	live := 0
	for i, b := range (*[lineBlocks]block)(x.blocks[l*lineBlocks:]) {
		w := b.used
		if int(b.highest) < lowest || int(b.lowest) > highest {
			w = 0
		} else if !whole {
			w &= Span(l*lineBlocks+i, from, to)
		}
		found[i] = w
		if w != 0 {
			live++
		}
	}
	const worthSieving = 3
	if live >= worthSieving && x.planes != nil {
		return x.filterLine(r, l, found)
	}
	for i, w := range found {
		if w != 0 {
			found[i] = x.Filter(r, l*lineBlocks+i, w)
			some = some || found[i] != 0
		}
	}
	return some
}

// LastHigher returns the last slot in [from, to) whose rule overlaps r and has
// a higher priority, or from-1.
func (x *Index) LastHigher(r *flow.Rule, from, to int) int {
	var found line
	for l := (to+lineSize-1)/lineSize - 1; l >= from/lineSize; l-- {
		if x.lines[l].highest <= r.Priority || !x.scan(&found, r, l, from, to, int(r.Priority)+1, 1<<16) {
			continue
		}
		for i := lineBlocks - 1; i >= 0; i-- {
			for w := found[i]; w != 0; w &^= 1 << (bits.Len64(w) - 1) {
				if slot := l*lineSize + i*BlockSize + bits.Len64(w) - 1; x.priority[slot] > r.Priority {
					return slot
				}
			}
		}
	}
	return from - 1
}

// FirstLower returns the first slot in [from, to) whose rule overlaps r and
// has a lower priority, or to.
func (x *Index) FirstLower(r *flow.Rule, from, to int) int {
	var found line
	for l := from / lineSize; l*lineSize < to; l++ {
		if x.lines[l].lowest >= r.Priority || !x.scan(&found, r, l, from, to, 0, int(r.Priority)-1) {
			continue
		}
		for i := range found {
			for w := found[i]; w != 0; w &= w - 1 {
				if slot := l*lineSize + i*BlockSize + bits.TrailingZeros64(w); x.priority[slot] < r.Priority {
					return slot
				}
			}
		}
	}
	return to
}

// Overlapping yields, in order, the slots in [from, to) whose rules overlap r,
// whatever their priority.
func (x *Index) Overlapping(r *flow.Rule, from, to int) iter.Seq[int] {
	return func(yield func(int) bool) {
		var found line
		for l := from / lineSize; l*lineSize < to; l++ {
			if !x.scan(&found, r, l, from, to, 0, 1<<16) {
				continue
			}
			for i := range found {
				for w := found[i]; w != 0; w &= w - 1 {
					if !yield(l*lineSize + i*BlockSize + bits.TrailingZeros64(w)) {
						return
					}
				}
			}
		}
	}
}

// Backward is Overlapping in the opposite order.
func (x *Index) Backward(r *flow.Rule, from, to int) iter.Seq[int] {
	return func(yield func(int) bool) {
		var found line
		for l := (to+lineSize-1)/lineSize - 1; l >= from/lineSize; l-- {
			if !x.scan(&found, r, l, from, to, 0, 1<<16) {
				continue
			}
			for i := lineBlocks - 1; i >= 0; i-- {
				for w := found[i]; w != 0; w &^= 1 << (bits.Len64(w) - 1) {
					if !yield(l*lineSize + i*BlockSize + bits.Len64(w) - 1) {
						return
					}
				}
			}
		}
	}
}
