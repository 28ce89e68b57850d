package stock

import (
	"cmp"
	"iter"
	"math"

	"tailor/flow"
)

// This file shows the slots to a caller that aims its adds at them. A height is
// a priority counted from the end at which the table is free.

// All yields the rules, slot by slot.
func (t *Table) All() iter.Seq[*flow.Rule] {
	return func(yield func(*flow.Rule) bool) {
		for _, e := range t.slots.from(0) {
			if e.rule != nil && !yield(e.rule) {
				return
			}
		}
	}
}

// Capacity returns the number of slots.
func (t *Table) Capacity() int { return t.capacity }

// Resize gives the table another capacity, which is no less than [Table.End]. 0 means no limit.
func (t *Table) Resize(capacity int) { t.capacity = cmp.Or(capacity, math.MaxInt) }

// Grows reports whether an add of this priority would take a slot from [Table.End] on into use.
func (t *Table) Grows(priority uint16) bool { return t.place(priority^t.flip).free >= t.End() }

// End returns the slot after the last entry. All slots from there on are free.
func (t *Table) End() int { return t.slots.length }

// Range returns the first and the last slot at which an entry can come to lie,
// if its height is within the given ones.
func (t *Table) Range(low, high uint16) (first, last int) {
	first = t.slots.previous(t.slots.firstBelow(int(high)+1), anEntry) + 1
	if t.profile.Variant.MovesEqual {
		return first, t.slots.firstBelow(int(low) + 1)
	}
	return first, t.slots.firstBelow(int(low))
}

// HolesAround returns the nearest free slots before a slot and from it on. The first is -1 if there is none.
func (t *Table) HolesAround(slot int) (before, after int) {
	return t.slots.previous(slot, aHole), max(t.slots.next(slot, aHole), slot)
}

// Neighbours returns the slots and heights of the nearest entries before a slot and from it
// on. Where there is none, the slot is just outside the table and the height is the extreme.
func (t *Table) Neighbours(slot int) (upperSlot, upper, lowerSlot, lower int) {
	upperSlot, lowerSlot = t.slots.previous(slot, anEntry), t.slots.next(slot, anEntry)
	upper = math.MaxUint16
	if upperSlot >= 0 {
		upper = int(t.slots.at(upperSlot).height)
	}
	lower = int(t.slots.at(lowerSlot).height)
	return upperSlot, upper, lowerSlot, lower
}

// At returns the rule in a slot, or nil.
func (t *Table) At(slot int) *flow.Rule { return t.slots.at(slot).rule }

// Put notes that the switch holds a rule in a slot at which it is in order. On a driver
// with holes that slot must be free. On the others the later entries make way.
func (t *Table) Put(slot int, r *flow.Rule) {
	p := placing{slot, slot}
	if !t.profile.Driver.LeavesHoles() {
		p.free = t.slots.length
	}
	t.fill(p, t.entry(r))
}
