package numbering

import "tailor/flow"

// A trend notices rules that come sorted by priority, as an ACL's do when it is loaded line by line.
type trend struct {
	lowest, highest int // how many rules in a row ranked below all others, or above
}

const sortedRun = 3

func (tr *trend) follow(t *Table, r *flow.Rule) {
	above, through := t.wanted.Span(uint16(t.rank(r)))
	_, unpinned := t.wanted.Span(lowest)
	pinnedAbove, _ := t.wanted.Span(highest)
	tr.lowest, tr.highest = count(tr.lowest, through == unpinned), count(tr.highest, above == pinnedAbove)
}

func count(run int, continues bool) int {
	if continues {
		return run + 1
	}
	return 0
}

func (tr *trend) falling() bool { return tr.lowest >= sortedRun }
func (tr *trend) rising() bool  { return tr.highest >= sortedRun }
