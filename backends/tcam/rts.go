package tcam

import "tailor/flow"

// ruleTailor is RT-S, the data plane half of Zhao et al., "RuleTailor:
// Optimizing Flow Table Updates in OpenFlow Switches with Rule
// Transformations". The table is sorted by priority, as on a stock switch. A
// delete only clears the valid bit, and an add takes the free slot among the
// rules of its priority whose old content is nearest to its match.
//
// The paper's level array is a binary search here, so the number of priorities
// is not limited. When the cache has no slot to offer, entries shift as on the
// stock switch, but only as far as the first free slot.
type ruleTailor struct{ sortedTable }

func newRuleTailor(t *table) placement { return ruleTailor{sortedTable{t}} }

func (t ruleTailor) load(rules []*flow.Rule) { t.pack(rules, t.packedStart(len(rules))) }

func (t ruleTailor) add(r *flow.Rule) {
	lo, hi := t.band(r.Priority)
	slot, ok := t.holes.Nearest(&r.Match, lo+1, hi)
	switch {
	case !ok:
		slot = t.open(lo, hi)
	case t.holes.Content(slot) == nil && t.packsAtBottom():
		// Slots never written are alike; take the one next to the rules.
		for slot+1 < hi && t.rules[slot+1] == nil && t.holes.Content(slot+1) == nil {
			slot++
		}
	}
	t.put(slot, r)
}

// open shifts entries to free a slot at one end of the band between lo and hi.
func (t ruleTailor) open(lo, hi int) int {
	above, below := t.holeAbove(lo), t.holeBelow(hi)
	prefersAbove := above >= 0 && t.packsAtBottom()
	if prefersAbove || below == t.size() {
		t.slide(lo, above)
		return lo
	}
	t.slide(hi, below)
	return hi
}
