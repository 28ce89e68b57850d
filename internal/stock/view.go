package stock

import (
	"iter"
	"math"

	"tailor/flow"
)

// This file shows the slots to a caller that aims its adds at them. A height is
// a priority counted from the end at which the table is free.

// All yields the rules, slot by slot.
func (t *Table) All() iter.Seq[*flow.Rule] {
	return func(yield func(*flow.Rule) bool) {
		for _, e := range t.slots {
			if e.rule != nil && !yield(e.rule) {
				return
			}
		}
	}
}

// Enlarge gives the table one more slot.
func (t *Table) Enlarge() { t.capacity++ }

// End returns the slot after the last entry. All slots from there on are free.
func (t *Table) End() int { return len(t.slots) }

// Range returns the first and the last slot at which an entry can come to lie,
// if its height is within the given ones.
func (t *Table) Range(low, high uint16) (first, last int) {
	first = t.firstBelow(int(high) + 1)
	for t.isHole(first - 1) {
		first--
	}
	if t.profile.Variant.MovesEqual {
		return first, t.firstBelow(int(low) + 1)
	}
	return first, t.firstBelow(int(low))
}

// HolesAround returns the nearest free slots before a slot and from it on. The first is -1 if there is none.
func (t *Table) HolesAround(slot int) (before, after int) {
	for before = min(slot, len(t.slots)) - 1; before >= 0 && !t.isHole(before); {
		before--
	}
	for after = slot; after < len(t.slots) && !t.isHole(after); {
		after++
	}
	return before, after
}

// Neighbours returns the slots and heights of the nearest entries before a slot and from it
// on. Where there is none, the slot is just outside the table and the height is the extreme.
func (t *Table) Neighbours(slot int) (upperSlot, upper, lowerSlot, lower int) {
	upperSlot, lowerSlot = min(slot, len(t.slots))-1, min(slot, len(t.slots))
	for t.isHole(upperSlot) {
		upperSlot--
	}
	for t.isHole(lowerSlot) {
		lowerSlot++
	}
	upper = math.MaxUint16
	if upperSlot >= 0 {
		upper = int(t.slots[upperSlot].height)
	}
	if lowerSlot < len(t.slots) {
		lower = int(t.slots[lowerSlot].height)
	}
	return upperSlot, upper, lowerSlot, lower
}

// Spread lays the entries out evenly over so many slots, which are at least as many.
func (t *Table) Spread(size int) {
	spread, next, n := make([]entry, size), 0, t.Len()
	for _, e := range t.slots {
		if e.rule != nil {
			next++
			spread[next*size/n-1] = e
		}
	}
	if n > 0 {
		t.slots = spread
	}
}
