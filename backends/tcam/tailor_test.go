package tcam

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/bba"
	"tailor/internal/experiments/workload"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

// replayed runs a workload in batches, and returns the TCAM's counts.
func replayed(t *testing.T, c Config, w *workload.Workload, batch int) Stats {
	t.Helper()
	tc := loaded(t, c, w)
	for steps := range slices.Chunk(stepsOf(w), batch) {
		mustApply(t, tc, steps...)
	}
	return tc.Stats()
}

func TestTailorLoadsAtTheFloor(t *testing.T) {
	for _, kind := range workload.Generators() {
		for _, order := range []string{"ascending", "descending", "cold"} {
			w := generate(t, kind, workload.Spec{Scenario: order, Capacity: 1000, Fill: 100, Seed: 1})
			if s := replayed(t, Config{}, w, len(w.Mods)); s.Writes != len(w.Mods) || s.Clears != 0 {
				t.Errorf("%s, %s, one batch: %+v", kind, order, s)
			}
			if s := replayed(t, Config{}, w, 1); order != "cold" && s.Writes > len(w.Mods)*11/10 {
				t.Errorf("%s, %s, one by one: %d writes for %d rules", kind, order, s.Writes, len(w.Mods))
			}
		}
	}
}

func TestTailorMovesFarLessThanFastUp(t *testing.T) {
	var ours, theirs int
	for _, kind := range workload.Generators() {
		for _, scenario := range []string{"churn", "blocks", "fill", "cold"} {
			w := generate(t, kind, workload.Spec{Scenario: scenario, Capacity: 600, Seed: 2})
			ours += replayed(t, Config{}, w, 1).Moves
			theirs += replayed(t, Config{Placement: "fastup"}, w, 1).Moves
		}
	}
	if 3*ours > theirs {
		t.Errorf("tailor moved %d entries and fastup %d", ours, theirs)
	}
}

func TestTailorIsNearlyOptimal(t *testing.T) {
	var all, reorders struct{ least, made float64 }
	for seed := range uint64(150) {
		rng := rand.New(rand.NewPCG(seed, 1))
		tc, h := newHardware(t, Config{Capacity: 16})
		var live []*flow.Rule
		for _, s := range randomSteps(rng, &live, 15, 100, func() *flow.Rule { return denseRule(rng, 3, 1000) }) {
			layout, before := slices.Clone(h.slots), tc.Stats()
			mustApply(t, tc, s)
			if s.Old != nil {
				continue
			}
			made := tc.Stats().Writes - before.Writes
			least, _ := bba.Optimum(layout, s.New, made)
			all.least, all.made = all.least+float64(least), all.made+float64(made)
			if tc.Stats().Reorders > before.Reorders {
				reorders.least, reorders.made = reorders.least+float64(least), reorders.made+float64(made)
			}
		}
	}
	if all.least < 0.97*all.made || reorders.least < 0.85*reorders.made || reorders.made < 100 {
		t.Errorf("optimal and actual writes: %v overall, %v on reorders", all, reorders)
	}
}

// A packet sees only the steps that match it, and any two of those overlap.
func TestTailorKeepsOverlappingStepsInOrder(t *testing.T) {
	hoisted := false
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 3))
		tc, h := newHardware(t, Config{Capacity: 30, Hitless: true})
		var live []*flow.Rule
		for range 10 {
			slots := slices.Clone(h.slots)
			h.ops = nil
			steps := randomSteps(rng, &live, 30, 40, func() *flow.Rule { return denseRule(rng, 4, 50) })
			mustApply(t, tc, steps...)
			when := effectTimes(slots, h.ops)
			for i, a := range steps {
				for _, b := range steps[i+1:] {
					if when(a) > when(b) {
						hoisted = true
						if subject(a).Match.Overlaps(&subject(b).Match) {
							t.Fatalf("seed %d: %v took effect before %v", seed, subject(b), subject(a))
						}
					}
				}
			}
		}
	}
	if !hoisted {
		t.Error("no delete ever ran early")
	}
}

// effectTimes returns a function that tells at which operation a step took effect.
func effectTimes(slots []*flow.Rule, ops []Op) func(backends.Step) int {
	firstWrite, lastClear := map[*flow.Rule]int{}, map[*flow.Rule]int{}
	for i, op := range ops {
		if op.Kind == Clear {
			lastClear[slots[op.Slot]] = i
		} else if _, seen := firstWrite[op.Rule]; !seen {
			firstWrite[op.Rule] = i
		}
		slots[op.Slot] = op.Rule
	}
	return func(s backends.Step) int {
		if s.New != nil {
			return firstWrite[s.New]
		}
		return lastClear[s.Old]
	}
}

