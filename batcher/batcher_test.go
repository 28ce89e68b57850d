package batcher

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/testing/flowtest"
)

func TestWindowIsDue(t *testing.T) {
	start, m := time.Unix(100, 0), new(flow.Mod)
	w := New(3, time.Second)
	check := func(when string, want time.Time) {
		t.Helper()
		if due, ok := w.Due(); ok == want.IsZero() || (ok && !due.Equal(want)) {
			t.Errorf("%s: due %v, %v; want %v", when, due, ok, want)
		}
	}
	check("empty", time.Time{})
	w.Add(m, start)
	check("a lone mod", start)
	if w.Add(m, start.Add(time.Millisecond)) {
		t.Error("two mods fill a window of three")
	}
	check("a burst", start.Add(time.Second))
	w.Fence(start.Add(2 * time.Millisecond))
	check("a fence", start)
	if !w.Add(m, start) || len(w.Take().Mods) != 3 {
		t.Error("three mods do not make a full batch")
	}
	check("taken", time.Time{})
}

func TestLinksAgainstEveryPair(t *testing.T) {
	w := New(1000, 0)
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		mods := flowtest.Trace(rng, 1+rng.IntN(40))
		want := make([]bool, len(mods))
		for i, a := range mods {
			w.Add(a, time.Time{})
			for j, b := range mods {
				want[i] = want[i] || (i != j && (a.Wildcard() || (a.Reaches(&b.Rule) && !b.Wildcard()) || b.Reaches(&a.Rule)))
			}
		}
		if got := w.Take().Linked; !slices.Equal(got, want) {
			t.Fatalf("seed %d: linked %v, want %v", seed, got, want)
		}
	}
}

func TestFalsePositivesLinkNothing(t *testing.T) {
	const n = 1 << 16
	w := New(n, 0)
	for i := range n {
		w.Add(&flow.Mod{Rule: flow.Rule{Priority: uint16(i)}}, time.Time{})
	}
	if b := w.Take(); b.FalsePositives == 0 || b.FalsePositives > n/500 || slices.Contains(b.Linked, true) {
		t.Errorf("%d false positives in %d; some linked: %v", b.FalsePositives, n, slices.Contains(b.Linked, true))
	}
}

func Example() {
	window := New(100, time.Millisecond)
	for _, line := range []string{"priority=1,tcp actions=drop", "priority=1,udp actions=drop", "delete tcp"} {
		mod, _ := flow.ParseMod(line)
		window.Add(&mod, time.Now())
	}
	fmt.Println(window.Take().Linked)
	// Output: [true false true]
}
