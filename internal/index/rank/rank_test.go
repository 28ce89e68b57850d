package rank

import (
	"math/rand/v2"
	"testing"
)

func TestCountsAgreeWithAList(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	draw := func() uint16 { return uint16(rng.IntN(3)*0x7f00 + rng.IntN(0x200)) }
	var c Counts
	list := map[uint16]int{}
	for range 2000 {
		p := draw()
		n := rng.IntN(5) - list[p]
		c.Add(p, n)
		list[p] += n

		p = draw()
		higher, total := 0, 0
		for other, n := range list {
			total += n
			if other > p {
				higher += n
			}
		}
		if lo, hi := c.Span(p); lo != higher || hi != higher+list[p] || c.Total() != total {
			t.Fatalf("priority %d spans %d to %d of %d, want %d to %d of %d", p, lo, hi, c.Total(), higher, higher+list[p], total)
		}
	}
}
