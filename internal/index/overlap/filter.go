package overlap

import (
	"math/bits"

	"tailor/flow"
)

// A probe lists the planes that contradict the rule last searched for. Most
// blocks are ruled out by the first few, so the list is made in stages.
type probe struct {
	rule   *flow.Rule
	stage  int   // the stages listed
	planes []int // padded with the empty plane to a multiple of round
}

// round is the number of planes applied between two looks at the survivors.
const round = 8

// stages deal out the bits of a word in stripes, so that every round draws on
// all of its fields. Neighbouring bits tend to rule out the same slots.
var stages = [...][2]uint64{{0x8080808080808080, 0x0808080808080808}, {0x2222222222222222, 0x5555555555555555}}

func (x *Index) aim(r *flow.Rule) {
	if x.probe.rule != r {
		x.probe = probe{rule: r, planes: x.probe.planes[:0]}
	}
}

// lists reports whether the probe has an i'th plane, and lists it if need be.
func (x *Index) lists(i int) bool { return i < len(x.probe.planes) || x.extend() }

// extend lists further stages of the probe, and reports whether it has grown.
func (x *Index) extend() bool {
	p := &x.probe
	listed := len(p.planes)
	for ; p.stage < len(stages) && len(p.planes) == listed; p.stage++ {
		for _, stripe := range stages[p.stage] {
			p.planes = x.appendPlanes(p.planes, &p.rule.Match, stripe)
		}
	}
	for len(p.planes)%round != 0 {
		p.planes = append(p.planes, 0)
	}
	return len(p.planes) > listed
}

// appendPlanes appends the planes that contradict m in one stripe of its words.
func (x *Index) appendPlanes(planes []int, m *flow.Match, stripe uint64) []int {
	for w := range m.Words() {
		c := x.column(w.Key)
		if c == nil {
			continue
		}
		for left := w.Mask & stripe & (w.Value&c.made[0] | ^w.Value&c.made[1]); left != 0; left &= left - 1 {
			i := bits.TrailingZeros64(left) & 63
			planes = append(planes, c.offset[^w.Value>>i&1][i])
		}
	}
	return planes
}

// Filter returns those of the slots among, in block b, whose rules overlap r.
// Bit i stands for slot b*BlockSize+i.
func (x *Index) Filter(r *flow.Rule, b int, among uint64) uint64 {
	among &= x.blocks[b].used
	if x.planes == nil {
		return x.test(r, b, among)
	}
	x.aim(r)
	l, j := x.planes[b/lineBlocks:], uint(b)%lineBlocks
	for i := 0; among != 0 && x.lists(i); i += round {
		p := (*[round]int)(x.probe.planes[i:])
		among &^= l[p[0]][j] | l[p[1]][j] | l[p[2]][j] | l[p[3]][j] | l[p[4]][j] | l[p[5]][j] | l[p[6]][j] | l[p[7]][j]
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
