package numbering

import (
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
)

// The entries crowd at a few priorities, so that most do not fit their own blocks.
func TestTheIndexAgainstAScan(t *testing.T) {
	for seed := range uint64(6) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var x index
		var entries []*Entry
		for i := range 4000 {
			r, crowd := randomRule(rng, 12), []int{60_000 - i, rng.IntN(3000), 100 + 20*(i/150%30)}[min(int(seed%3), 1+i/1500)]
			e := &Entry{Rule: r, held: &flow.Rule{Priority: uint16(1 + crowd + rng.IntN(3))}}
			x.add(e)
			entries = append(entries, e)
			if gone := rng.IntN(4 * len(entries)); gone < len(entries) {
				x.remove(entries[gone])
				entries = slices.Delete(entries, gone, gone+1)
			}
			if i%50 != 0 {
				continue
			}
			floor, ceiling := uint16(0), uint16(highest+1)
			for _, other := range entries {
				switch {
				case x.entries[other.cell] != other:
					t.Fatalf("seed %d: %v has lost its cell", seed, other.Rule)
				case !other.Rule.Match.Overlaps(&r.Match):
				case other.Rule.Priority < r.Priority:
					floor = max(floor, other.Priority())
				case other.Rule.Priority > r.Priority:
					ceiling = min(ceiling, other.Priority())
				}
			}
			if low, high := x.floor(r, 0), x.ceiling(r, highest+1); low != floor || high != ceiling {
				t.Fatalf("seed %d: %v lies between %d and %d, not %d and %d", seed, r, floor, ceiling, low, high)
			}
		}
	}
}
