package proxy

import (
	"cmp"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"tailor/internal/openflow/ofp"
)

func TestPacker(t *testing.T) {
	mod, barrier := ofp.New(ofp.V10, ofp.TypeFlowMod, 1, nil), ofp.New(ofp.V10, ofp.TypeBarrierRequest, 2, nil)
	tableIDs := ofp.New(ofp.V10, ofp.TypeFlowModTableID, 3, []byte{1, 0, 0, 0, 0, 0, 0, 0})
	for name, c := range map[string]struct {
		said  []ofp.Message
		gap   time.Duration
		want  []int // messages in each body
		limit int
	}{
		"a barrier ends the wait": {[]ofp.Message{mod, mod, barrier, mod}, time.Millisecond, []int{3, 1}, 0},
		"the bus's limit ends it": {slices.Repeat([]ofp.Message{mod}, 5), time.Microsecond, []int{2, 2, 1}, 20},
		"quiet ends it":           {[]ofp.Message{mod, mod}, 3 * time.Millisecond, []int{1, 1}, 0},
		"a trickle is not held":   {slices.Repeat([]ofp.Message{mod}, 20), 1500 * time.Microsecond, []int{14, 6}, 0},
		"table ids are repeated":  {[]ofp.Message{tableIDs, mod, barrier, barrier}, time.Millisecond, []int{1, 3, 2}, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			in := make(chan ofp.Message)
			go func() {
				for _, m := range c.said {
					in <- m
					time.Sleep(c.gap)
				}
				close(in)
			}()
			var got []int
			p := packer{in: in, limit: cmp.Or(c.limit, packSize)}
			for body := p.next(); body != nil; body = p.next() {
				n := 0
				for ; len(body) > 0; n++ {
					_, body, _ = ofp.Cut(body)
				}
				got = append(got, n)
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("%s: got %v, want %v", name, got, c.want)
			}
		})
	}
}
