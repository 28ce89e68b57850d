package transform

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/internal/testing/flowtest"
	"tailor/profiles"
)

func batchOf(mods []*flow.Mod) batcher.Batch {
	w := batcher.New(len(mods), 0)
	for _, m := range mods {
		w.Add(m, time.Time{})
	}
	return w.Take()
}

func clone(t *flow.Table) *flow.Table {
	c := new(flow.Table)
	for r := range t.All() {
		c.Commit(flow.Change{New: r})
	}
	return c
}

// winners returns every rule that a switch may choose for a packet: OpenFlow
// leaves a tie open. A miss is a nil rule.
func winners(t *flow.Table, table uint8, packet flow.Match) []*flow.Rule {
	best := t.Lookup(table, packet)
	if best == nil {
		return []*flow.Rule{nil}
	}
	return slices.DeleteFunc(slices.Collect(t.All()), func(r *flow.Rule) bool {
		return r.Table != table || r.Priority != best.Priority || !r.Match.Covers(&packet)
	})
}

var packets = flowtest.Packets()

// walk runs steps from one table toward another, and reports the first time
// that a table is overfull or a packet meets neither its old rule nor its new.
func walk(before, after *flow.Table, steps []backends.Step, capacity int, hitless bool) error {
	now := clone(before)
	for i, step := range steps {
		if step.Old != step.New {
			now.Commit(flow.Change{Old: step.Old, New: step.New})
		}
		table := step.Mod.Table
		if capacity > 0 && now.Occupancy(table) > capacity {
			return fmt.Errorf("step %d overfills table %d", i, table)
		}
		for _, packet := range packets {
			allowed := append(winners(before, table, packet), winners(after, table, packet)...)
			for _, r := range winners(now, table, packet) {
				if hitless && !slices.Contains(allowed, r) {
					return fmt.Errorf("after step %d (%s), %s meets %v", i, step.Mod, packet, r)
				}
			}
		}
	}
	return nil
}

func randomProfile(rng *rand.Rand) *profiles.Profile {
	p := *profiles.Default()
	orders := []profiles.Order{profiles.Any, profiles.Ascending, profiles.Descending}
	p.Order = profiles.Orders{Add: orders[rng.IntN(3)], Modify: orders[rng.IntN(3)], Delete: orders[rng.IntN(3)]}
	p.Cost.Modify = []float64{0.1, 0.6, 50}[rng.IntN(3)]
	return &p
}

// eachPlan plans random traces hitlessly, and calls check with every plan.
func eachPlan(slots bool, check func(seed uint64, before, after *flow.Table, plan *Plan, capacity int)) {
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 1))
		planner, table := Planner{Profile: randomProfile(rng)}, new(flow.Table)
		traits := backends.Traits{Slots: slots, Exclusive: true}
		if slots {
			traits.Capacity = []int{4, 8, 12, 100}[rng.IntN(4)]
		}
		for mods := range slices.Chunk(flowtest.Trace(rng, 120), 5+rng.IntN(40)) {
			for batch := batchOf(mods); len(batch.Mods) > 0; {
				before := clone(table)
				plan := planner.Plan(table, batch, traits)
				batch = batch.From(plan.Mods)
				if !plan.Verbatim {
					check(seed, before, table, plan, traits.Capacity)
				}
			}
		}
	}
}

func TestEveryStepIsHitless(t *testing.T) {
	plans, forced, caught := 0, 0, 0
	eachPlan(true, func(seed uint64, before, after *flow.Table, plan *Plan, capacity int) {
		if err := walk(before, after, plan.Steps, capacity, plan.Forced == 0); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		plans++
		if plan.Forced > 0 {
			forced++
			if capacity == 100 {
				t.Fatalf("seed %d: an order was forced in a roomy table", seed)
			}
		}
		broken := slices.Clone(plan.Steps)
		slices.Reverse(broken)
		if walk(before, after, broken, 0, true) != nil {
			caught++
		}
	})
	if forced == 0 || forced > plans/10 || caught < plans/4 {
		t.Errorf("of %d plans, %d were forced, and %d failed the check when reversed", plans, forced, caught)
	}
}

// A switch may run the steps between two barriers in any order.
func TestBarriersKeepItHitless(t *testing.T) {
	rng, caught := rand.New(rand.NewPCG(1, 2)), 0
	shuffle := func(s []backends.Step) { rng.Shuffle(len(s), func(i, j int) { s[i], s[j] = s[j], s[i] }) }
	eachPlan(false, func(seed uint64, before, after *flow.Table, plan *Plan, _ int) {
		steps, from := slices.Clone(plan.Steps), 0
		for i := 1; i <= len(steps); i++ {
			if i == len(steps) || plan.Steps[i].Wait {
				shuffle(steps[from:i])
				from = i
			}
		}
		if err := walk(before, after, steps, 0, true); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
		shuffle(steps)
		if walk(before, after, steps, 0, true) != nil {
			caught++
		}
	})
	if caught == 0 {
		t.Error("no plan needed its barriers")
	}
}