func TestMergeMovesEachRuleOnce(t *testing.T) {
	r := rulesOfGraph([]uint16{2, 1, 5}, [2]int{0, 1})
	moves := func(list ...[3]int) (edits []edit) {
		for _, m := range list {
			edits = append(edits, edit{rule: r[m[0]], from: m[1], to: m[2]})
		}
		return edits
	}
	swap := moves([3]int{0, 0, 2}, [3]int{2, 1, 0}, [3]int{0, 2, 1})
	for name, c := range map[string][2][]edit{
		"two rules creep down": {moves([3]int{1, 1, 2}, [3]int{0, 0, 1}, [3]int{1, 2, 9}, [3]int{0, 1, 8}), moves([3]int{1, 1, 9}, [3]int{0, 0, 8})},
		"the lower goes first": {moves([3]int{0, 0, 1}, [3]int{1, 2, 9}, [3]int{0, 1, 8}), moves([3]int{1, 2, 9}, [3]int{0, 0, 8})},
		"there and back":       {moves([3]int{0, 0, 1}, [3]int{0, 1, 0}), nil},
		"a swap needs three":   {swap, swap},
	} {
		if got := new(merger).merge(nil, c[0]); !slices.Equal(got, c[1]) {
			t.Errorf("%s: got %v, want %v", name, got, c[1])
		}
	}
}

// Each write pays for the fields in which it differs from what its slot last
// held, and tailor changes fewer than a placement without the deletion cache.
func TestTailorWeighsMatchDistance(t *testing.T) {
	w := generate(t, "acl", workload.Spec{Scenario: "churn", Capacity: 500, Fill: 85, Seed: 1})
	fieldsChanged := func(placement string, perField float64, batch int) (fields int) {
		p := profiles.Default()
		p.Cost.PerField = perField
		held := make([]flow.Match, w.Capacity)
		replayed(t, Config{Placement: placement, Profile: p, OnOp: func(op Op) {
			if op.Kind == Write {
				d := op.Rule.Match.Distance(&held[op.Slot])
				fields += d
				if math.Abs(op.Cost-0.6-perField*float64(d)) > 1e-9 {
					t.Fatalf("%+v changes %d fields", op, d)
				}
			}
			if op.Kind != Clear {
				held[op.Slot] = op.Rule.Match
			}
		}}, w, batch)
		return fields
	}
	for _, batch := range []int{1, 64} {
		careless := fieldsChanged("fastup", 0, batch)
		for _, perField := range []float64{0, 0.3} {
			if careful := fieldsChanged("tailor", perField, batch); careful > careless*3/4 {
				t.Errorf("batch %d, per_field %v: %d fields changed, and %d without the cache", batch, perField, careful, careless)
			}
		}
	}
}

func TestLargeTableStartsCoarse(t *testing.T) {
	w := generate(t, "firewall", workload.Spec{Scenario: "cold", Capacity: 1600, Seed: 1})
	tc, h := newHardware(t, Config{Capacity: coarseFrom + 5})
	var live []*flow.Rule
	for i, s := range stepsOf(w) {
		mustApply(t, tc, s)
		live = append(live, s.New)
		if i%5 == 0 {
			mustApply(t, tc, backends.Step{Old: live[0]})
			live = live[1:]
		}
		if i == 500 && tc.table(0).size() != coarseSlots {
			t.Errorf("a few rules take %d slots", tc.table(0).size())
		}
	}
	if !slices.Equal(h.slots, tc.table(0).rules) {
		t.Fatal("the table and the hardware differ")
	}
	h.slots = slices.DeleteFunc(h.slots, func(r *flow.Rule) bool { return r == nil })
	h.check(live)
}

func TestHugeTableGrowsWithItsRules(t *testing.T) {
	w := generate(t, "firewall", workload.Spec{Scenario: "cold", Capacity: 1600, Seed: 1})
	slots := map[*flow.Rule]int{}
	tc, err := New(Config{Capacity: MaxCapacity - 1, OnOp: func(op Op) {
		if op.Kind == Write {
			slots[op.Rule] = op.Slot
		}
	}})
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range append(stepsOf(w), stepsOf(generate(t, "acl", workload.Spec{Scenario: "cold", Capacity: 1600, Seed: 2}))...) {
		mustApply(t, tc, s)
	}
	table := tc.table(0)
	if table.size() < 2*coarseSlots || table.size() > 2*refinement*table.count {
		t.Errorf("%d rules take %d slots", table.count, table.size())
	}
	for r, slot := range slots {
		if table.slotOf(r)*table.stride != slot {
			t.Fatalf("%s was written to slot %d, and is thought to be in %d", r, slot, table.slotOf(r)*table.stride)
		}
	}
}

func TestFreeSlotPathDoesNotAllocate(t *testing.T) {
	if testenv.Race {
		t.Skip("the race detector makes sync.Pool drop its items at random")
	}
	w := generate(t, "firewall", workload.Spec{Scenario: "churn", Capacity: 2000, Seed: 1})
	tc, i := loaded(t, Config{}, w), 0
	steps := make([]backends.Step, 1)
	allocations := testing.AllocsPerRun(1000, func() {
		i++
		for _, steps[0] = range [...]backends.Step{{Old: w.Table[i]}, {New: w.Table[i]}} {
			_, _ = tc.Apply(t.Context(), steps)
		}
	})
	if s := tc.Stats(); allocations != 0 || s.CacheHits < 990 {
		t.Errorf("%v allocations for a delete and an add; %+v", allocations, s)
	}
}
