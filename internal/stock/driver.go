package stock

import (
	"slices"

	"tailor/profiles"
)

// This file holds what the four drivers do. They differ in two ways: whether a
// delete leaves a hole, and whether room is made by moving every entry or one
// of each priority. Without holes, the nearest free slot is the end of the table.

// Place returns the slot that an add of this priority would get, and how many
// entries it would move. The table must not be full.
func (t *Table) Place(priority uint16) (slot, moved int) {
	slot, free := t.place(priority ^ t.flip)
	return slot, t.reported(t.between(slot, free))
}

// place returns the slot for a new entry, and the free slot that the entries
// in its way move toward. The two are the same if nothing has to move.
func (t *Table) place(height uint16) (slot, free int) {
	// The entry may take any free slot from start up to end.
	start, end := t.firstBelow(int(height)+1), t.firstBelow(int(height))
	if t.profile.Variant.MovesEqual {
		end = start
	}
	if t.Len() == len(t.slots) {
		return end, len(t.slots)
	}
	for start > 0 && t.isHole(start-1) {
		start--
	}
	if hole, ok := t.holeIn(start, end); ok {
		return hole, hole
	}
	for distance := 0; ; distance++ {
		if after := end + distance; t.isHole(after) || t.isFreeEnd(after) {
			return end, after
		}
		if before := start - 1 - distance; t.isHole(before) {
			return start - 1, before
		}
	}
}

func (t *Table) isHole(slot int) bool {
	return slot >= 0 && slot < len(t.slots) && t.slots[slot].rule == nil
}

func (t *Table) isFreeEnd(slot int) bool { return slot == len(t.slots) && slot < t.capacity }

// holeIn returns the hole that the driver prefers from start up to end.
func (t *Table) holeIn(start, end int) (slot int, ok bool) {
	slot, step := start, 1
	if t.profile.Variant.Hole == profiles.LastHole {
		slot, step = end-1, -1
	}
	for ; slot >= start && slot < end; slot += step {
		if t.slots[slot].rule == nil {
			return slot, true
		}
	}
	return 0, false
}

// firstBelow returns the slot of the first entry that is lower than height, or
// len(t.slots) if there is none.
func (t *Table) firstBelow(height int) int {
	found := len(t.slots)
	for low, high := 0, found; low < high; {
		middle := (low + high) / 2
		probe := middle
		for probe < high && t.slots[probe].rule == nil {
			probe++
		}
		switch {
		case probe == high:
			high = middle
		case int(t.slots[probe].height) < height:
			found, high = probe, middle
		default:
			low = probe + 1
		}
	}
	return found
}

// between counts the moves that it takes to carry a free slot to another.
func (t *Table) between(slot, free int) int {
	first, last := slot, free-1
	if free < slot {
		first, last = free+1, slot
	}
	if first > last || !t.profile.Driver.MovesGroups() {
		return last - first + 1
	}
	ahead, _ := t.groups.Span(t.slots[first].height)
	_, through := t.groups.Span(t.slots[last].height)
	return through - ahead
}

// open frees a slot by moving entries toward a free one. No hole lies between them.
func (t *Table) open(slot, free int) {
	if free == len(t.slots) {
		t.slots = append(t.slots, entry{})
	}
	if slot < free {
		copy(t.slots[slot+1:free+1], t.slots[slot:free])
	} else {
		copy(t.slots[free:slot], t.slots[free+1:slot+1])
	}
}

// vacate empties the slot of an entry that is no longer counted, and returns
// the number of entries that move.
func (t *Table) vacate(slot int) (moved int) {
	height := t.slots[slot].height
	if t.profile.Driver.LeavesHoles() {
		if !t.profile.Variant.MovesEqual {
			// This driver keeps no order within a priority, so the model cannot
			// know which of its slots is freed. It takes the first.
			first := t.firstBelow(int(height) + 1)
			t.slots[slot], slot = t.slots[first], first
		}
		t.slots[slot] = entry{}
		for t.isHole(len(t.slots) - 1) {
			t.slots = t.slots[:len(t.slots)-1]
		}
		return 0
	}
	t.slots = slices.Delete(t.slots, slot, slot+1)
	if t.profile.Driver.MovesGroups() {
		_, through := t.groups.Span(height)
		return t.groups.Total() - through
	}
	return len(t.slots) - slot
}
