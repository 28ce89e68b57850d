package reconcile

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/profiles"
)

// A bundlingSwitch takes bundles, and answers every reading with all its rules.
type bundlingSwitch struct{ fakeSwitch }

func (s *bundlingSwitch) Rules(context.Context, ...*flow.Mod) (all []Entry, _ error) {
	for r := range s.table.All() {
		all = append(all, Entry{Rule: r})
	}
	return all, nil
}

func (s *bundlingSwitch) carry(_ context.Context, steps []backends.Step, _ []int) (*backends.Rejection, error) {
	before := flow.Table{Capacity: s.table.Capacity}
	for r := range s.table.All() {
		before.Commit(flow.Change{New: r})
	}
	for i, step := range steps {
		if refusal := s.run(step.Mod); refusal != nil {
			s.table = before
			return &backends.Rejection{Step: i, Err: refusal}, nil
		}
	}
	return nil, nil
}

// A full table makes bundles fail and numberings decline, in any order.
func TestBundlesToAFullTableLeaveEveryRuleWithinReach(t *testing.T) {
	const size = 20
	for seed := range uint64(100) {
		rng, profile := rand.New(rand.NewPCG(seed, 0)), *profiles.Default()
		profile.Driver = []profiles.Driver{profiles.Holes, profiles.GroupHoles}[seed%2]
		device, direct := new(bundlingSwitch), new(bundlingSwitch)
		device.table.Capacity, direct.table.Capacity = size, size
		s := start(t, pipeline.Config{Renumber: true, Profile: &profile, Capacity: size}, device)
		add := func() *flow.Mod {
			return flowtest.Mod(fmt.Sprintf("priority=%d,ip,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%d actions=drop",
				1+rng.IntN(300), rng.IntN(256), rng.IntN(4), rng.IntN(256), rng.IntN(4)))
		}
		for round := range 12 {
			s.crowded = s.crowded || rng.IntN(8) == 0 // as another table may find
			var txn Txn
			rules := direct.table.Sorted()
			for range 1 + rng.IntN(25) {
				if len(rules) > 0 && rng.IntN(5) < 2 {
					txn.Mods = append(txn.Mods, deletion(rules[rng.IntN(len(rules))]))
				} else {
					txn.Mods = append(txn.Mods, add())
				}
			}
			if rng.IntN(5) == 0 {
				txn.Kind, txn.Mods = Reload, []*flow.Mod{flowtest.Mod("delete")}
				for _, r := range rules {
					shifted := &flow.Mod{Rule: *r}
					shifted.Priority += uint16(rng.IntN(3))
					txn.Mods = append(txn.Mods, shifted)
				}
			}
			var steps []backends.Step
			for _, m := range txn.Mods {
				steps = append(steps, backends.Step{Mod: m})
			}
			if rng.IntN(2) == 0 {
				txn.Via = device.carry
				must.Get(direct.carry(t.Context(), steps, nil))
			} else {
				must.Get(direct.Apply(t.Context(), steps))
			}
			if must.Get(s.Commit(t.Context(), txn, epoch)).Declined {
				txn.Kind = Window
				must.Get(s.Commit(t.Context(), txn, epoch))
			}
			for n := rng.IntN(8) - 5; n > 0; n-- {
				must.Get(s.Commit(t.Context(), Txn{Kind: Tidy}, epoch))
			}
			if s.table.Len() != direct.table.Len() {
				t.Fatalf("seed %d, round %d: the table is\n%swant\n%s", seed, round, text(&s.table), text(&direct.table))
			}
			for rule := range s.table.All() {
				r := s.record(rule)
				if device.table.Get(r.heldKey()) == nil || (s.tables[0] == nil && r.Priority != rule.Priority) {
					t.Fatalf("seed %d, round %d: a delete would miss %s, which is said to be at %d", seed, round, rule, r.Priority)
				}
			}
		}
	}
}
