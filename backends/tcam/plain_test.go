package tcam

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

func TestPlainTakesTheProfilesTime(t *testing.T) {
	for _, kind := range []profiles.Kind{profiles.Lower, profiles.Higher, profiles.Both, profiles.None} {
		p := profiles.Default()
		p.Cost = profiles.Cost{Add: 1, Modify: 2, Delete: 3, Move: 0.1, PerField: 0.2, ModifyMove: 0.3, DeleteMove: 0.4, AddPerEntry: 0.01}
		p.Displacement = profiles.Displacement{Kind: kind, Exponent: 1.2}
		silent, _ := New(Config{Placement: "plain", Capacity: 30, Profile: p})
		tc, _ := newHardware(t, Config{Placement: "plain", Capacity: 30, Profile: p})
		rng := rand.New(rand.NewPCG(1, 2))
		priorities := rng.Perm(300)
		draw := func() *flow.Rule {
			defer func() { priorities = priorities[1:] }()
			return parseRule(t, fmt.Sprintf("priority=%d,tcp", priorities[0]))
		}
		var live []*flow.Rule
		want := 0.0
		for range 300 {
			s := randomSteps(rng, &live, 30, 1, draw)[0]
			want += stockTime(p, s, live)
			mustApply(t, tc, s)
			mustApply(t, silent, s)
		}
		for _, got := range []Stats{tc.Stats(), silent.Stats()} {
			if math.Abs(got.Cost-want) > 1e-6 || got.Writes != tc.Stats().Writes {
				t.Errorf("%s: %+v, want %v ms and %d writes", kind, got, want, tc.Stats().Writes)
			}
		}
	}
}

func stockTime(p *profiles.Profile, s backends.Step, live []*flow.Rule) float64 {
	var at profiles.Position
	for _, r := range live {
		if r.Priority < subject(s).Priority {
			at.Lower++
		} else if r.Priority > subject(s).Priority {
			at.Higher++
		}
	}
	switch {
	case s.Old == nil:
		return p.AddTime(at, 2)
	case s.New == nil:
		return p.DeleteTime(at)
	}
	return p.ModifyTime(at)
}

func TestRewriteIsOneWriteInPlace(t *testing.T) {
	tc, h := newHardware(t, Config{Placement: "plain", Capacity: 3})
	rules := []*flow.Rule{parseRule(t, "priority=3"), parseRule(t, "priority=2,tcp"), parseRule(t, "priority=1")}
	if err := tc.Load(rules); err != nil {
		t.Fatal(err)
	}
	r := parseRule(t, "priority=2,udp")
	mustApply(t, tc, backends.Step{Old: rules[1], New: r})
	if want := []Op{{Kind: Write, Slot: 1, Rule: r, Cost: 0.6}}; !slices.Equal(h.ops[3:], want) {
		t.Errorf("got %v, want %v", h.ops[3:], want)
	}
}
