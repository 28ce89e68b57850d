package transform

import (
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/profiles"
)

// startedOrderer has some 600 firewall rules of few priorities to add or delete, and room for 20.
func startedOrderer(seed uint64, order profiles.Orders) *orderer {
	rng := rand.New(rand.NewPCG(seed, 3))
	var puts, removals []move
	for _, r := range must.Get(workload.Generate("firewall", 600, seed)) {
		r.Priority /= uint16(1 + 20*(seed%2))
		if rng.IntN(2) == 0 {
			puts = append(puts, move{Step: backends.Step{New: r}, rule: r, kind: adds})
		} else {
			removals = append(removals, move{Step: backends.Step{Old: r}, rule: r, kind: deletes, index: rng.IntN(600)})
		}
	}
	slices.Reverse(removals)
	o := new(orderer)
	o.start(append(puts, removals...), &profiles.Profile{Order: order}, max(len(puts), len(removals))+20, len(puts))
	return o
}

func mustPrecede(o *orderer, i, j int) bool {
	a, b := o.moves[i], o.moves[j]
	return i < j && (a.rule.Priority != b.rule.Priority || a.kind != b.kind) && a.rule.Match.Overlaps(&b.rule.Match)
}

var againstPriority = profiles.Orders{Add: profiles.Ascending, Delete: profiles.Descending}

func TestBackwardsIsADepthFirstSearch(t *testing.T) {
	for seed := range uint64(4) {
		o := startedOrderer(seed, againstPriority)
		var want []int
		seen := make([]bool, len(o.moves))
		var visit func(from, j int)
		visit = func(from, j int) {
			if seen[j] {
				return
			}
			seen[j] = true
			for i := j - 1; i >= from; i-- {
				if mustPrecede(o, i, j) {
					visit(from, i)
				}
			}
			want = append(want, j)
		}
		for j := len(o.puts) - 1; j >= 0; j-- {
			visit(0, j)
		}
		for j := len(o.moves) - 1; j >= len(o.puts); j-- {
			visit(len(o.puts), j)
		}
		if got := slices.Concat(o.puts, o.deletes); !slices.Equal(got, want) {
			t.Fatalf("seed %d: got %v, want %v", seed, got, want)
		}
	}
}

func TestDeletesAreReleasedAsEarlyAsTheyMayGo(t *testing.T) {
	for seed := range uint64(4) {
		o := startedOrderer(seed, []profiles.Orders{{}, againstPriority}[seed/2])
		want := make([]int, len(o.moves))
		for place, put := range o.puts {
			want[put] = place + 1
		}
		for d := len(o.puts); d < len(o.moves); d++ {
			for i := range d {
				if mustPrecede(o, i, d) {
					want[d] = max(want[d], want[i])
				}
			}
		}
		for _, d := range o.release(true) {
			if int(d.key) != want[d.at] {
				t.Fatalf("seed %d: move %d waits for %d puts, want %d", seed, d.at, d.key, want[d.at])
			}
		}
	}
}

// Whenever the search gives up, the table never overflows, and each delete that goes early is counted.
func TestASearchCutShortStillFits(t *testing.T) {
	for seed, effort := range []int{0, 1000, 30_000, 300_000, fixedEffort} {
		o := startedOrderer(uint64(seed), profiles.Orders{})
		room := o.room
		forced := o.orderWithinRoom(effort)
		place := map[*flow.Rule]int{}
		for i, mv := range o.out {
			place[mv.rule], room = i, room-mv.growth()
			if room < 0 {
				t.Fatalf("effort %d: step %d overfills the table", effort, i)
			}
		}
		early := 0
		for j, mv := range o.moves {
			for i := range j {
				if mustPrecede(o, i, j) && place[o.rules[i]] > place[mv.rule] {
					early++
					break
				}
			}
		}
		if len(o.out) != len(o.moves) || len(place) != len(o.moves) || early > forced {
			t.Errorf("effort %d: %d steps for %d moves; %d early, %d counted", effort, len(o.out), len(o.moves), early, forced)
		}
	}
}

func TestLabelsFallAlongTheList(t *testing.T) {
	const n = 3000
	rng := rand.New(rand.NewPCG(1, 2))
	for name, next := range map[string]func(item int) int{
		"end": func(int) int { return -1 }, "front": func(i int) int { return i - 1 },
		"one place": func(i int) int { return min(i-1, 5) }, "anywhere": func(i int) int { return max(-1, i-1-rng.IntN(3)) },
	} {
		labels := make([]int64, n)
		list := newLabelledList(n, func(item int, label int64) { labels[item] = label })
		var want []int
		for item := range n {
			before, at := next(item), len(want)
			if before >= 0 {
				at = slices.Index(want, before)
			}
			list.insertBefore(item, before)
			want = slices.Insert(want, at, item)
		}
		if !slices.Equal(slices.Collect(list.all()), want) {
			t.Fatalf("%s: the items are out of order", name)
		}
		for i, item := range want {
			if labels[item] <= 0 || (i > 0 && labels[item] >= labels[want[i-1]]) {
				t.Fatalf("%s: place %d has label %d", name, i, labels[item])
			}
		}
	}
}
