package numbering

import (
	"slices"

	"tailor/flow"
)

// A trend notices rules that come sorted by priority, as an ACL's do when it is loaded line by line.
type trend struct {
	lowest, highest int // how many rules in a row ranked below all others, or above
}

const sortedRun = 3

func (tr *trend) follow(t *Table, r *flow.Rule) {
	above, through := t.wanted.Span(uint16(t.rank(r)))
	_, unpinned := t.wanted.Span(lowest)
	pinnedAbove, _ := t.wanted.Span(highest)
	tr.lowest, tr.highest = extend(tr.lowest, 1, through == unpinned), extend(tr.highest, 1, above == pinnedAbove)
}

// followRun takes rules that come together. The planner has sorted those, so only
// where they lie as a whole says whether the controller sends its rules in order.
func (tr *trend) followRun(t *Table, rules []*flow.Rule) {
	var ranks []int
	for _, r := range rules {
		if !pinned(r) {
			ranks = append(ranks, t.rank(r))
		}
	}
	if len(ranks) == 0 {
		return
	}
	low, high := slices.Min(ranks), slices.Max(ranks)
	_, through := t.wanted.Span(uint16(high))
	above, _ := t.wanted.Span(uint16(low))
	_, unpinned := t.wanted.Span(lowest)
	pinnedAbove, _ := t.wanted.Span(highest)
	belowAll, aboveAll := through == unpinned, above == pinnedAbove
	if belowAll && aboveAll { // they are the first
		moreMayLieBeneath := low > high-low
		belowAll, aboveAll = moreMayLieBeneath, false
	}
	tr.lowest, tr.highest = extend(tr.lowest, len(ranks), belowAll), extend(tr.highest, len(ranks), aboveAll)
}

func extend(run, by int, continues bool) int {
	if continues {
		return run + by
	}
	return 0
}

func (tr *trend) falling() bool { return tr.lowest >= sortedRun }
func (tr *trend) rising() bool  { return tr.highest >= sortedRun }
