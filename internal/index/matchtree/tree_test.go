package matchtree

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
)

var kinds = map[string]func(rng *rand.Rand) string{
	"crossing": func(rng *rand.Rand) string {
		return fmt.Sprintf("ip,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%d", rng.IntN(256), rng.IntN(9), rng.IntN(256), rng.IntN(9))
	},
	"more words than an outline": func(rng *rand.Rand) string {
		return fmt.Sprintf("ipv6,ipv6_src=%x::%x/3::3,ipv6_dst=%x::%x/3::1,metadata=%d/1,reg%d=%d",
			rng.IntN(4), rng.IntN(4), rng.IntN(4), rng.IntN(2), rng.IntN(2), rng.IntN(8), rng.IntN(2))
	},
	"one match": func(*rand.Rand) string { return "tcp" },
}

func TestTreeAgreesWithAScan(t *testing.T) {
	var tree Tree
	for name, match := range kinds {
		rng := rand.New(rand.NewPCG(1, 2))
		draw := func() *flow.Rule {
			mod := must.Get(flow.ParseMod(fmt.Sprintf("priority=%d,%s actions=drop", rng.IntN(50), match(rng))))
			return &mod.Rule
		}
		var rules []*flow.Rule
		var scores []int64
		for range 300 {
			rules, scores = append(rules, draw()), append(scores, rng.Int64N(1000))
		}
		tree.Reset(rules, func(i int) int64 { return scores[i] })
		for step := range 2000 {
			r := draw()
			if step%4 == 0 {
				rules, scores = append(rules, r), append(scores, rng.Int64N(1000))
				tree.Add(r, scores[len(scores)-1])
			}
			changed := rng.IntN(len(rules))
			scores[changed] = rng.Int64N(2) * rng.Int64N(1000)
			tree.SetScore(changed, scores[changed])

			side := rng.IntN(3)
			band := []Band{Any(), Above(r), Below(r)}[side]
			var want []int
			var best int64
			for i, other := range rules {
				inBand := []bool{true, other.Priority > r.Priority, other.Priority < r.Priority}[side]
				if inBand && scores[i] > 0 && other.Match.Overlaps(&r.Match) {
					want, best = append(want, i), max(best, scores[i])
				}
			}
			number, got := tree.Best(r, band)
			if got != best || (best > 0 && scores[number] != best) {
				t.Fatalf("%s, step %d: the best score is %d, want %d", name, step, got, best)
			}
			for range tree.Overlapping(r, band) {
				break // panics if the search goes on
			}
			if got := slices.Sorted(tree.Overlapping(r, band)); !slices.Equal(got, want) {
				t.Fatalf("%s, step %d: got %v, want %v", name, step, got, want)
			}
		}
		if tree.root.children == nil {
			t.Errorf("%s: the tree is still one list", name)
		}
	}
}
