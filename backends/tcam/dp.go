package tcam

import "tailor/flow"

// dp is the dynamic program of RuleTris, as section IV-A of FastUp describes it. It
// finds chains as short as SSA's, in quadratic time. RuleTris has no answer to a
// reorder, on which its program can loop for ever; this uses RCA.
type dp struct{ *table }

func newDP(t *table) placement { return dp{t} }

func (d dp) add(r *flow.Rule) {
	chain := d.dpa(d.rca(r))
	d.shift(chain)
	d.put(chain[0], r)
}

// dpa returns the shortest one-way chain that frees a slot between pred and succ.
func (d dp) dpa(pred, succ int) []int {
	if hole := d.holeNear((pred+succ)/2, pred, succ); hole >= 0 {
		return []int{hole}
	}
	var best []int
	if hole := d.holeBelow(succ); hole < d.size() {
		best = d.program(hole, pred, succ, -1)
	}
	if hole := d.holeAbove(pred); hole >= 0 {
		if up := d.program(hole, succ, pred, +1); best == nil || len(up) < len(best) {
			best = up
		}
	}
	return best
}

// program evaluates FastUp's equation 2 for every slot from the hole to end, exclusive.
// The new rule may take any of them from mid on. Slots are indexed by their distance
// from the hole; step leads away from it.
func (d dp) program(hole, end, mid, step int) []int {
	n := (end - hole) * step
	cost, next := make([]int, n), make([]int, n) // the paper's C and D
	cheapest := func(from, to int) int {
		best := from
		for j := from + 1; j < to; j++ {
			if cost[j] <= cost[best] {
				best = j
			}
		}
		return best
	}
	for i := 1; i < n; i++ {
		next[i] = cheapest((d.reach(hole+i*step, hole)-hole)*step, i)
		cost[i] = cost[next[i]] + 1
	}
	var chain []int
	for i := cheapest((mid-hole)*step, n); i != 0; i = next[i] {
		chain = append(chain, hole+i*step)
	}
	return append(chain, hole)
}
