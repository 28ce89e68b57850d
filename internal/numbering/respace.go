package numbering

import (
	"math"
	"slices"
)

// respace spreads out the levels around a height at which the numbers have run
// out, and reports whether it did. It takes the smallest aligned window that is
// sparse enough, and asks more of a larger one, so that a level is respaced only a
// logarithmic number of times on average, as in Bender et al.'s order maintenance.
//
// The caller could get by with moving so many entries, which makes room for just one rule.
func (t *Table) respace(height, alternative int) bool {
	const fewPushes, worthMoves = 4, 8
	if alternative > 0 && alternative <= fewPushes {
		return false
	}
	window, ok := t.sparseWindow(height)
	crowded := slices.Clone(t.levels.within(window))
	entries := 0
	for _, l := range crowded {
		entries += len(l.entries)
	}
	if !ok || (alternative > 0 && entries > worthMoves*alternative) {
		return false
	}
	targets := make([]int, len(crowded))
	// Where the numbers have run out once, they are likely to again, so that gap gets half of the spare ones.
	size := window.high - window.low + 1
	extra := max(size-2*(len(crowded)+1), 0) / 2
	for i, l := range crowded {
		targets[i] = window.low + (i+1)*(size-extra)/(len(crowded)+1)
		if l.height >= height {
			targets[i] += extra
		}
	}
	// No level passes another: those that sink go lowest first, and those that rise highest first.
	for i, l := range crowded {
		if targets[i] < l.height {
			t.moveLevel(l, targets[i])
		}
	}
	for i, l := range slices.Backward(crowded) {
		if targets[i] > l.height {
			t.moveLevel(l, targets[i])
		}
	}
	return true
}

func (t *Table) sparseWindow(height int) (window span, ok bool) {
	meanGap := float64(t.usable.high-t.usable.low) / float64(len(t.levels)+2)
	for bits := 3; bits <= 16; bits++ {
		start := height >> bits << bits
		window = span{max(start, t.usable.low), min(start+1<<bits-1, t.usable.high)}
		leastGap := max(math.Pow(meanGap, float64(bits)/16), 2)
		if float64(len(t.levels.within(window))+1)*leastGap <= float64(window.high-window.low) {
			return window, true
		}
	}
	return window, false
}

func (t *Table) moveLevel(l *level, height int) {
	for _, e := range slices.Clone(l.entries) {
		switch {
		case e.removed():
		case e.Rule == nil:
			t.dropPlaceholder(e)
		default:
			t.move(e, height)
		}
	}
}
