package numbering

import (
	"math"
	"sort"

	"tailor/flow"
)

// gaps is for a switch that displaces nothing, where only moves cost time. It keeps
// the controller's order with room in between, so that a new rule fits anywhere.
type gaps struct {
	t      *Table
	latest map[int]int // the height that each rank was last given
}

func (s *gaps) expect([]*flow.Rule) {}

// aim spares most adds the search of the whole table.
func (s *gaps) aim(r *flow.Rule) (int, bool) {
	s.t.dropPlaceholders() // each is one more priority in the way
	home := s.choose(r, s.t.usable, 0)
	return home, !s.t.usable.empty() && s.t.admits(r, home)
}

func (s *gaps) choose(r *flow.Rule, within span, _ int) int {
	rank := s.t.rank(r)
	above, through := s.t.wanted.Span(uint16(rank))
	if height := s.latest[rank]; through > above && within.has(height) {
		return height
	}
	lower, upper := s.neighbour(through), s.neighbour(above-1)
	return within.clamp(s.t.between(rank, lower, upper))
}

// neighbour returns the rank that has so many rules above it, with its latest height, or nil if it is pinned.
func (s *gaps) neighbour(place int) *mark {
	if place < 0 || place >= s.t.rules() {
		return nil
	}
	rank := sort.Search(math.MaxUint16, func(rank int) bool {
		above, _ := s.t.wanted.Span(uint16(rank))
		return above <= place
	})
	if Pinned(uint16(rank)) {
		return nil
	}
	return &mark{rank, s.latest[rank]}
}

// A mark is a height in use, and the rank of its rules.
type mark struct{ rank, height int }

// between returns a height for a rank between two marks, either of which may be nil. It
// leaves each side numbers in proportion to the ranks that may yet come there.
func (t *Table) between(rank int, lower, upper *mark) int {
	switch {
	case lower == nil && upper == nil:
		return t.first(rank)
	case lower == nil:
		return upper.height - t.step(upper.height-t.usable.low, upper.rank-rank, rank)
	case upper == nil:
		return lower.height + t.step(t.usable.high-lower.height, rank-lower.rank, highest-rank)
	}
	gap := span{lower.height + 1, upper.height - 1}
	if inOrder := lower.rank < rank && rank < upper.rank; !inOrder || gap.empty() {
		return (lower.height + upper.height) / 2
	}
	share := float64(rank-lower.rank) / float64(upper.rank-lower.rank)
	return gap.clamp(lower.height + int(math.Round(share*float64(upper.height-lower.height))))
}

// first returns the height of a table's first level. That is the middle, unless
// the controller's order is all there is to keep and the rank leaves few on one side.
func (t *Table) first(rank int) int {
	middle, margin := (t.usable.low+t.usable.high)/2, t.usable.size()/8
	if t.displaces() {
		return middle
	}
	return t.usable.clamp(max(min(middle, t.usable.low+margin+4*rank), t.usable.high-margin-4*(highest-rank)))
}

// The numbers that a step takes for each rank, where it can.
const shortestStep, longestStep = 2, 64

// step returns how many of the numbers that are left at one end go to a level that lies so many
// ranks from the outermost, with so many ranks beyond it. More levels are likely to follow in
// the same direction, so the steps shrink as the levels grow in number.
func (t *Table) step(left, ranks, beyond int) int {
	const thrift = 8
	ranks = max(ranks, 1)
	fair := int(float64(left) * float64(ranks) / float64(ranks+beyond))
	spare := left - beyond
	if spare < 0 { // few controllers use all priorities
		spare = left / 4
	}
	each := spare / (len(t.levels) + 1)
	forExpected := min(each*max(t.expected, 1), spare/2)
	return max(fair, min(longestStep*ranks, each/thrift), min(shortestStep*ranks, forExpected), 1)
}
