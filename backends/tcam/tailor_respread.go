package tcam

import (
	"slices"

	"tailor/flow"
	"tailor/internal/index/rank"
)

// Homes are estimates, and the first rules of a growing table get the worst. Where rules
// overlap densely, those that came early hold later ones back, the free slots run out
// locally, and chains grow without bound. A respread gives all rules their homes anew.

const (
	// A table is respread when it has grown by half, and long chains have cost it one move
	// for each rulesPerWaste rules. The growth bounds the cost at three writes a rule.
	rulesPerWaste = 16
	// leastWaste leaves small tables alone, whose chains cannot get long.
	leastWaste = 1024
	// respreadPace is the most moves that one add makes for a respread.
	respreadPace = 128
)

// A respread is spread over the adds that follow its start.
type respread struct {
	rules   int // in the table when it was last laid out
	waste   int // moves since then, beyond the first of each add
	pending []homecoming
}

// A homecoming is a rule that is to move toward a slot.
type homecoming struct {
	rule *flow.Rule
	slot int
}

// respreadSome follows the drafting of some adds.
func (t *tailor) respreadSome(adds int) {
	r := &t.respread
	outgrown := 2*t.count >= 3*r.rules && r.waste >= max(leastWaste, t.count/rulesPerWaste)
	mayGrowOn := 4*t.count <= 3*t.size() // or it would not pay
	if outgrown && mayGrowOn {
		*r = respread{rules: t.count, pending: t.homecomings(false)}
	}
	for budget := adds * respreadPace; budget > 0 && len(r.pending) > 0; r.pending = r.pending[1:] {
		if from, to, ok := t.wayHome(r.pending[0]); ok {
			t.relocate(from, to)
			budget--
		}
	}
	if len(r.pending) == 0 {
		r.pending = nil
	}
}

// homecomings moves each rule at most once. Those that rise go from the top down, and those
// that sink from the bottom up, so that no rule waits for another. With aheadOfBurst, the rules that a
// rising burst has brought leave room above them.
func (t *tailor) homecomings(aheadOfBurst bool) []homecoming {
	var rules []*flow.Rule
	for _, r := range t.entries() {
		rules = append(rules, r)
	}
	byPriority(rules)
	var rising, sinking []homecoming
	horizon := horizonOf(t.size())
	t.homes.demand = rank.Counts{}
	t.layOut(rules, func(home int, r *flow.Rule, weight int) {
		slot := t.slotOf(r)
		t.weight[slot] = uint8(weight)
		if aheadOfBurst {
			home = min(home+t.homes.ahead(r.Priority), t.size()-1)
		}
		leeway := horizon / weight // a rule with much room may as well stay
		if slot > home+leeway {
			rising = append(rising, homecoming{r, home})
		} else if slot < home-leeway {
			sinking = append(sinking, homecoming{r, home})
		}
	})
	slices.Reverse(sinking)
	return append(rising, sinking...)
}

// wayHome returns the move that brings a rule as near to its slot as the adds since the plan allow, if there is one.
func (t *tailor) wayHome(h homecoming) (from, to int, ok bool) {
	from, present := t.lookUp(h.rule)
	if !present || from == h.slot {
		return 0, 0, false
	}
	stop := t.reach(from, h.slot)
	to = t.holeBelow(stop)
	if stop > from {
		to = t.holeAbove(stop)
	}
	return from, to, between(from, stop).has(to)
}
