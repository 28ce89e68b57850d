package tcam

import (
	"slices"
	"sort"

	"tailor/flow"
)

// fastUp is the scheme of Wan et al., "FastUp: Fast TCAM Update for SDN
// Switches in Datacenter Networks": RCA if the new rule needs a reorder, then
// SSA. The paper takes any free slot in the legal range; this takes the one
// nearest its middle.
type fastUp struct{ *table }

func newFastUp(t *table) placement { return fastUp{t} }

func (f fastUp) add(r *flow.Rule) {
	chain := f.ssa(f.rca(r))
	f.shift(chain)
	f.put(chain[0], r)
}

// ssa is the Sequential Stack-based Algorithm, the paper's Algorithm 1. For a
// rule that must go between the slots pred and succ, it returns the shortest
// chain that runs in one direction, as shift takes it. The chain is valid until
// the next call.
func (t *table) ssa(pred, succ int) []int {
	if hole := t.holeNear((pred+succ)/2, pred, succ); hole >= 0 {
		t.stack = append(t.stack[:0], hole)
		return t.stack
	}
	t.stack = t.stack[:0]
	var down, up []int
	if hole := t.holeBelow(succ); hole < t.size() {
		down = t.costSeq(hole, pred, succ)
	}
	if hole := t.holeAbove(pred); hole >= 0 {
		up = t.costSeq(hole, succ, pred)
	}
	return shorterChain(down, up)
}

// shorterChain returns the shorter of two chains, or a if they are equally long.
// An empty chain stands for none.
func shorterChain(a, b []int) []int {
	bIsShorter := len(b) > 0 && len(b) < len(a)
	if bIsShorter || len(a) == 0 {
		return b
	}
	return a
}

// costSeq is DownCostSeq if the hole lies below mid, and UpCostSeq if above.
// It walks from the hole's side to end. The rule in stack[q] reaches the hole in q
// moves, by way of the slots under it in the stack.
func (t *table) costSeq(hole, end, mid int) []int {
	toHole := downward
	if hole < mid {
		toHole = upward
	}
	base := len(t.stack)
	t.stack = append(t.stack, hole)
	// keep pops the stack down to the cheapest slot that is not beyond limit.
	keep := func(limit int) {
		s := t.stack[base:]
		q := sort.Search(len(s), func(q int) bool { return (limit-s[q])*int(toHole) >= 0 })
		t.stack = t.stack[:base+q+1]
	}
	for _, j := range slices.Backward(t.usefulJumps(end, hole, toHole)) {
		keep(j.reach)
		t.stack = append(t.stack, j.slot)
	}
	keep(mid)
	slices.Reverse(t.stack[base:])
	return t.stack[base:]
}

// rca is the Rule Chain-based Algorithm, the paper's Algorithm 2. It moves
// rules until r's predecessor lies above its successor, and returns their slots.
// Each round takes one of the two a hole closer to the other.
func (t *table) rca(r *flow.Rule) (pred, succ int) {
	pred, succ = t.bounds(r)
	if succ < pred {
		t.meter.stats.Reorders++
	}
	for succ < pred {
		start, hole := succ, t.holeBelow(succ)
		if hole == t.size() {
			start, hole = pred, t.holeAbove(pred)
		}
		// SuccChain or PredChain: each rule takes the slot of the next that it must not pass.
		t.stack = append(t.stack[:0], start)
		for at := start; at != hole; {
			at = t.reach(at, hole)
			t.stack = append(t.stack, at)
		}
		t.shift(t.stack)
		// No successor has moved above succ, and no predecessor below pred.
		pred, succ = t.pred(r, 0, pred+1), t.succ(r, succ, t.size())
	}
	return pred, succ
}
