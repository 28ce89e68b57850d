package colue

import (
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
)

func overlapsAny(r *flow.Rule, rules []*flow.Rule) bool {
	return slices.ContainsFunc(rules, func(o *flow.Rule) bool { return r.Match.Overlaps(&o.Match) })
}

// slowIndependent returns the size of the largest independent set.
func slowIndependent(rules []*flow.Rule) int {
	if len(rules) == 0 {
		return 0
	}
	apart := slices.DeleteFunc(slices.Clone(rules), func(r *flow.Rule) bool { return overlapsAny(r, rules[:1]) })
	return max(1+slowIndependent(apart), slowIndependent(rules[1:]))
}

func TestIndependentSets(t *testing.T) {
	rng := rand.New(rand.NewPCG(9, 9))
	for i := range 120 {
		rules := denseRules(rng, 1+rng.IntN(18+i%2*300))
		set := independent(rules, exactRules)
		for i, r := range set {
			if overlapsAny(r, set[:i]) {
				t.Fatalf("%v overlaps another of the set", r)
			}
		}
		for _, r := range rules {
			if !overlapsAny(r, set) {
				t.Fatalf("%v could join the set", r)
			}
		}
		if len(rules) <= 20 && len(set) != slowIndependent(rules) {
			t.Fatalf("got %d rules, want %d, of %v", len(set), slowIndependent(rules), rules)
		}
	}
}

// Disjoint triangles are the worst case, with 3^21 maximal sets.
func TestBronKerboschKeepsToItsSteps(t *testing.T) {
	edges := make([]uint64, 63)
	for v := range edges {
		edges[v] = 7 << (v / 3 * 3)
	}
	if got := bits.OnesCount64(bronKerbosch(edges, exactSteps)); got != 21 {
		t.Errorf("got %d vertices, want one of each triangle", got)
	}
}

// cliqueCover returns into how many groups of mutually overlapping rules a
// greedy search divides rules. No independent set is larger, since it has at
// most one rule of each group.
func cliqueCover(rules []*flow.Rule) (groups int) {
	g := newGraph(rules)
	order := g.byDegree()
	rank := make([]int, len(rules))
	for i, v := range order {
		rank[v] = i
	}
	for _, v := range order {
		if g.gone[v] {
			continue
		}
		groups++
		g.discard(v)
		common := rules[v].Match
		for _, u := range slices.SortedFunc(g.index.Overlapping(rules[v], 0, len(rules)), func(a, b int) int { return rank[a] - rank[b] }) {
			if both, ok := common.Intersect(&rules[u].Match); ok {
				common = both
				g.discard(u)
			}
		}
	}
	return groups
}

// This measures what the bounded search loses against a bound on the optimum,
// and what leaving Bron–Kerbosch out would lose. Run it with -v.
func TestBoundedSearchLosesLittle(t *testing.T) {
	sets := smallSets
	if *long {
		sets = slices.Concat(sets, largeSets)
	}
	for _, set := range sets {
		rules := classBench(t, set)
		greedy, ours, bound := len(independent(rules, 0)), len(independent(rules, exactRules)), cliqueCover(rules)
		t.Logf("%-9s %5d rules: greedy %5d, with Bron–Kerbosch %5d, optimum at most %5d: %.2f%% lost at most",
			set, len(rules), greedy, ours, bound, 100-100*float64(ours)/float64(bound))
		if ours < greedy || ours > bound || 100*ours < 90*bound {
			t.Errorf("%s is out of bounds", set)
		}
	}
}
