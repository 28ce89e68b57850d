package tcam

// A jump is a slot and its reach: how far toward a hole its rule can move.
type jump struct{ slot, reach int }

// reach returns how far toward target the rule in slot can go: to the first
// rule on the way that it must not pass, or else to target.
func (t *table) reach(slot, target int) int {
	if target > slot {
		return t.succ(t.rules[slot], slot+1, target)
	}
	return t.pred(t.rules[slot], target+1, slot)
}

// usefulJumps lists the slots between end and the hole that a shortest chain can need,
// starting from end. The last of them reaches the hole.
//
// The papers visit every slot. But a rule that gets no further than one before it
// shortens no chain, and loses every tie to that one, so leaving it out changes no choice.
func (t *table) usefulJumps(end, hole int, dir direction) []jump {
	var jumps []jump
	step, lastReach := int(dir), t.lastReaches(dir)
	furthest := end
	for slot := end + step; slot != hole && furthest != hole; slot += step {
		// One rule that stops this one in time is proof enough, and spares the search for the first.
		stopsAt := func(wall int) bool {
			inTime := (wall-slot)*step > 0 && (furthest-wall)*step >= 0
			return inTime && holdsBack(t.rules[wall], t.rules[slot], dir)
		}
		if stopsAt(int(lastReach[slot])) || stopsAt(furthest) {
			continue
		}
		reach := t.reach(slot, hole)
		lastReach[slot] = int32(reach)
		if (reach-furthest)*step > 0 {
			jumps, furthest = append(jumps, jump{slot, reach}), reach
		}
	}
	return jumps
}

// lastReaches returns the reach that each slot had when it was last searched for.
// Rules have moved since, so these are only guesses.
func (t *table) lastReaches(dir direction) []int32 {
	reaches := &t.reachedDown
	if dir == upward {
		reaches = &t.reachedUp
	}
	if len(*reaches) != t.size() {
		*reaches = make([]int32, t.size())
	}
	return *reaches
}
