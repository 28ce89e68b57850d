package tcam

import "tailor/flow"

// sorted is what vendors' drivers do. The table stays sorted by priority, with free
// slots wherever deletes leave them. Rules of one priority need no order among
// themselves, so a free slot crosses a whole priority in one move. Of the holes above
// and below, the nearer is the one that takes fewer moves.
type sorted struct {
	sortedTable
	up, down []int // scratch space
}

func newSorted(t *table) placement { return &sorted{sortedTable: sortedTable{t}} }

func (s *sorted) add(r *flow.Rule) {
	lo, hi := s.band(r.Priority)
	slot := s.holeNear((lo+hi)/2, lo, hi)
	if slot < 0 {
		s.up = s.chain(s.up[:0], lo, s.holeAbove(lo), -1)
		s.down = s.chain(s.down[:0], hi, s.holeBelow(hi), +1)
		chain := shorterChain(s.down, s.up)
		s.shift(chain)
		slot = chain[0]
	}
	s.put(slot, r)
}

// chain appends the first slot of each priority on the way from start to a hole, and
// then the hole. It appends nothing if the hole is none.
func (s *sorted) chain(chain []int, start, hole, step int) []int {
	if hole < 0 || hole == s.size() {
		return chain
	}
	previous := -1
	for slot := start; slot != hole; slot += step {
		priority := int(s.rules[slot].Priority)
		if priority != previous {
			chain = append(chain, slot)
		}
		previous = priority
	}
	return append(chain, hole)
}
