package stock

import "tailor/profiles"

// This file holds what the four drivers do. They differ in two ways: whether a
// delete leaves a hole, and whether room is made by moving every entry or one
// of each priority. Without holes, the nearest free slot is the end of the table.

// A placing says where an add goes. The entries from slot up to the free one
// move one place toward that. The two are the same if nothing has to move.
type placing struct{ slot, free int }

// A stretch is the slots from start up to end. A new entry is in order in any of them.
type stretch struct{ start, end int }

// Place returns the slot that an add of this priority would get, and how many
// entries it would move. The table must not be full.
func (t *Table) Place(priority uint16) (slot, moved int) {
	p := t.place(priority ^ t.flip)
	return p.slot, t.reported(t.between(p))
}

func (t *Table) place(height uint16) placing {
	equals, lower := t.entries.Span(height)
	if t.slots.holes > 0 {
		equals, lower = t.slots.firstBelow(int(height)+1), t.slots.firstBelow(int(height))
	}
	if t.profile.Variant.MovesEqual {
		lower = equals
	}
	legal := stretch{t.slots.previous(equals, anEntry) + 1, lower}
	if t.profile.Variant == (profiles.Variant{}) {
		switch t.profile.Driver {
		case profiles.Holes:
			return t.placeAsBroadcom(legal)
		case profiles.GroupHoles:
			return t.placeAsTofino(legal)
		}
	}
	return t.placeNearest(legal)
}

// placeNearest takes the variant's hole in the legal stretch, or else moves entries toward the nearest.
func (t *Table) placeNearest(legal stretch) placing {
	hole := t.slots.next(legal.start, aHole)
	if t.profile.Variant.Hole == profiles.LastHole {
		hole = t.slots.previous(legal.end, aHole)
	}
	if legal.has(hole) {
		return placing{hole, hole}
	}
	up, down := t.ways(legal)
	if !t.exists(down) || t.exists(up) && up.distance() < down.distance() {
		return up
	}
	return down
}

// ways returns the two placings in a stretch without a hole: toward the nearest free slot before it, and after.
func (t *Table) ways(legal stretch) (up, down placing) {
	return placing{legal.start - 1, t.slots.previous(legal.start, aHole)}, placing{legal.end, t.slots.next(legal.end, aHole)}
}

func (s stretch) has(slot int) bool    { return s.start <= slot && slot < s.end }
func (p placing) distance() int        { return max(p.slot-p.free, p.free-p.slot) }
func (t *Table) exists(p placing) bool { return p.free >= 0 && p.free < t.capacity }

// sliceSize is how many slots a Broadcom table takes into use at a time. It differs between chips.
const sliceSize = 256

// placeAsBroadcom follows _field_entry_create_id and _field_entry_prio_set in field_common.c of
// OpenBCM 6.5.27. The entry is created in the first free slot of the last slice that has one, and
// stays if it is in order there. Otherwise it goes just before the first entry of a lower
// priority, and others move toward the nearest free slot but that one. A table takes another
// slice only when it is full.
func (t *Table) placeAsBroadcom(legal stretch) placing {
	end := t.slots.length
	size := min((max(end, t.Len()+1)+sliceSize-1)/sliceSize*sliceSize, t.capacity)
	lastFree := size - 1
	if end == size {
		lastFree = t.slots.previous(end, aHole)
	}
	created := t.slots.next(lastFree/sliceSize*sliceSize, aHole)
	isLowest := legal.end == end
	switch {
	case legal.has(created):
		return placing{created, created}
	case isLowest && end < size:
		return placing{end, end}
	}
	up, down := t.ways(stretch{legal.end, legal.end})
	if hasOthers := size-t.Len() > 1; hasOthers && up.free == created {
		up.free = t.slots.previous(created, aHole)
	} else if hasOthers && down.free == created {
		down.free = max(t.slots.next(created+1, aHole), created+1)
	}
	if down.free >= size || up.free >= 0 && up.distance() < down.distance() {
		return up
	}
	return placing{down.slot, min(down.free, end)}
}

// priorityRoom is how many slots Tofino's driver leaves to each priority while it can.
const priorityRoom = 5

// placeAsTofino follows pipe_mgr_tcam_find_free_slot in pipe_mgr_tcam.c of open-p4studio. The search
// for a free slot begins priorityRoom slots after the start of the priority before. With none in
// place, entries move toward the farther free slot, since pipe_mgr_tcam_is_prev_move_better returns
// the inverse of its choice. The model takes all blocks to lie in one stage.
func (t *Table) placeAsTofino(legal stretch) placing {
	open := legal
	if legal.end == t.slots.length {
		open.end = t.capacity
	}
	from := open.start
	if open.start > 0 {
		before := t.slots.at(open.start - 1).height
		if roomy := t.slots.firstBelow(int(before)+1) + priorityRoom; open.has(roomy) {
			from = roomy
		}
	}
	if hole := max(t.slots.next(from, aHole), from); open.has(hole) {
		return placing{hole, hole}
	}
	if hole := t.slots.previous(from, aHole); open.has(hole) {
		return placing{hole, hole}
	}
	up, down := t.ways(legal)
	if !t.exists(down) || t.exists(up) && !up.nearerOnTofino(down) {
		return up
	}
	return down
}

// nearerOnTofino compares two placings by the blocks that they cross, and within a block by their slots.
func (p placing) nearerOnTofino(other placing) bool {
	const blockSize = 512
	blocks := func(p placing) int { return placing{p.slot / blockSize, p.free / blockSize}.distance() }
	if blocks(p) == 0 && blocks(other) == 0 {
		return p.distance() < other.distance()
	}
	return blocks(p) < blocks(other)
}

// between counts the moves of a placing.
func (t *Table) between(p placing) int {
	if p.slot == p.free {
		return 0
	}
	first, last := p.slot, p.free-1
	if p.free < p.slot {
		first, last = p.free+1, p.slot
	}
	if !t.profile.Driver.MovesGroups() {
		passesHole := t.slots.next(first, aHole) <= last // the one in which Broadcom's driver has created the entry
		if passesHole {
			return last - first
		}
		return last - first + 1
	}
	ahead, _ := t.groups.Span(t.slots.at(first).height)
	_, through := t.groups.Span(t.slots.at(last).height)
	return through - ahead
}

// fill carries out a placing.
func (t *Table) fill(p placing, e entry) {
	t.slots.extend(p.free + 1)
	if p.slot == p.free {
		t.slots.set(p.slot, e)
	} else {
		t.slots.remove(p.free)
		t.slots.insert(p.slot, e)
	}
	t.count(e.height, 1)
}

// vacate empties the slot of an entry that is no longer counted. It returns the
// slot that has become free, and the number of entries that move.
func (t *Table) vacate(slot int) (free, moved int) {
	height := t.slots.at(slot).height
	if t.profile.Driver.LeavesHoles() {
		if v := t.profile.Variant; v.Hole != "" && !v.MovesEqual {
			// Such a driver keeps no order within a priority, so the model cannot
			// know which of its slots is freed. It takes the first.
			first := t.slots.firstBelow(int(height) + 1)
			t.slots.set(slot, t.slots.at(first))
			slot = first
		}
		t.slots.set(slot, entry{})
		t.slots.trim()
		return slot, 0
	}
	t.slots.remove(slot)
	if t.profile.Driver.MovesGroups() {
		_, through := t.groups.Span(height)
		return t.slots.length, t.groups.Total() - through
	}
	return t.slots.length, t.slots.length - slot
}
