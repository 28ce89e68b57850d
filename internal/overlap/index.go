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

	"tailor/flow"
)

// BlockSize is the number of slots that one word of a plane covers.
const BlockSize = 64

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
	count    int

	columns []column
	planes  []uint64 // every plane, each stride words long; nil below planeThreshold
	stride  int

	probe probe
}

// A block sums up BlockSize slots. Its priorities let a search for higher or
// lower rules skip most of a table that is nearly sorted.
type block struct {
	used            uint64
	lowest, highest uint16
}

// A column holds the planes of one word of a match, as offsets into
// Index.planes by value and bit. Offset 0 means that no rule has needed the
// plane yet.
type column struct {
	key    uint64
	offset [2][64]int32
	made   [2]uint64 // the bits that have a plane, by value
}

// New indexes slots, in which nil is an empty slot. The index keeps the slice:
// call Add after filling a slot and Remove before emptying one. Rules must not
// change while the index is in use.
func New(slots []*flow.Rule) *Index {
	lines := (len(slots) + lineSize - 1) / lineSize
	x := &Index{
		slots:    slots,
		priority: make([]uint16, len(slots)),
		blocks:   make([]block, lines*lineBlocks),
		stride:   (lines | 1) * lineBlocks, // an odd number of lines, so that planes do not share cache sets
	}
	for b := range x.blocks {
		x.blocks[b].lowest = math.MaxUint16
	}
	for slot, r := range slots {
		if r != nil {
			x.Add(slot)
		}
	}
	return x
}

// Add takes note of the rule that is now in slot.
func (x *Index) Add(slot int) {
	p := x.slots[slot].Priority
	x.priority[slot] = p
	b := &x.blocks[slot/BlockSize]
	b.used |= 1 << (slot % BlockSize)
	b.lowest, b.highest = min(b.lowest, p), max(b.highest, p)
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
	lowest, highest := uint16(math.MaxUint16), uint16(0)
	priority := x.priority[slot&^(BlockSize-1):]
	for w := b.used; w != 0; w &= w - 1 {
		p := priority[bits.TrailingZeros64(w)]
		lowest, highest = min(lowest, p), max(highest, p)
	}
	b.lowest, b.highest = lowest, highest
}

func (x *Index) buildPlanes() {
	x.planes = make([]uint64, x.stride) // an empty plane at offset 0
	for b := range x.blocks {
		for w := x.blocks[b].used; w != 0; w &= w - 1 {
			x.flip(b*BlockSize + bits.TrailingZeros64(w))
		}
	}
}

// flip toggles the slot's bit in every plane that its rule belongs to.
func (x *Index) flip(slot int) {
	b, bit := slot/BlockSize, uint64(1)<<(slot%BlockSize)
	for w := range x.slots[slot].Match.Words() {
		c := x.column(w.Key)
		if c == nil {
			x.columns = append(x.columns, column{key: w.Key})
			c = &x.columns[len(x.columns)-1]
		}
		for m := w.Mask; m != 0; m &= m - 1 {
			i := bits.TrailingZeros64(m) & 63
			offset := &c.offset[w.Value>>i&1][i]
			if *offset == 0 {
				*offset = x.newPlane()
				c.made[w.Value>>i&1] |= 1 << i
			}
			x.planes[int(*offset)+b] ^= bit
		}
	}
}

func (x *Index) newPlane() int32 {
	offset := len(x.planes)
	x.planes = append(x.planes, make([]uint64, x.stride)...)
	x.probe.rule = nil // it may contradict the new plane
	return int32(offset)
}

func (x *Index) column(key uint64) *column {
	for i := range x.columns {
		if x.columns[i].key == key {
			return &x.columns[i]
		}
	}
	return nil
}
