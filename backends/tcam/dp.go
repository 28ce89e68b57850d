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
	var down, up []int
	if hole := d.holeBelow(succ); hole < d.size() {
		down = d.program(hole, pred, succ, downward)
	}
	if hole := d.holeAbove(pred); hole >= 0 {
		up = d.program(hole, succ, pred, upward)
	}
	return shorterChain(down, up)
}

// program evaluates FastUp's equation 2 for the slots between end and the hole that a
// chain can need. The new rule may take any of them up to mid.
func (d dp) program(hole, end, mid int, toHole direction) []int {
	jumps := append(d.usefulJumps(end, hole, toHole), jump{slot: hole})
	last := len(jumps) - 1
	cost, next := make([]int, len(jumps)), make([]int, len(jumps)) // the paper's C and D
	// cheapest returns the first jump of least cost, from one jump up to a slot.
	cheapest := func(from, limit int) int {
		best := from
		for j := from + 1; j <= last && (limit-jumps[j].slot)*int(toHole) >= 0; j++ {
			if cost[j] < cost[best] {
				best = j
			}
		}
		return best
	}
	for i := last - 1; i >= 0; i-- {
		next[i] = cheapest(i+1, jumps[i].reach)
		cost[i] = cost[next[i]] + 1
	}
	var chain []int
	for i := cheapest(0, mid); i != last; i = next[i] {
		chain = append(chain, jumps[i].slot)
	}
	return append(chain, hole)
}
