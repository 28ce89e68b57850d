package tcam

import (
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
)

func TestAGrowingTableIsRespread(t *testing.T) {
	w := generate(t, "firewall", workload.Spec{Scenario: "cold", Capacity: 60_000, Seed: 1})
	tc, steps := loaded(t, Config{}, w), stepsOf(w)
	placer := tc.table(0).placer.(*tailor)
	checked := false
	for i := range steps {
		mustApply(t, tc, steps[i])
		if pending := placer.respread.pending; len(pending) > 0 && !checked {
			checked = true
			last := pending[len(pending)-1].rule
			mustApply(t, tc, backends.Step{Old: last}) // a rule may go while it waits for its turn
		}
	}
	fresh, _ := New(Config{Capacity: w.Capacity})
	if err := fresh.Restore(tc.All()); err != nil {
		t.Fatal(err)
	}
	if writes := float64(tc.Stats().Writes) / float64(len(steps)); !checked || writes > 2 {
		t.Errorf("respread: %v; %.2f writes a rule", checked, writes)
	}
}

// TestChainIsNeverLongerThanSSA adds a rule to the same random layout under both placements.
func TestChainIsNeverLongerThanSSA(t *testing.T) {
	chains := 0
	for seed := range uint64(3000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		n, density := 4+rng.IntN(8), rng.Float64()
		var priorities []uint16
		var edges [][2]int
		for i, p := range rng.Perm(n) {
			priorities = append(priorities, uint16(p))
			for j := range i {
				if rng.Float64() < density {
					edges = append(edges, [2]int{i, j})
				}
			}
		}
		rules := rulesOfGraph(priorities, edges...)
		layout, capacity := randomLayout(rng, rules[1:]), n+rng.IntN(2)
		for len(layout) < capacity {
			layout = slices.Insert(layout, rng.IntN(len(layout)+1), nil)
		}
		cost := func(placement string) Stats {
			tc, _ := New(Config{Placement: placement, Capacity: capacity})
			if err := tc.Restore(slices.All(layout)); err != nil {
				t.Fatal(err)
			}
			mustApply(t, tc, backends.Step{New: rules[0]})
			return tc.Stats()
		}
		ours, theirs := cost("tailor"), cost("fastup")
		if theirs.Reorders > 0 {
			continue // that is RCA's work
		}
		if ours.Writes > theirs.Writes {
			t.Errorf("seed %d: %d writes, where SSA makes %d", seed, ours.Writes, theirs.Writes)
		}
		chains += min(theirs.Moves, 1)
	}
	if chains < 500 {
		t.Errorf("only %d layouts needed a chain", chains)
	}
}

// randomLayout returns the rules in a random legal order.
func randomLayout(rng *rand.Rand, rules []*flow.Rule) (layout []*flow.Rule) {
	for left := slices.Clone(rules); len(left) > 0; {
		i := rng.IntN(len(left))
		if !slices.ContainsFunc(left, func(r *flow.Rule) bool { return precedes(r, left[i]) }) {
			layout = append(layout, left[i])
			left = slices.Delete(left, i, i+1)
		}
	}
	return layout
}
