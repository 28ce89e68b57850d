package numbering

import (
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

func (all levels) within(s span) levels {
	if s.empty() {
		return nil
	}
	return all[all.from(s.low):all.from(s.high+1)]
}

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

// around returns the nearest levels below and above a span, within another. Either may be nil.
func (all levels) around(s, within span) (nearest [2]*level) {
	if below := all.within(span{within.low, max(s.low, within.low) - 1}); len(below) > 0 {
		nearest[0] = below[len(below)-1]
	}
	if above := all.within(span{min(s.high, within.high) + 1, within.high}); len(above) > 0 {
		nearest[1] = above[0]
	}
	return nearest
}

// fresh returns a height for a new level in a span that has none.
func (t *Table) fresh(r *flow.Rule, within span) int {
	var marks [2]*mark
	for i, l := range t.levels.around(within, t.usable) {
		if l == nil {
			continue
		}
		// The rank of a level that many rules share says nothing of those to come.
		marks[i] = &mark{t.rank(r), l.height}
		if only := l.entries[0].Rule; len(l.entries) == 1 && only != nil {
			marks[i].rank = t.rank(only)
		}
	}
	return within.clamp(t.between(t.rank(r), marks[0], marks[1]))
}

// mostConsidered bounds the levels that a rule chooses from, in a table that has the controller's own priorities.
const mostConsidered = 256

// open returns the lowest levels in a span.
func (all levels) open(within span) levels {
	open := all.within(within)
	return open[:min(len(open), mostConsidered)]
}
