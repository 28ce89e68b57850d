package reconcile

import (
	"context"
	"errors"
	"math/rand/v2"
	"strings"

	"tailor/backends"
	"tailor/flow"
)

// A fakeSwitch is an OpenFlow switch that reorders between barriers if it has
// an rng, and refuses every mod that has the action it dislikes.
type fakeSwitch struct {
	table    flow.Table
	rng      *rand.Rand
	dislikes string
	sent     []string
}

func (*fakeSwitch) Traits() backends.Traits { return backends.Traits{} }

func (s *fakeSwitch) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	errs := make([]*flow.Error, len(steps))
	var waiting []int
	for i := 0; i <= len(steps); i++ {
		if i == len(steps) || steps[i].Wait {
			if s.rng != nil {
				s.rng.Shuffle(len(waiting), func(a, b int) { waiting[a], waiting[b] = waiting[b], waiting[a] })
			}
			for _, j := range waiting {
				errs[j] = s.run(steps[j].Mod)
			}
			waiting = nil
		}
		waiting = append(waiting, i)
	}
	for i, err := range errs {
		if err != nil {
			rejected = append(rejected, backends.Rejection{Step: i, Err: err})
		}
	}
	return rejected, nil
}

func (s *fakeSwitch) run(m *flow.Mod) (refusal *flow.Error) {
	s.sent = append(s.sent, m.String())
	if s.dislikes != "" && strings.Contains(m.Actions.String(), s.dislikes) {
		return &flow.Error{Code: "bad_action"}
	}
	errors.As(s.table.Apply(m), &refusal)
	return refusal
}
