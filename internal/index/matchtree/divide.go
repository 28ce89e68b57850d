package matchtree

import "math/bits"

const (
	smallestDivided = 12 // entries
	sampleSize      = 24 // entries that a cut is chosen on

	// The cost of dividing a leaf, in entries scanned: to choose the cut, and to move each entry.
	chooseCost, moveCost = 1024, 6
)

func (n *node) worthDividing() bool {
	return len(n.entries) >= smallestDivided && n.scanned > chooseCost+moveCost*len(n.entries)
}

// A cut divides rules into those that want a 0 in one bit, those that want a 1,
// and those that take either. Where no bit tells them apart, it deals them out by
// their numbers, which still lets a search skip the part with the lower scores.
type cut struct {
	word, bit uint8
	byNumber  bool
}

const either = 2 // the side of the rules that do not match on the cut's bit

func (c cut) side(e *entry) int {
	switch {
	case c.byNumber:
		return int(e.number >> c.bit & 1)
	case e.mask[c.word]>>c.bit&1 == 0:
		return either
	}
	return int(e.value[c.word] >> c.bit & 1)
}

// divide gives a leaf children, among which it shares out the memory of its entries.
func (t *Tree) divide(n *node, s *search) {
	n.cut, n.children = chooseCut(n, s), new([3]node)
	rest := n.entries
	for side := range n.children {
		count := 0
		for i := range rest {
			if n.cut.side(&rest[i]) == side {
				rest[count], rest[i] = rest[i], rest[count]
				count++
			}
		}
		child := &n.children[side]
		child.parent = n
		for i := range count {
			child.include(&rest[i])
			child.entries = rest[: i+1 : i+1]
			t.places[rest[i].number] = place{child, int32(i)}
		}
		rest = rest[count:]
	}
	n.entries = nil
}

// chooseCut picks the bit that proves the most pairs of a sample disjoint. It
// prefers the bits that the present search matches on: the searches that spend
// the longest in a leaf are the likeliest to be the one that divides it.
func chooseCut(n *node, s *search) cut {
	var wants [words][64][2]uint8
	sampled := min(len(n.entries), sampleSize)
	for i := range sampled {
		e := &n.entries[i*len(n.entries)/sampled]
		for w := range words {
			for left := e.mask[w] &^ n.shared.mask[w]; left != 0; left &= left - 1 {
				bit := bits.TrailingZeros64(left) & 63
				wants[w][bit][e.value[w]>>bit&1]++
			}
		}
	}
	var best cut
	bestMerit := 0
	for w := range words {
		for bit, count := range &wants[w] {
			zeros, ones := int(count[0]), int(count[1])
			// Parting the rules that match on a bit from those that do not is worth a little too.
			merit := 8*zeros*ones + (zeros+ones)*(sampled-zeros-ones)
			if s.mask[w]>>bit&1 != 0 {
				merit *= 4
			}
			if merit > bestMerit {
				best, bestMerit = cut{word: uint8(w), bit: uint8(bit)}, merit
			}
		}
	}
	if bestMerit == 0 {
		return cutByNumber(n.entries)
	}
	return best
}

// cutByNumber takes the highest bit in which the entries' numbers differ.
func cutByNumber(entries []entry) cut {
	var differing int32
	for i := range entries {
		differing |= entries[i].number ^ entries[0].number
	}
	return cut{bit: uint8(bits.Len32(uint32(differing)) - 1), byNumber: true}
}
