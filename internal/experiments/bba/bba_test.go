package bba

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
)

func rule(t testing.TB, priority int, value, mask uint32) *flow.Rule {
	t.Helper()
	m, err := flow.ParseMatch(fmt.Sprintf("reg0=%#x/%#x", value&mask, mask))
	if err != nil {
		t.Fatal(err)
	}
	return &flow.Rule{Match: m, Priority: uint16(priority)}
}

func legal(slots []*flow.Rule) bool {
	for i, a := range slots {
		for _, b := range slots[i+1:] {
			if a != nil && b != nil && a.Priority < b.Priority && a.Match.Overlaps(&b.Match) {
				return false
			}
		}
	}
	return true
}

// randomCase returns a legal layout, far from sorted, with a free slot, and a rule to add.
func randomCase(t testing.TB, rng *rand.Rand, size int) (slots []*flow.Rule, add *flow.Rule) {
	bits := uint32(1)<<(3+rng.IntN(5)) - 1
	random := func(mask uint32) *flow.Rule { return rule(t, rng.IntN(12), rng.Uint32(), mask&bits) }
	slots = make([]*flow.Rule, size)
	for _, slot := range rng.Perm(size)[1+rng.IntN(2):] {
		for range 50 {
			slots[slot] = random(rng.Uint32() | rng.Uint32())
			if legal(slots) {
				break
			}
			slots[slot] = nil
		}
	}
	return slots, random(rng.Uint32() & rng.Uint32())
}

// bruteForce tries every layout.
func bruteForce(slots []*flow.Rule, add *flow.Rule) int {
	layout := slices.Clone(slots)
	layout[slices.Index(layout, nil)] = add
	best := len(slots) + 1
	var permute func(from, writes int)
	permute = func(from, writes int) {
		if from == len(layout) && writes < best && legal(layout) {
			best = writes
		}
		for i := from; i < len(layout); i++ {
			layout[from], layout[i] = layout[i], layout[from]
			if r := layout[from]; r != nil && r != slots[from] {
				permute(from+1, writes+1)
			} else {
				permute(from+1, writes)
			}
			layout[from], layout[i] = layout[i], layout[from]
		}
	}
	permute(0, 0)
	return best
}

func TestSearchEqualsBruteForce(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	deepest := 0
	for i := range 500 {
		slots, add := randomCase(t, rng, 3+i%6)
		want := bruteForce(slots, add)
		if got, ok := Search(slots, add); !ok || got != want {
			t.Fatalf("Search = %d, %v; want %d for %v in %v", got, ok, want, add, slots)
		}
		deepest = max(deepest, want)
	}
	if deepest < 5 {
		t.Errorf("the hardest case took only %d writes", deepest)
	}
}

func TestOptimumEqualsSearch(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for i := range 2000 {
		slots, add := randomCase(t, rng, 3+i%12)
		want, _ := Search(slots, add)
		for _, known := range []int{want, len(slots)} {
			if got, exact := Optimum(slots, add, known); !exact || got != want {
				t.Fatalf("Optimum(known %d) = %d, %v; want %d for %v in %v", known, got, exact, want, add, slots)
			}
		}
	}
}

// The paper's point (its Fig. 6): moving rules both ways can beat every one-way chain.
func TestOptimumMovesBothWays(t *testing.T) {
	// The new rule belongs between top and a. Pushing a, b and c down takes 4 writes.
	y, top := rule(t, 1, 0x10, 0x1f), rule(t, 9, 0x00, 0x1f)
	a, b, c := rule(t, 4, 0x01, 0x11), rule(t, 3, 0x01, 0x11), rule(t, 2, 0x01, 0x11)
	slots, add := []*flow.Rule{y, top, a, b, c, nil}, rule(t, 5, 0, 0x10)
	if got, _ := Search(slots, add); got != 3 {
		t.Errorf("Search = %d, want 3: y down, top up, the new rule", got)
	}
	if got, _ := Optimum(slots, add, 4); got != 3 {
		t.Errorf("Optimum = %d, want 3", got)
	}
}

func TestSearchRefusesAFullTable(t *testing.T) {
	if _, ok := Search([]*flow.Rule{rule(t, 1, 0, 1)}, rule(t, 2, 0, 1)); ok {
		t.Error("found room in a full table")
	}
}
