package numbering

import (
	"math"
	"math/bits"
	"slices"
	"sort"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// An index finds the priorities that bound a rule's on the switch: those of the
// nearest rules that overlap it and must lie below and above it.
//
// It keeps the entries in slots, roughly by falling priority on the switch, and knows
// the range of those in each block. A search so meets the bound early, and passes
// over the blocks that cannot improve on it. The order only makes it faster.
type index struct {
	overlaps overlap.Index
	rules    []*flow.Rule // by slot, as the overlap index needs them
	entries  []*Entry
	held     []uint16 // their priorities on the switch, which spares a search the visit to the entry
	blocks   []block
	live     int
	opened   int // the later blocks have no pivot yet
	// astray counts the entries that have not fitted their own block since the slots were dealt out.
	astray int
}

type block struct {
	used uint64
	// pivot is the highest priority that it was dealt. Its entries lie from lowest to highest.
	pivot, lowest, highest uint16
}

const (
	blockSize = overlap.BlockSize
	dealt     = blockSize * 3 / 4 // entries to a block, which leaves room for more
)

func (x *index) add(e *Entry) {
	if crowded := x.live >= len(x.entries)*7/8; crowded || x.astray > x.live/4+blockSize {
		x.deal()
	}
	x.live++
	x.put(e, x.blockFor(e.Priority()))
}

// blockFor returns the block with room that is nearest to where a priority belongs.
func (x *index) blockFor(priority uint16) int {
	first := max(sort.Search(len(x.blocks), func(b int) bool { return x.blocks[b].pivot <= priority })-1, 0)
	last := max(sort.Search(len(x.blocks), func(b int) bool { return x.blocks[b].pivot < priority })-1, first)
	hasRoom := func(b int) bool { return b >= 0 && b < len(x.blocks) && x.blocks[b].used != math.MaxUint64 }
	for b := last; b >= first; b-- {
		if hasRoom(b) {
			return b
		}
	}
	// A load from the highest priority down goes on in the blocks that were dealt nothing.
	const near = 8
	if next := x.opened; hasRoom(next) && next-last <= near {
		x.blocks[next].pivot = min(priority, x.blocks[max(next-1, 0)].pivot)
		x.opened++
		return next
	}
	x.astray++
	for distance := 1; ; distance++ {
		if hasRoom(last + distance) {
			return last + distance
		}
		if hasRoom(first - distance) {
			return first - distance
		}
	}
}

func (x *index) put(e *Entry, b int) {
	block, priority := &x.blocks[b], e.Priority()
	if block.used == 0 {
		block.lowest, block.highest = priority, priority
	}
	free := bits.TrailingZeros64(^block.used)
	block.used |= 1 << free
	block.lowest, block.highest = min(block.lowest, priority), max(block.highest, priority)
	e.cell = b*blockSize + free
	x.entries[e.cell], x.rules[e.cell], x.held[e.cell] = e, e.Rule, priority
	x.overlaps.Add(e.cell)
}

// deal lays the entries out afresh.
func (x *index) deal() {
	all := slices.DeleteFunc(x.entries, func(e *Entry) bool { return e == nil })
	slices.SortStableFunc(all, func(a, b *Entry) int { return int(b.Priority()) - int(a.Priority()) })
	x.opened = len(all)/dealt + 1
	blocks := x.opened + x.opened/4 + 1
	x.entries, x.rules, x.blocks = make([]*Entry, blocks*blockSize), make([]*flow.Rule, blocks*blockSize), make([]block, blocks)
	x.held = make([]uint16, len(x.entries))
	x.overlaps.Reset(x.rules)
	for i, e := range all {
		if i%dealt == 0 {
			x.blocks[i/dealt].pivot = e.Priority()
		}
		x.put(e, i/dealt)
	}
	x.astray = 0
}

func (x *index) remove(e *Entry) {
	if e.cell < 0 {
		return
	}
	x.overlaps.Remove(e.cell)
	x.blocks[e.cell/blockSize].used &^= 1 << (e.cell % blockSize)
	x.entries[e.cell], x.rules[e.cell], e.cell = nil, nil, -1
	x.live--
}

// follow takes account of an entry that has moved.
func (x *index) follow(e *Entry) {
	if e.cell >= 0 {
		x.remove(e)
		x.add(e)
	}
}

// reach returns the blocks from the first to the last that may have a priority within the given ones.
func (x *index) reach(lowest, highest int) (first, end int) {
	reaches := func(b block) bool { return b.used != 0 && int(b.highest) >= lowest && int(b.lowest) <= highest }
	for first < len(x.blocks) && !reaches(x.blocks[first]) {
		first++
	}
	for end = len(x.blocks); end > first && !reaches(x.blocks[end-1]); {
		end--
	}
	return first, end
}

const wholeBlock = math.MaxUint64

// floor returns the highest priority on the switch among the lower rules that overlap r, but at least the given one.
func (x *index) floor(r *flow.Rule, floor uint16) uint16 {
	first, end := x.reach(int(floor)+1, math.MaxUint16)
	for b := x.overlaps.FirstLower(r, first*blockSize, end*blockSize) / blockSize; b < end; b++ {
		if x.blocks[b].highest <= floor {
			continue
		}
		for found := x.overlaps.Lower(r, b, wholeBlock); found != 0 && floor < x.blocks[b].highest; found &= found - 1 {
			floor = max(floor, x.held[b*blockSize+bits.TrailingZeros64(found)])
		}
	}
	return floor
}

// ceiling returns the lowest priority on the switch among the higher rules that overlap r, but at most the given one.
func (x *index) ceiling(r *flow.Rule, ceiling uint16) uint16 {
	first, end := x.reach(0, int(ceiling)-1)
	for b := (x.overlaps.LastHigher(r, first*blockSize, end*blockSize)+blockSize)/blockSize - 1; b >= first; b-- {
		if x.blocks[b].lowest >= ceiling {
			continue
		}
		for found := x.overlaps.Higher(r, b, wholeBlock); found != 0 && ceiling > x.blocks[b].lowest; found &= found - 1 {
			ceiling = min(ceiling, x.held[b*blockSize+bits.TrailingZeros64(found)])
		}
	}
	return ceiling
}

// A filter is [overlap.Index.Filter], or its like for higher or lower rules.
type filter func(x *overlap.Index, r *flow.Rule, block int, among uint64) uint64

// find returns the entries that pass a filter for r, and whose priorities on the switch lie from lowest to highest.
func (x *index) find(f filter, r *flow.Rule, lowest, highest uint16) (found []*Entry) {
	for b, block := range x.blocks {
		if block.used == 0 || block.highest < lowest || block.lowest > highest {
			continue
		}
		for slots := f(&x.overlaps, r, b, wholeBlock); slots != 0; slots &= slots - 1 {
			if slot := b*blockSize + bits.TrailingZeros64(slots); x.held[slot] >= lowest && x.held[slot] <= highest {
				found = append(found, x.entries[slot])
			}
		}
	}
	return found
}

// priorities returns the lowest and the highest priority of a span that is not empty.
func (t *Table) priorities(s span) (lowest, highest uint16) {
	a, b := uint16(max(s.low, 0))^t.flip, uint16(min(s.high, math.MaxUint16))^t.flip
	return min(a, b), max(a, b)
}

// allowed returns the heights at which r is in order with every rule that it overlaps.
func (t *Table) allowed(r *flow.Rule) span { return t.allowedWithin(r, t.usable) }

// allowedNearFloor is like allowed, but may leave out the heights beyond so many levels, and so need not search those.
func (t *Table) allowedNearFloor(r *flow.Rule, levels int) span {
	near := span{t.floor(r, t.usable.low), t.usable.high}
	if above := t.levels.within(near); len(above) > levels {
		near.high = above[levels].height
	}
	return span{near.low, t.ceiling(r, near.high)}
}

// admits reports whether r, at a height, would be in order with every rule that it overlaps.
func (t *Table) admits(r *flow.Rule, height int) bool {
	if Pinned(r.Priority) || Pinned(uint16(height)) {
		return height == t.rank(r)
	}
	return !t.allowedWithin(r, span{height, height}).empty()
}

// allowedWithin is faster the narrower the span that it looks at, if the table is nearly in the controller's order.
func (t *Table) allowedWithin(r *flow.Rule, s span) span {
	if s.empty() {
		return s
	}
	return span{t.floor(r, s.low), t.ceiling(r, s.high)}
}

// floor returns the least height, from the given one up, at which r is above all that it must be above.
func (t *Table) floor(r *flow.Rule, least int) int {
	if t.flip == 0 {
		return int(t.index.floor(r, uint16(least-1))) + 1
	}
	return int(^t.index.ceiling(r, ^uint16(least-1))) + 1
}

// ceiling returns the greatest height, from the given one down, at which r is beneath all that it must be beneath.
func (t *Table) ceiling(r *flow.Rule, most int) int {
	if t.flip == 0 {
		return int(t.index.ceiling(r, uint16(most+1))) - 1
	}
	return int(^t.index.floor(r, ^uint16(most+1))) - 1
}

// overlapping returns the entries within a span of heights that pass a filter for r.
func (t *Table) overlapping(f filter, r *flow.Rule, within span) []*Entry {
	if within.empty() {
		return nil
	}
	least, most := t.priorities(within)
	return t.index.find(f, r, least, most)
}
