package overlap

import (
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
)

// randomRule constrains a few bits of inline, outlying and wide fields.
func randomRule(rng *rand.Rand, density int) *flow.Rule {
	var b flow.Builder
	for _, name := range []string{"ip_src", "tcp_dst", "reg5", "ipv6_dst"} {
		f := flow.FieldByName(name)
		value, mask := make([]byte, f.Size()), make([]byte, f.Size())
		for range rng.IntN(density) {
			i := rng.IntN(f.Size())
			value[i], mask[i] = byte(rng.Uint32()), byte(rng.Uint32()&rng.Uint32())
		}
		b.Set(f, value, mask)
	}
	return &flow.Rule{Match: b.Match(), Priority: []uint16{0, 1, 500, 65535}[rng.IntN(4)]}
}

func TestAgainstScan(t *testing.T) {
	x := New(nil) // each round finds the memory of the last
	for seed := range uint64(24) {
		rng := rand.New(rand.NewPCG(seed, 0))
		slots := make([]*flow.Rule, 1+rng.IntN([]int{70, 600, 1500}[seed%3]))
		density := 2 + rng.IntN(6)
		for i := 0; i < len(slots); i += 1 + rng.IntN(40) {
			slots[i] = randomRule(rng, density)
		}
		x.Reset(slots)
		r := randomRule(rng, density)
		for range 1000 {
			if i := rng.IntN(len(slots)); slots[i] == nil {
				slots[i] = randomRule(rng, density)
				x.Add(i)
			} else {
				x.Remove(i)
				slots[i] = nil
			}
			if rng.IntN(3) == 0 { // else the same rule again, with planes that are new to it
				r = randomRule(rng, density)
			}
			from := rng.IntN(len(slots) + 1)
			compare(t, x, r, from, from+rng.IntN(len(slots)+1-from))
		}
	}
}

func compare(t *testing.T, x *Index, r *flow.Rule, from, to int) {
	t.Helper()
	var all []int
	var higher, lower uint64 // in from's block
	last, first := from-1, to
	for i := from; i < to; i++ {
		o := x.slots[i]
		if o == nil || !o.Match.Overlaps(&r.Match) {
			continue
		}
		all = append(all, i)
		bit := uint64(1) << (i - from&^63)
		if o.Priority > r.Priority {
			last, higher = i, higher|bit
		} else if o.Priority < r.Priority {
			first, lower = min(first, i), lower|bit
		}
	}
	if got := slices.Collect(x.Overlapping(r, from, to)); !slices.Equal(got, all) {
		t.Fatalf("Overlapping in [%d, %d) = %v, want %v", from, to, got, all)
	}
	slices.Reverse(all)
	if got := slices.Collect(x.Backward(r, from, to)); !slices.Equal(got, all) {
		t.Fatalf("Backward in [%d, %d) = %v, want %v", from, to, got, all)
	}
	if l, f := x.LastHigher(r, from, to), x.FirstLower(r, from, to); l != last || f != first {
		t.Fatalf("nearest in [%d, %d) are %d and %d, want %d and %d", from, to, l, f, last, first)
	}
	if b := from / BlockSize; from < to {
		if h, l := x.Higher(r, b, Span(b, from, to)), x.Lower(r, b, Span(b, from, to)); h != higher || l != lower {
			t.Fatalf("block %d has %x and %x, want %x and %x", b, h, l, higher, lower)
		}
	}
}
