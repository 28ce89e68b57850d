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

func (s *gaps) choose(r *flow.Rule, within span, _ int) int {
	for len(s.t.placeholders) > 0 { // each is one more priority in the way
		s.t.dropPlaceholder(s.t.placeholders[0])
	}
	return s.home(r, within)
}

func (s *gaps) home(r *flow.Rule, within span) int {
	rank := s.t.rank(r)
	height, known := s.latest[rank]
	above, through := s.t.wanted.Span(uint16(rank))
	if inUse := known && through > above; inUse && height == within.clamp(height) {
		return height
	}
	return s.t.levels.fresh(s.between(rank, within))
}

// unchanged is for a driver that offers no lever, and where a move is as dear as an
// add and a delete. It gives a rule the controller's own priority, if that is in order.
type unchanged struct{ t *Table }

func (s unchanged) choose(r *flow.Rule, within span, reserve int) int {
	if own := s.t.rank(r); own == within.clamp(own) {
		return own
	}
	return s.t.gaps.choose(r, within, reserve)
}

// nearHome returns heights that r may take and that are as good as any, if a glance finds such.
func (t *Table) nearHome(r *flow.Rule) (span, bool) {
	switch s := t.strategy(t.wanted.Total(), t.ranks).(type) {
	case *gaps:
		home := s.home(r, t.usable)
		near := t.allowedWithin(r, span{home, home})
		return near, !near.empty()
	case slots:
		return s.nearHome(r)
	}
	return span{}, false
}

// between narrows a span to the heights between those of the neighbouring ranks, if any are left.
func (s *gaps) between(rank int, within span) span {
	narrow := within
	above, through := s.t.wanted.Span(uint16(rank))
	if higher, ok := s.heightOf(above - 1); ok {
		narrow.high = min(narrow.high, higher-1)
	}
	if lower, ok := s.heightOf(through); ok {
		narrow.low = max(narrow.low, lower+1)
	}
	if narrow.empty() {
		return within
	}
	return narrow
}

// heightOf returns the latest height of the rank that has so many rules above it.
func (s *gaps) heightOf(place int) (height int, ok bool) {
	if place < 0 || place >= s.t.wanted.Total() {
		return 0, false
	}
	rank := sort.Search(math.MaxUint16, func(rank int) bool {
		above, _ := s.t.wanted.Span(uint16(rank))
		return above <= place
	})
	height, ok = s.latest[rank]
	return height, ok
}
