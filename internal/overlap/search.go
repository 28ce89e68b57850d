package overlap

import (
	"iter"
	"math/bits"

	"tailor/flow"
)

// A probe lists the planes that contradict the rule last searched for.
type probe struct {
	rule   *flow.Rule
	planes []int32 // padded with the empty plane to a multiple of round
}

// round is the number of planes applied between two looks at the survivors.
const round = 8

// stripes deal out the bits of a word, so that every round of planes draws on
// all of its fields. Neighbouring bits tend to rule out the same slots.
var stripes = [...]uint64{0x8080808080808080, 0x0808080808080808, 0x2222222222222222, 0x5555555555555555}

func (x *Index) aim(r *flow.Rule) {
	planes := x.probe.planes[:0]
	for _, stripe := range stripes {
		for w := range r.Match.Words() {
			c := x.column(w.Key)
			if c == nil {
				continue
			}
			for m := w.Mask & stripe; m != 0; m &= m - 1 {
				i := bits.TrailingZeros64(m) & 63
				if offset := c.offset[^w.Value>>i&1][i]; offset != 0 {
					planes = append(planes, offset)
				}
			}
		}
	}
	for len(planes)%round != 0 {
		planes = append(planes, 0)
	}
	x.probe = probe{r, planes}
}

// Filter returns those of the slots among, in block b, whose rules overlap r.
// Bit i stands for slot b*BlockSize+i.
func (x *Index) Filter(r *flow.Rule, b int, among uint64) uint64 {
	among &= x.blocks[b].used
	if x.planes == nil {
		return x.test(r, b, among)
	}
	if x.probe.rule != r {
		x.aim(r)
	}
	words := x.planes[b:]
	for p := x.probe.planes; len(p) >= round; p = p[round:] {
		among &^= words[p[0]] | words[p[1]] | words[p[2]] | words[p[3]] |
			words[p[4]] | words[p[5]] | words[p[6]] | words[p[7]]
		if among == 0 {
			break
		}
	}
	return among
}

// Higher is Filter for the rules of a higher priority than r's.
func (x *Index) Higher(r *flow.Rule, b int, among uint64) uint64 {
	if x.blocks[b].highest <= r.Priority {
		return 0
	}
	among = x.Filter(r, b, among)
	if x.blocks[b].lowest > r.Priority {
		return among
	}
	for w := among; w != 0; w &= w - 1 {
		if x.priority[b*BlockSize+bits.TrailingZeros64(w)] <= r.Priority {
			among &^= w & -w
		}
	}
	return among
}

// Lower is Filter for the rules of a lower priority than r's.
func (x *Index) Lower(r *flow.Rule, b int, among uint64) uint64 {
	if x.blocks[b].lowest >= r.Priority {
		return 0
	}
	among = x.Filter(r, b, among)
	if x.blocks[b].highest < r.Priority {
		return among
	}
	for w := among; w != 0; w &= w - 1 {
		if x.priority[b*BlockSize+bits.TrailingZeros64(w)] >= r.Priority {
			among &^= w & -w
		}
	}
	return among
}

// test is Filter without planes.
func (x *Index) test(r *flow.Rule, b int, among uint64) uint64 {
	for w := among; w != 0; w &= w - 1 {
		if !r.Match.Overlaps(&x.slots[b*BlockSize+bits.TrailingZeros64(w)].Match) {
			among &^= w & -w
		}
	}
	return among
}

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

// LastHigher returns the last slot in [from, to) whose rule overlaps r and has
// a higher priority, or from-1.
func (x *Index) LastHigher(r *flow.Rule, from, to int) int {
	for b := (to+BlockSize-1)/BlockSize - 1; b >= from/BlockSize; b-- {
		if x.blocks[b].highest <= r.Priority {
			continue
		}
		for w := x.Filter(r, b, Span(b, from, to)); w != 0; {
			i := bits.Len64(w) - 1
			if slot := b*BlockSize + i; x.priority[slot] > r.Priority {
				return slot
			}
			w &^= 1 << i
		}
	}
	return from - 1
}

// FirstLower returns the first slot in [from, to) whose rule overlaps r and
// has a lower priority, or to.
func (x *Index) FirstLower(r *flow.Rule, from, to int) int {
	for b := from / BlockSize; b*BlockSize < to; b++ {
		if x.blocks[b].lowest >= r.Priority {
			continue
		}
		for w := x.Filter(r, b, Span(b, from, to)); w != 0; w &= w - 1 {
			if slot := b*BlockSize + bits.TrailingZeros64(w); x.priority[slot] < r.Priority {
				return slot
			}
		}
	}
	return to
}

// Overlapping yields, in order, the slots in [from, to) whose rules overlap r,
// whatever their priority.
func (x *Index) Overlapping(r *flow.Rule, from, to int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for b := from / BlockSize; b*BlockSize < to; b++ {
			for w := x.Filter(r, b, Span(b, from, to)); w != 0; w &= w - 1 {
				if !yield(b*BlockSize + bits.TrailingZeros64(w)) {
					return
				}
			}
		}
	}
}
