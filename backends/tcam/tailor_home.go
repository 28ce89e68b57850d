package tcam

import (
	"math"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/index/rank"
)

// homes says where a rule of each priority belongs: at its rank, plus its share
// of the free slots. Those are shared out in three parts:
//
//   - what a sorted burst is expected to need lies just ahead of the burst;
//   - a reserve goes to the priorities whose rules have the least room, which
//     cannot use a distant slot;
//   - the rest is even, since a table tends to grow where it has rules.
type homes struct {
	size   int
	count  rank.Counts // of rules
	demand rank.Counts // of their weights
	burst  burst
	// rulesPerHole, unless it is 0, keeps one free slot for so many rules from the burst.
	rulesPerHole int
}

const (
	// reserveShare is the part of a table's slots that is shared out by demand.
	reserveShare = 0.05
	// maxWeight is the weight of a rule with next to no room.
	maxWeight = 100
	// minBurst is the number of sorted adds that is no longer put down to chance.
	minBurst = 4
)

// horizonOf is how far, in a table of the given size, a rule looks around its home.
func horizonOf(size int) int { return max(1, min(size/8, 2048)) }

// weigh returns the weight of a rule that has room slots between its
// predecessor and its successor. Rules with little room are those that overlap
// many others, so the weight also tells how much harm one does away from home.
func weigh(room, horizon int) int { return max(1, min(maxWeight, 4*horizon/max(room, 1))) }

// enter counts rules that are about to be placed. Their demand is added as it becomes known.
func (h *homes) enter(rules []*flow.Rule) {
	for _, r := range rules {
		h.count.Add(r.Priority, 1)
	}
}

func (h *homes) leave(priority uint16, weight int) {
	h.count.Add(priority, -1)
	h.demand.Add(priority, -weight)
}

// of returns the home of a priority.
func (h *homes) of(priority uint16) int {
	slot := h.at(between(h.count.Span(priority)), between(h.demand.Span(priority)))
	return min(slot+h.ahead(priority), h.size-1)
}

// ahead returns how many slots above a priority's home are kept for the burst.
func (h *homes) ahead(priority uint16) int {
	if h.burst.liesAbove(int(priority)) {
		return h.forecast()
	}
	return 0
}

// band returns the slots from the home of a priority's first rule to that of its last.
func (h *homes) band(priority uint16) span {
	ranks, demand := between(h.count.Span(priority)), between(h.demand.Span(priority))
	length := h.at(span{ranks.hi, ranks.hi}, span{demand.hi, demand.hi}) - h.at(span{ranks.lo, ranks.lo}, span{demand.lo, demand.lo})
	home := h.of(priority)
	return span{home - length/2, home + length/2}
}

// at returns the home of the middle of some ranks, leaving the burst's share aside.
func (h *homes) at(ranks, demand span) int {
	free := float64(h.size - h.count.Total() - h.forecast())
	reserve := min(free, reserveShare*float64(h.size))
	return (ranks.lo+ranks.hi)/2 + int((free-reserve)*share(ranks, h.count.Total())+reserve*share(demand, h.demand.Total()))
}

// share returns the part of a total that lies above the middle of a span.
func share(s span, total int) float64 { return float64(s.lo+s.hi) / float64(2*max(total, 1)) }

// stray measures the harm of a rule lying in slot instead of at home. Lying too
// low counts double: broad rules have low priorities, so most of the rules that
// a given one overlaps come after it.
func (h *homes) stray(slot, home int) float64 {
	return float64(max(home-slot, 2*(slot-home))) / float64(h.size)
}

// forecast is the number of rules that the burst is expected still to bring: as
// many as it has brought, or all that fit if it is loading the table.
func (h *homes) forecast() int {
	free := h.size - h.count.Total()
	if h.rulesPerHole > 0 {
		free = max(free-h.count.Total()/h.rulesPerHole, 0)
	}
	switch {
	case !h.burst.isSorted():
		return 0
	case h.loading():
		return free
	}
	return min(free, h.burst.rules)
}

// loading reports whether most of the table's rules came in the current burst.
func (h *homes) loading() bool { return 5*h.burst.rules >= 4*h.count.Total() }

// A burst is a run of adds in order of priority.
type burst struct {
	dir   direction // downward if priorities fall; zero while that is unknown
	last  span      // priorities of the latest adds
	rules int
	retry int // the length at which makeWay is worth another try
}

func (b *burst) isSorted() bool { return b.dir != 0 && b.rules >= minBurst }

// follow takes note of the adds of one batch. Their order within it says
// nothing, since the planner has sorted them.
func (b *burst) follow(writes []backends.Step) {
	next, n := span{math.MaxInt, 0}, 0
	for _, s := range writes {
		if p := int(s.New.Priority); s.Old == nil {
			next, n = span{min(next.lo, p), max(next.hi, p)}, n+1
		}
	}
	if n == 0 {
		return
	}
	falls, rises := next.hi <= b.last.lo, next.lo >= b.last.hi
	switch {
	case b.rules == 0:
		b.dir = guessDirection(next, n)
	case falls && rises: // one priority throughout
	case falls && b.dir != upward:
		b.dir = downward
	case rises && b.dir != downward:
		b.dir = upward
	default:
		*b = burst{}
	}
	b.last, b.rules = next, b.rules+n
}

// guessDirection guesses the direction of a load from its first n rules. If they take
// up a range of priorities, few to each, later rules must lie outside it: below
// if there is room, and otherwise above.
func guessDirection(priorities span, n int) direction {
	switch width := priorities.hi - priorities.lo + 1; {
	case width < 16 || width > n || 8*width < n:
		return 0
	case priorities.lo > width:
		return downward
	}
	return upward
}

// liesAbove reports whether the rest of the burst belongs above a priority.
func (b *burst) liesAbove(priority int) bool {
	switch b.dir {
	case downward:
		return priority < b.last.lo
	case upward:
		return priority <= b.last.hi
	}
	return false
}
