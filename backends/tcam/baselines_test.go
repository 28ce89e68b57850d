package tcam

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

func TestBulkMovesEqualSingleMoves(t *testing.T) {
	for _, placement := range []string{"rt-s", "sorted"} {
		for _, kind := range []profiles.Kind{profiles.Lower, profiles.Higher} {
			const capacity = 40
			profile := profiles.Default()
			profile.Displacement.Kind = kind
			config := Config{Placement: placement, Capacity: capacity, Profile: profile}
			bulk := must.Get(New(config))
			single, hardware := newHardware(t, config)
			rng := rand.New(rand.NewPCG(1, 2))
			var live []*flow.Rule
			for range 2000 {
				step := randomSteps(rng, &live, capacity, 1, func() *flow.Rule { return denseRule(rng, 8, 12) })
				mustApply(t, bulk, step...)
				mustApply(t, single, step...)
				if got := bulk.table(0).rules; !slices.Equal(got, hardware.slots) {
					t.Fatalf("%s: the slots hold %v, want %v", placement, got, hardware.slots)
				}
			}
			got, want := bulk.Stats(), single.Stats()
			if math.Abs(got.Cost-want.Cost) < 1e-6 {
				got.Cost = want.Cost
			}
			if got != want || got.Moves == 0 {
				t.Errorf("%s: counted %+v, want %+v", placement, got, want)
			}
		}
	}
}

// chainByDefinition solves FastUp's equation 2 for every slot between end and the hole.
// Of equally short chains it takes the one whose slots are nearest to end.
func chainByDefinition(t *table, hole, end, mid int, dir direction) []int {
	step := int(dir)
	chains := map[int][]int{hole: {hole}}
	shortest := func(from int, isLast func(slot int) bool) (best []int) {
		for slot := from; ; slot += step {
			best = shorterChain(best, chains[slot])
			if slot == hole || isLast(slot) {
				return best
			}
		}
	}
	for slot := hole - step; slot != end; slot -= step {
		rest := shortest(slot+step, func(to int) bool { return holdsBack(t.rules[to], t.rules[slot], dir) })
		chains[slot] = append([]int{slot}, rest...)
	}
	return shortest(end+step, func(slot int) bool { return slot == mid })
}

func TestChainsAreThoseOfTheDefinition(t *testing.T) {
	const capacity = 60
	longest := 0
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 3))
		tc := must.Get(New(Config{Placement: "fastup", Capacity: capacity}))
		table := tc.table(0)
		for range capacity {
			r := denseRule(rng, 6, 1000)
			pred, succ := table.rca(r)
			if table.holeBelow(pred+1) >= succ {
				var down, up []int
				if hole := table.holeBelow(succ); hole < capacity {
					down = chainByDefinition(table, hole, pred, succ, downward)
				}
				if hole := table.holeAbove(pred); hole >= 0 {
					up = chainByDefinition(table, hole, succ, pred, upward)
				}
				want := shorterChain(down, up)
				ssa, dpa := table.ssa(pred, succ), dp{table}.dpa(pred, succ)
				if !slices.Equal(ssa, want) || !slices.Equal(dpa, want) {
					t.Fatalf("seed %d: SSA finds %v and the dynamic program %v, want %v", seed, ssa, dpa, want)
				}
				longest = max(longest, len(want))
			}
			mustApply(t, tc, backends.Step{New: r})
		}
	}
	if longest < 4 {
		t.Errorf("the longest chain has only %d slots", longest)
	}
}

func TestBaselinesStopWithinABatch(t *testing.T) {
	w := generate(t, "firewall", workload.Spec{Scenario: "cold", Capacity: 200, Seed: 1})
	for _, placement := range Placements() {
		if placement == "tailor" {
			continue
		}
		ctx, cancel := context.WithCancel(t.Context())
		steps := stepsOf(w)
		armed := false
		tc := loaded(t, Config{Placement: placement, OnOp: func(Op) {
			if armed {
				cancel()
			}
		}}, w)
		mustApply(t, tc, steps[:100]...)
		armed = true
		_, err := tc.Apply(ctx, steps[100:])
		if rules := tc.Stats().Rules; !errors.Is(err, context.Canceled) || rules > 101 {
			t.Errorf("%s went on to %d rules, and returned %v", placement, rules, err)
		}
		cancel()
	}
}

// BenchmarkBaselines loads 31,654 firewall rules in random order.
func BenchmarkBaselines(b *testing.B) {
	w, _, err := workload.Read(testenv.Data(b, "workloads"), "fw1_10k-cold")
	if err != nil {
		b.Fatal(err)
	}
	steps := stepsOf(w)
	for _, placement := range []string{"plain", "rt-s", "sorted", "dp", "fastrule", "fastup", "coptua"} {
		b.Run(placement, func(b *testing.B) {
			for b.Loop() {
				tc := loaded(b, Config{Placement: placement}, w)
				for batch := range slices.Chunk(steps, 1024) {
					mustApply(b, tc, batch...)
				}
				b.ReportMetric(float64(tc.Stats().Writes), "writes")
			}
		})
	}
}
