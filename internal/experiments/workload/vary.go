package workload

import (
	"math/rand/v2"
	"slices"
	"strconv"

	"tailor/flow"
)

// outputs are the actions that generated rules draw from.
var outputs = func() (all [48]flow.Actions) {
	for i := range all {
		all[i], _ = flow.ParseActions("output:" + strconv.Itoa(i+1)) // always valid
	}
	return all
}()

func randomActions(rng *rand.Rand) flow.Actions { return outputs[rng.IntN(len(outputs))] }

// similar returns a rule that differs from r in its actions and in one field, which it
// narrows. It overlaps nothing that r does not, so r's priority is right for it too.
func similar(rng *rand.Rand, r *flow.Rule) *flow.Rule {
	s := *r
	s.Actions = randomActions(rng)
	for _, name := range []string{"nw_src", "nw_dst", "tcp_src", "udp_src", "dl_src"} {
		f := flow.FieldByName(name)
		value, mask := r.Match.Get(f)
		if value == nil {
			value, mask = make([]byte, f.Size()), make([]byte, f.Size())
		}
		i := slices.IndexFunc(mask, func(b byte) bool { return b != 0xff })
		if i < 0 {
			continue
		}
		wider := mask[i]
		mask[i] |= mask[i]>>1 | 0x80
		value[i] |= byte(rng.Uint32()) & mask[i] &^ wider
		if m := r.Match.With(f, value, mask); m.Check() == nil {
			s.Match = m
			break
		}
	}
	return &s
}
