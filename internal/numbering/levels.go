package numbering

import (
	"math"
	"slices"

	"tailor/flow"
)

// A level is the entries that share one height.
type level struct {
	height  int
	entries []*Entry
}

// levels are those in use, by rising height.
type levels []*level

// from returns the index of the first level at or above a height.
func (all levels) from(height int) int {
	i, _ := slices.BinarySearchFunc(all, height, func(l *level, height int) int { return l.height - height })
	return i
}

func (all levels) within(s span) levels { return all[all.from(s.low):all.from(s.high+1)] }

func (all *levels) add(e *Entry) {
	i := all.from(e.height)
	if i == len(*all) || (*all)[i].height != e.height {
		*all = slices.Insert(*all, i, &level{height: e.height})
	}
	l := (*all)[i]
	e.place, l.entries = len(l.entries), append(l.entries, e)
}

func (all *levels) remove(e *Entry) {
	i := all.from(e.height)
	l := (*all)[i]
	last := l.entries[len(l.entries)-1]
	l.entries[e.place], last.place = last, e.place
	l.entries = l.entries[:len(l.entries)-1]
	if len(l.entries) == 0 {
		*all = slices.Delete(*all, i, i+1)
	}
}

// fresh returns a height for a new level in a span that has none. Between two
// levels it takes the middle. Beyond the last it takes a short step, since more
// are likely to follow in the same direction.
func (all levels) fresh(s span) int {
	const steps, longestStep = 512, 64
	step := min(max((s.high-s.low)/steps, 1), longestStep)
	openBelow, openAbove := len(all.within(span{lowest, s.low - 1})) == 0, len(all.within(span{s.high + 1, highest})) == 0
	switch {
	case openBelow && !openAbove:
		return s.clamp(s.high - step)
	case openAbove && !openBelow:
		return s.clamp(s.low + step)
	}
	return (s.low + s.high) / 2
}

// fewLevels is for a driver that moves one entry for each priority. A rule takes
// a low level, which leaves few beneath it, and a populous one, so that the thin
// levels that clashes have made drain away.
type fewLevels struct{ t *Table }

// crowdWorth is how many levels a rule climbs to join one that is e times as populous.
const crowdWorth = 3

func (s fewLevels) choose(_ *flow.Rule, within span, reserve int) int {
	t := s.t
	open := t.levels.within(within)
	if len(open) == 0 {
		return t.levels.fresh(within)
	}
	if t.trend.falling() {
		reserve = len(open)
	}
	best, least := 0, math.Inf(1)
	for i, l := range open[min(reserve, len(open)-1):] {
		cost := float64(i) - crowdWorth*math.Log(float64(len(l.entries)))
		if cost < least {
			best, least = l.height, cost
		}
	}
	return best
}

// largeLevels is for a driver that moves every entry of a lower priority. An add
// pays for those below it, and makes each later add above it pay. Only the entries
// of its own level cost nothing either way, so a rule joins the largest that it may.
type largeLevels struct{ t *Table }

func (s largeLevels) choose(_ *flow.Rule, within span, _ int) int {
	open := s.t.levels.within(within)
	if len(open) == 0 {
		return s.t.levels.fresh(within)
	}
	return slices.MaxFunc(open, func(a, b *level) int { return len(a.entries) - len(b.entries) }).height
}
