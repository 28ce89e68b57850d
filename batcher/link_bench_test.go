package batcher

import (
	"fmt"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
)

// BenchmarkLink finds the mods of a window that share a rule: by the Bloom filter and its exact
// check, and by a hash table of all keys alone. One mod in ten repeats an earlier one's rule.
func BenchmarkLink(b *testing.B) {
	for _, size := range []int{64, 1024, 65536} {
		mods := make([]*flow.Mod, size)
		for i := range mods {
			n := i - i%10/9
			mods[i] = new(must.Get(flow.ParseMod(fmt.Sprintf("ip,nw_dst=10.0.%d.%d,actions=drop", n>>8, n&255))))
		}
		l, first, linked := newLinker(), map[flow.Key]int{}, make([]bool, size)
		withoutFilter := func() []bool {
			clear(first)
			clear(linked)
			for i, m := range mods {
				if j, seen := first[m.Key()]; seen {
					linked[i], linked[j] = true, true
				} else {
					first[m.Key()] = i
				}
			}
			return linked
		}
		if !slices.Equal(l.link(mods).Linked, withoutFilter()) {
			b.Fatal("the two ways disagree")
		}
		run := func(name string, link func()) {
			b.Run(fmt.Sprintf("%s/mods=%d", name, size), func(b *testing.B) {
				for b.Loop() {
					link()
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*size), "ns/mod")
			})
		}
		run("bloom", func() { l.link(mods) })
		run("table", func() { withoutFilter() })
	}
}
