package tcam

import "tailor/flow"

// sorted is what vendors' drivers do. The table stays sorted by priority, with free
// slots wherever deletes leave them. Rules of one priority need no order among
// themselves, so a free slot crosses a whole priority in one move.
type sorted struct{ *table }

func newSorted(t *table) placement { return sorted{t} }

func (s sorted) add(r *flow.Rule) {
	lo, hi := s.band(r.Priority)
	slot := s.holeNear((lo+hi)/2, lo, hi)
	if slot < 0 {
		above, below := s.holeAbove(lo), s.holeBelow(hi)
		if above < 0 || below < s.size() && below-hi <= lo-above {
			slot = s.carry(below, hi, -1)
		} else {
			slot = s.carry(above, lo, +1)
		}
	}
	s.put(slot, r)
}

// carry brings a hole to target, across slots that are all in use. Each priority on
// the way gives its farthest rule to the hole.
func (s sorted) carry(hole, target, step int) int {
	for slot := hole + step; hole != target; slot += step {
		if slot == target || s.rules[slot+step].Priority != s.rules[slot].Priority {
			s.move(slot, hole)
			hole = slot
		}
	}
	return target
}
