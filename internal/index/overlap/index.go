// Package overlap finds the rules in an array of slots that overlap a given
// rule, without visiting them one by one and without storing the rule graph.
//
// The index is bit-sliced. For each header bit and each of its two values it
// keeps a plane: one bit per slot, set where the slot's rule requires that
// value. A rule overlaps no slot in a plane that contradicts it, so one word
// of one plane rules out up to 64 slots, and the nearest overlap is the first
// bit that survives.
package overlap

import (
	"math"
	"math/bits"
	"slices"

	"tailor/flow"
)

// BlockSize is the number of slots that one word of a plane covers.
const BlockSize = 64

// A line is the words of one plane that share a cache line. Searches take a
// line of blocks at a time.
type line [lineBlocks]uint64

const (
	lineBlocks = 8
	lineSize   = lineBlocks * BlockSize
)

// planeThreshold is the number of rules from which planes are kept. Below it
// testing each rule is as fast, and a small table costs next to no memory. The
// same goes for a large table with less than one rule to a block.
const planeThreshold = 96

// An Index covers a slice of slots that its owner fills and empties. It is not
// safe for concurrent use, not even by readers.
type Index struct {
	slots    []*flow.Rule
	priority []uint16 // by slot; spares a search the visit to the rule
	blocks   []block
	lines    []band // the priorities in each line of blocks
	count    int

	columns []column
	planes  []line // every plane, each stride lines long; nil below planeThreshold
	stride  int
	spare   []line // memory for the planes, from before a Reset

	probe probe
}

// A block sums up BlockSize slots. Its priorities let a search for higher or
// lower rules skip most of a table that is nearly sorted.
type block struct {
	used uint64
	band
}

// A band is a range of priorities.
type band struct{ lowest, highest uint16 }

var emptyBand = band{math.MaxUint16, 0}

func (b band) union(o band) band { return band{min(b.lowest, o.lowest), max(b.highest, o.highest)} }

// A column holds the planes of one word of a match, as offsets into
// Index.planes by value and bit. Offset 0 means that no rule has needed the
// plane yet.
type column struct {
	key    uint64
	offset [2][64]int
	made   [2]uint64 // the bits that have a plane, by value
}

// New indexes slots, in which nil is an empty slot. The index keeps the slice:
// call Add after filling a slot and Remove before emptying one. Rules must not
// change while the index is in use.
func New(slots []*flow.Rule) *Index {
	x := new(Index)
	x.Reset(slots)
	return x
}

// Reset makes x what New would return, in the memory that it already has.
func (x *Index) Reset(slots []*flow.Rule) {
	lines := (len(slots) + lineSize - 1) / lineSize
	stride := lines
	if lines > 2 {
		stride |= 1 // an odd number of lines, so that planes do not share cache sets
	}
	if x.planes != nil {
		x.spare = x.planes[:0]
	}
	*x = Index{
		spare:    x.spare,
		columns:  x.columns[:0],
		slots:    slots,
		priority: make([]uint16, len(slots)),
		blocks:   slices.Repeat([]block{{band: emptyBand}}, lines*lineBlocks),
		lines:    slices.Repeat([]band{emptyBand}, lines),
		stride:   stride,
	}
	for slot, r := range slots {
		if r != nil {
			x.Add(slot)
		}
	}
}

// Add takes note of the rule that is now in slot.
func (x *Index) Add(slot int) {
	p := x.slots[slot].Priority
	x.priority[slot] = p
	b := &x.blocks[slot/BlockSize]
	b.used |= 1 << (slot % BlockSize)
	b.band = b.union(band{p, p})
	x.lines[slot/lineSize] = x.lines[slot/lineSize].union(b.band)
	x.count++
	switch {
	case x.planes != nil:
		x.flip(slot)
	case x.count >= max(planeThreshold, len(x.slots)/BlockSize):
		x.buildPlanes()
	}
}

// Remove forgets the rule that is still in slot.
func (x *Index) Remove(slot int) {
	if x.planes != nil {
		x.flip(slot)
	}
	x.count--
	b := &x.blocks[slot/BlockSize]
	b.used &^= 1 << (slot % BlockSize)
	if p := x.priority[slot]; p != b.lowest && p != b.highest {
		return
	}
	left, priority := emptyBand, x.priority[slot&^(BlockSize-1):]
	for w := b.used; w != 0; w &= w - 1 {
		p := priority[bits.TrailingZeros64(w)]
		left = left.union(band{p, p})
	}
	b.band = left
	l := slot / lineSize
	for _, other := range x.blocks[l*lineBlocks:][:lineBlocks] {
		left = left.union(other.band)
	}
	x.lines[l] = left
}

func (x *Index) buildPlanes() {
	x.planes, x.spare = append(x.spare, make([]line, x.stride)...), nil // an empty plane at offset 0
	for b := range x.blocks {
		for w := x.blocks[b].used; w != 0; w &= w - 1 {
			x.flip(b*BlockSize + bits.TrailingZeros64(w))
		}
	}
}

// flip toggles the slot's bit in every plane that its rule belongs to.
func (x *Index) flip(slot int) {
	l, b, bit := slot/lineSize, uint(slot)/BlockSize%lineBlocks, uint64(1)<<(slot%BlockSize)
	for w := range x.slots[slot].Match.Words() {
		c := x.column(w.Key)
		if c == nil {
			x.columns = append(x.columns, column{key: w.Key})
			c = &x.columns[len(x.columns)-1]
		}
		for value, required := range [2]uint64{w.Mask &^ w.Value, w.Mask & w.Value} {
			offsets := &c.offset[value]
			for m := required &^ c.made[value]; m != 0; m &= m - 1 {
				offsets[bits.TrailingZeros64(m)] = x.newPlane()
			}
			c.made[value] |= required
			lines := x.planes[l:]
			for m := required; m != 0; m &= m - 1 {
				lines[offsets[bits.TrailingZeros64(m)&63]][b] ^= bit
			}
		}
	}
}

func (x *Index) newPlane() int {
	offset := len(x.planes)
	if offset+x.stride > cap(x.planes) {
		// Grow by a count of planes, so that memory stays in proportion to the slots.
		room := max(64, offset/x.stride/4)
		x.planes = append(make([]line, 0, offset+room*x.stride), x.planes...)
	}
	x.planes = x.planes[:offset+x.stride]
	clear(x.planes[offset:])
	x.probe.rule = nil // it may contradict the new plane
	return offset
}

func (x *Index) column(key uint64) *column {
	for i := range x.columns {
		if x.columns[i].key == key {
			return &x.columns[i]
		}
	}
	return nil
}
