package reload

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/objects"
	"tailor/internal/testing/flowtest"
	"tailor/internal/trace"
	"tailor/profiles"
)

// Whatever goes whole and whatever is left out, the plan ends in the table that the events do.
func TestPlanLeavesTheSameTable(t *testing.T) {
	wholeIsFree := &profiles.Profile{Cost: profiles.Cost{Delete: 1}}
	always := func(*flow.Mod) bool { return true }
	for seed := range uint64(3000) {
		rng := rand.New(rand.NewPCG(seed, 1))
		match := func() string { return fmt.Sprintf("in_port=%d", 1+rng.IntN(3)) }
		add := func() string {
			return fmt.Sprintf("add priority=%d,%s,cookie=%d actions=output:%d", rng.IntN(2), match(), rng.IntN(2), 1+rng.IntN(2))
		}
		var held, want flow.Table
		for range 4 {
			line := add()
			must.Do(held.Apply(flowtest.Mod(line)))
			must.Do(want.Apply(flowtest.Mod(line)))
		}
		var events []trace.Event
		var lines []string
		for range 1 + rng.IntN(5) {
			line := []string{add(), add(), "delete " + match(), "delete cookie=1/-1," + match(), "delete out_port=2"}[rng.IntN(5)]
			events, lines = append(events, trace.Event{Mod: *flowtest.Mod(line)}), append(lines, line)
			must.Do(want.Apply(flowtest.Mod(line)))
		}
		plan, ok := Make(Switch{Table: &held, Objects: new(objects.Set), Profile: wholeIsFree, Accepts: always, Keeps: always}, events)
		if !ok {
			t.Fatalf("seed %d: no plan for %q", seed, lines)
		}
		for _, step := range slices.Concat(plan.First, plan.Difference, plan.Replaced, plan.Last) {
			must.Do(held.Apply(step.Mod))
		}
		if got, want := flowtest.Text(held.Sorted()), flowtest.Text(want.Sorted()); got != want {
			t.Fatalf("seed %d: %q leaves\n%swant\n%s", seed, lines, got, want)
		}
	}
}
