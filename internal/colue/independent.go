package colue

import (
	"cmp"
	"math/bits"
	"slices"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// Bron–Kerbosch takes exponential time, so it gets only connected groups of at
// most exactRules rules, and exactSteps calls for each.
const (
	exactRules = 64
	exactSteps = 1 << 12
)

// independent returns a maximal set of rules of which no two overlap, in the
// order given. The rules must be distinct.
//
// It takes the rule with the fewest overlaps and discards all that this one
// overlaps. The wide rules that hold the graph together go first that way, and
// each group of at most exact rules that breaks off is solved exactly.
func independent(rules []*flow.Rule, exact int) []*flow.Rule {
	g := newGraph(rules)
	taken := make([]bool, len(rules))
	for _, v := range g.byDegree() {
		if g.gone[v] {
			continue
		}
		group, edges := g.component(v, exact)
		best := uint64(1)
		if group == nil {
			group = append([]int{v}, slices.Collect(g.index.Overlapping(rules[v], 0, len(rules)))...)
		} else {
			best = bronKerbosch(edges, exactSteps)
		}
		for i, u := range group {
			taken[u] = taken[u] || best>>i&1 != 0
			g.discard(u)
		}
	}
	var set []*flow.Rule
	for v, r := range rules {
		if taken[v] {
			set = append(set, r)
		}
	}
	return set
}

// A graph joins the rules that overlap. Its edges are never stored: a firewall
// of 25,000 rules has tens of millions.
type graph struct {
	rules []*flow.Rule
	index *overlap.Index
	gone  []bool
}

func newGraph(rules []*flow.Rule) *graph {
	return &graph{rules: rules, index: overlap.New(rules), gone: make([]bool, len(rules))}
}

func (g *graph) discard(v int) {
	if !g.gone[v] {
		g.gone[v] = true
		g.index.Remove(v)
	}
}

// sampledRules bounds how many rules a degree is counted among. In a larger graph it is
// estimated from rules that are evenly spaced.
const sampledRules = 1 << 14

// byDegree lists the vertices, those with the fewest edges first.
func (g *graph) byDegree() []int {
	order, degree := make([]int, len(g.rules)), make([]int, len(g.rules))
	var sample []*flow.Rule
	for v := 0; v < len(g.rules); v += 1 + len(g.rules)/sampledRules {
		sample = append(sample, g.rules[v])
	}
	index := overlap.New(sample)
	for v, r := range g.rules {
		order[v] = v
		for b := 0; b*overlap.BlockSize < len(sample); b++ {
			degree[v] += bits.OnesCount64(index.Filter(r, b, ^uint64(0)))
		}
	}
	slices.SortStableFunc(order, func(u, v int) int { return cmp.Compare(degree[u], degree[v]) })
	return order
}

// component returns the vertices connected to v, or nil if there are more than
// limit. Bit j of edges[i] is set if group[i] overlaps group[j], or i is j.
func (g *graph) component(v, limit int) (group []int, edges []uint64) {
	group = []int{v}
	for i := 0; i < len(group); i++ {
		edges = append(edges, 0)
		for u := range g.index.Overlapping(g.rules[group[i]], 0, len(g.rules)) {
			j := slices.Index(group, u)
			if j < 0 {
				j, group = len(group), append(group, u)
			}
			if len(group) > limit {
				return nil, nil
			}
			edges[i] |= 1 << j
		}
	}
	return group, edges
}

// bronKerbosch returns a largest independent set of a graph of at most 64
// vertices, or the largest that it met in the given number of steps. It is the
// pivoting algorithm, run on the complement graph. Since only the largest set
// is wanted, a bound on the size replaces the usual set of excluded vertices.
func bronKerbosch(edges []uint64, steps int) (best uint64) {
	var extend func(set, candidates uint64)
	extend = func(set, candidates uint64) {
		steps--
		if bits.OnesCount64(set|candidates) <= bits.OnesCount64(best) || (steps < 0 && best != 0) {
			return
		}
		if candidates == 0 {
			best = set
			return
		}
		// Every maximal set holds the pivot or one of its neighbours.
		branches := candidates
		for c := candidates; c != 0; c &= c - 1 {
			if e := edges[bits.TrailingZeros64(c)] & candidates; bits.OnesCount64(e) < bits.OnesCount64(branches) {
				branches = e
			}
		}
		for ; branches != 0; branches &= branches - 1 {
			v := bits.TrailingZeros64(branches)
			extend(set|1<<v, candidates&^edges[v])
			candidates &^= 1 << v
		}
	}
	extend(0, 1<<len(edges)-1)
	return best
}
