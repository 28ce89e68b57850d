package bba

import (
	"cmp"
	"encoding/binary"
	"slices"

	"tailor/flow"
)

// maxSets is how many sets of rules Optimum examines before it gives up.
const maxSets = 20_000

// Optimum returns what Search does, but is fast on tables of the paper's size: it
// branches on which rules are written, not on what each slot holds.
//
// Given the rules that may move, each has a window of slots between the rules that
// stay. They fit unless some stretch of slots contains more windows than room (Hall's
// condition). Then some rule must leave that stretch, and each choice is a branch.
// Sets are examined smallest first, so the first that fits is optimal.
//
// The caller knows of an update that takes known writes; only better ones are sought.
// If the search grows too large, exact is false and writes is a lower bound.
func Optimum(slots []*flow.Rule, add *flow.Rule, known int) (writes int, exact bool) {
	g := newGraph(slots, add)
	s := setSearch{
		graph:   g,
		moving:  make([]bool, len(g.rules)),
		windows: make([]window, len(g.rules)),
		seen:    map[string]bool{},
		bySize:  make([][][]int, max(known, 2)),
	}
	s.bySize[1] = [][]int{{g.added}}
	examined := 0
	for size := 1; size < known; size++ {
		for _, set := range s.bySize[size] {
			if s.fits(set) {
				return size, true
			}
			if examined++; examined == maxSets {
				return size, false
			}
		}
	}
	return known, true
}

// A window is the slots strictly between two.
type window struct{ above, below int }

func (w window) within(o window) bool { return w.above >= o.above && w.below <= o.below }

type setSearch struct {
	*graph
	moving  []bool   // by rule: in the set being examined
	windows []window // by moving rule
	seen    map[string]bool
	bySize  [][][]int // the sets to examine
}

// fits reports whether moving only the rules in set is enough. If not, it queues larger
// sets, one of which is part of any solution that contains this one.
func (s *setSearch) fits(set []int) bool {
	for _, r := range set {
		s.moving[r] = true
	}
	defer func() {
		for _, r := range set {
			s.moving[r] = false
		}
	}()
	s.findWindows(set)
	crowded, found := s.narrowestCrowded(set)
	if !found {
		return true
	}
	if crowded.above > crowded.below { // a reorder: one of the two bounds must move
		s.queue(append(slices.Clone(set), s.at[crowded.above]))
		s.queue(append(slices.Clone(set), s.at[crowded.below]))
		return false
	}
	for _, r := range set {
		if s.windows[r].within(crowded) {
			s.queueExits(set, r, crowded)
		}
	}
	for _, r := range s.at[crowded.above+1 : crowded.below] {
		if r != free && !s.moving[r] {
			s.queueExits(set, r, crowded)
		}
	}
	return false
}

// findWindows bounds each moving rule by the rules that stay, directly or through
// other moving rules. set is in descending order of priority.
func (s *setSearch) findWindows(set []int) {
	for _, r := range set {
		above := -1
		for _, a := range s.neighbours(r, up) {
			if s.moving[a] {
				above = max(above, s.windows[a].above)
			} else {
				above = max(above, s.slot[a])
			}
		}
		s.windows[r].above = above
	}
	for _, r := range slices.Backward(set) {
		below := len(s.at)
		for _, d := range s.neighbours(r, down) {
			if s.moving[d] {
				below = min(below, s.windows[d].below)
			} else {
				below = min(below, s.slot[d])
			}
		}
		s.windows[r].below = below
	}
}

// narrowestCrowded finds the stretch with the fewest branches among those that
// contain more windows than room.
func (s *setSearch) narrowestCrowded(set []int) (best window, found bool) {
	for _, r := range set {
		if w := s.windows[r]; w.above > w.below {
			return w, true
		}
	}
	for _, first := range set {
		for _, last := range set {
			w := window{s.windows[first].above, s.windows[last].below}
			if w.above < w.below && (!found || w.below-w.above < best.below-best.above) && s.crowded(set, w) {
				best, found = w, true
			}
		}
	}
	return best, found
}

func (s *setSearch) crowded(set []int, w window) bool {
	need := 0
	for _, r := range set {
		if s.windows[r].within(w) {
			need++
		}
	}
	for slot := w.above + 1; slot < w.below && need > 0; slot++ {
		if r := s.at[slot]; r == free || s.moving[r] {
			need--
		}
	}
	return need > 0
}

// queueExits queues what it takes for r to leave w at either end.
func (s *setSearch) queueExits(set []int, r int, w window) {
	if w.above >= 0 {
		s.queue(s.withExit(set, r, up, func(slot int) bool { return slot >= w.above }))
	}
	if w.below < len(s.at) {
		s.queue(s.withExit(set, r, down, func(slot int) bool { return slot <= w.below }))
	}
}

// withExit returns set with r and every rule that r pushes ahead of itself, or nil if
// that is too many.
func (s *setSearch) withExit(set []int, r int, d direction, inTheWay func(slot int) bool) []int {
	grown, pushed := slices.Clone(set), []int{r}
	for i := 0; i < len(pushed); i++ {
		if !s.moving[pushed[i]] {
			if grown = append(grown, pushed[i]); len(grown) >= len(s.bySize) {
				return nil
			}
		}
		for _, n := range s.neighbours(pushed[i], d) {
			if (s.moving[n] || inTheWay(s.slot[n])) && !slices.Contains(pushed, n) {
				pushed = append(pushed, n)
			}
		}
	}
	return grown
}

func (s *setSearch) queue(set []int) {
	if set == nil || len(set) >= len(s.bySize) || len(s.bySize[len(set)]) == maxSets {
		return // a full queue is never exhausted: the search gives up first
	}
	slices.SortFunc(set, func(a, b int) int {
		return cmp.Or(cmp.Compare(s.rules[b].Priority, s.rules[a].Priority), a-b)
	})
	var key []byte
	for _, r := range set {
		key = binary.AppendUvarint(key, uint64(r))
	}
	if !s.seen[string(key)] {
		s.seen[string(key)] = true
		s.bySize[len(set)] = append(s.bySize[len(set)], set)
	}
}
