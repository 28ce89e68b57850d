package bba

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"tailor/flow"
)

// maxEffort bounds the work of Optimum, in steps over a rule or a slot.
const maxEffort = 5_000_000

// Optimum returns what Search does, but is fast on tables of the paper's size: it
// branches on which rules are written, not on what each slot holds.
//
// Given the rules that may move, each has a window of slots between the rules that
// stay. They fit unless some stretch of slots contains more windows than room (Hall's
// condition). Then some rule must leave that stretch, and each choice is a branch.
// Branches are examined in the order of their bounds, so the first that fits is optimal.
//
// The caller knows of an update that takes known writes; only better ones are sought.
// If the search grows too large, exact is false and writes is a lower bound.
func Optimum(slots []*flow.Rule, add *flow.Rule, known int) (writes int, exact bool) {
	if known <= 1 {
		return known, true
	}
	s := newSetSearch(newGraph(slots, add), known)
	for s.bound = 1; s.bound < known; s.bound++ {
		for open := &s.open[s.bound]; len(*open) > 0; {
			if s.effort > maxEffort {
				return s.bound, false
			}
			b := (*open)[len(*open)-1]
			*open = (*open)[:len(*open)-1]
			if s.fits(slices.Concat(b.parent, b.more)) {
				return s.bound, true
			}
		}
	}
	return known, true
}

// A window is the slots strictly between two.
type window struct{ above, below int }

func (w window) within(o window) bool { return w.above >= o.above && w.below <= o.below }

// A branch is a set of rules that may move.
type branch struct{ parent, more []int }

type setSearch struct {
	*graph
	open   [][]branch     // by a lower bound on the writes that they lead to
	bound  int            // the least that has branches left
	tags   []uint64       // by rule, random; a set is known by the XOR of its tags
	seen   map[uint64]int // the least bound with which each set was opened
	effort int

	// The set that is being examined.
	set     []int // highest priority first
	tag     uint64
	moving  []bool   // by rule
	windows []window // by moving rule

	pushed []bool // scratch space of exit
}

func newSetSearch(g *graph, known int) *setSearch {
	n := len(g.rules)
	s := &setSearch{
		graph: g, open: make([][]branch, known), tags: make([]uint64, n), seen: map[uint64]int{},
		moving: make([]bool, n), windows: make([]window, n), pushed: make([]bool, n),
	}
	rng := rand.NewPCG(1, 1)
	for r := range s.tags {
		s.tags[r] = rng.Uint64()
	}
	s.open[1] = []branch{{more: []int{g.added}}}
	return s
}

// fits reports whether moving only the rules in set is enough. If not, it opens larger
// sets, one of which is part of any solution that contains this one.
func (s *setSearch) fits(set []int) bool {
	s.examine(set)
	for _, r := range set {
		if w := s.windows[r]; w.above > w.below { // a reorder: one of the two bounds must move
			s.branch([]int{s.at[w.above]}, 0)
			s.branch([]int{s.at[w.below]}, 0)
			return false
		}
	}
	crowded, excess := s.mostCrowded()
	if excess == 0 {
		return true
	}
	for _, r := range set {
		if s.windows[r].within(crowded) {
			s.exits(r, crowded, 0)
		}
	}
	// If none of those leaves, then as many others must as there are rules too many.
	if bound := len(set) + excess; bound < len(s.open) {
		for _, r := range s.at[crowded.above+1 : crowded.below] {
			if r != free && !s.moving[r] {
				s.exits(r, crowded, bound)
			}
		}
	}
	return false
}

// examine makes set the present one. It bounds each of its rules by those that stay,
// directly or through others that move.
func (s *setSearch) examine(set []int) {
	for _, r := range s.set {
		s.moving[r] = false
	}
	slices.SortFunc(set, func(a, b int) int { return cmp.Compare(s.rules[b].Priority, s.rules[a].Priority) })
	s.set, s.tag = set, 0
	for _, r := range set {
		s.moving[r], s.tag = true, s.tag^s.tags[r]
		s.effort += len(s.neighbours(r, up)) + len(s.neighbours(r, down))
	}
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

// mostCrowded finds the stretch with the greatest excess of windows over room; of
// several, the narrowest, which has the fewest branches.
func (s *setSearch) mostCrowded() (best window, excess int) {
	byBelow := slices.SortedFunc(slices.Values(s.set), func(a, b int) int { return s.windows[a].below - s.windows[b].below })
	var starts []int
	for _, r := range s.set {
		starts = append(starts, s.windows[r].above)
	}
	slices.Sort(starts)
	for _, above := range slices.Compact(starts) {
		need, room, slot := 0, 0, above+1
		for _, r := range byBelow {
			w := window{above, s.windows[r].below}
			if !s.windows[r].within(w) {
				continue
			}
			for need++; slot < w.below && room < len(s.set); slot++ {
				if held := s.at[slot]; held == free || s.moving[held] {
					room++
				}
			}
			if need-room > excess || (need-room == excess && w.below-w.above < best.below-best.above) {
				best, excess = w, need-room
			}
		}
		s.effort += len(s.set) + slot - above
	}
	return best, excess
}

// exits opens what it takes for r to leave w at either end.
func (s *setSearch) exits(r int, w window, bound int) {
	if w.above >= 0 {
		s.branch(s.exit(r, up, w), bound)
	}
	if w.below < len(s.at) {
		s.branch(s.exit(r, down, w), bound)
	}
}

// exit returns the rules that must start to move if r is to leave w in direction d: r,
// and all that it pushes ahead of itself. It stops once they are too many to be of use.
func (s *setSearch) exit(r int, d direction, w window) (more []int) {
	queue := []int{r}
	for i := 0; i < len(queue) && len(s.set)+len(more) < len(s.open); i++ {
		if !s.moving[queue[i]] {
			more = append(more, queue[i])
		}
		next := s.neighbours(queue[i], d)
		s.effort += 20 + len(next)
		for _, n := range next {
			inTheWay := s.moving[n] || (d == up && s.slot[n] >= w.above) || (d == down && s.slot[n] <= w.below)
			if inTheWay && !s.pushed[n] {
				s.pushed[n], queue = true, append(queue, n)
			}
		}
	}
	for _, n := range queue {
		s.pushed[n] = false
	}
	return more
}

// branch opens the present set with more rules, unless it cannot beat the known update.
func (s *setSearch) branch(more []int, bound int) {
	bound = max(bound, s.bound, len(s.set)+len(more))
	if bound >= len(s.open) {
		return
	}
	tag := s.tag
	for _, r := range more {
		tag ^= s.tags[r]
	}
	if least, ok := s.seen[tag]; !ok || bound < least {
		s.seen[tag] = bound
		s.open[bound] = append(s.open[bound], branch{s.set, more})
	}
}
