package tcam

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/profiles"
)

func TestARuleThatComesBackFindsItsSlot(t *testing.T) {
	w := generate(t, "acl", workload.Spec{Scenario: "churn", Capacity: 2000, Seed: 1})
	tc := loaded(t, Config{}, w)
	before := maps.Collect(tc.All())
	var gone []*flow.Rule
	for i := 0; i < len(w.Table); i += 97 {
		gone = append(gone, w.Table[i], w.Table[i+1])
	}
	for _, r := range gone {
		mustApply(t, tc, backends.Step{Old: r})
	}
	for _, r := range slices.Backward(gone) {
		mustApply(t, tc, backends.Step{New: r})
	}
	if s := tc.Stats(); !maps.Equal(maps.Collect(tc.All()), before) || s.CacheHits != len(gone) || s.Fields != 0 {
		t.Errorf("%d rules came back: %+v", len(gone), s)
	}
}

// Taken one by one, the first rule would take the only slot that suits the second.
func TestAssignmentGivesWayToARuleWithLessChoice(t *testing.T) {
	a := assignment{
		offers: [][]offer{{{10, 1}, {11, 1}}, {{10, 1}, {12, 3}}, {{10, 2}, {12, 2}}, nil},
		limit:  make([]int, 4), taker: map[int]int{}, visited: map[int]bool{},
	}
	if got := a.solve(3); !slices.Equal(got, []int{11, 10, 12, -1}) {
		t.Errorf("got the slots %v", got)
	}
}

func TestABatchOfChangedRulesRewritesOneFieldEach(t *testing.T) {
	profile := *profiles.Default()
	profile.Cost.PerField = 0.25
	var old []*flow.Rule
	var steps []backends.Step
	for i := range 300 {
		text := fmt.Sprintf("priority=%d,tcp,nw_src=10.0.%d.%d,nw_dst=10.1.%[2]d.%[3]d", i%3, i/256, i%256)
		old = append(old, parseRule(t, text+",tp_dst=80"))
		steps = append(steps, backends.Step{New: parseRule(t, text+",tp_dst=443")}, backends.Step{Old: old[i]})
	}
	tc, _ := newHardware(t, Config{Capacity: 1000, Profile: &profile})
	if err := tc.Load(old); err != nil {
		t.Fatal(err)
	}
	mustApply(t, tc, steps...)
	if s := tc.Stats(); s.Writes != 300 || s.Fields != 300 || s.CacheHits != 300 {
		t.Errorf("got %+v", s)
	}
}
