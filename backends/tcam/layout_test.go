package tcam

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

// slotsOf returns what All says that a TCAM of one table holds.
func slotsOf(tc *TCAM) []*flow.Rule {
	slots := make([]*flow.Rule, tc.Traits().Capacity)
	for slot, r := range tc.All() {
		slots[slot] = r
	}
	return slots
}

func TestRestoredTCAMCarriesOn(t *testing.T) {
	for _, name := range Placements() {
		for seed := range uint64(12) {
			rng := rand.New(rand.NewPCG(seed, 5))
			draw := func() *flow.Rule { return denseRule(rng, 4, 100) }
			c := Config{Placement: name, Capacity: 40, Hitless: true, Profile: profiles.Default()}
			c.Profile.Displacement.Kind = []profiles.Kind{profiles.Lower, profiles.Higher}[seed%2]
			var live []*flow.Rule
			tc, h := newHardware(t, c)
			for range 5 {
				mustApply(t, tc, randomSteps(rng, &live, c.Capacity, 30, draw)...)
				h.check(live)
				if !slices.Equal(slotsOf(tc), h.slots) {
					t.Fatalf("%s, seed %d: All and the hardware differ", name, seed)
				}
				slots := h.slots
				tc, h = newHardware(t, c)
				h.slots = slots
				if err := tc.Restore(slices.All(slots)); err != nil || len(h.ops) > 0 {
					t.Fatalf("%s, seed %d: %v, after operations %v", name, seed, err, h.ops)
				}
			}
		}
	}
}

func TestRestoreKeepsSlotsOfHugeTable(t *testing.T) {
	for _, slot := range []int{0, 1024, 64, 7, 1<<17 - 1} {
		tc, _ := New(Config{Capacity: 1 << 17})
		r := parseRule(t, "ip")
		if err := tc.Restore(maps.All(map[int]*flow.Rule{slot: r})); err != nil {
			t.Fatal(err)
		}
		if got := maps.Collect(tc.All()); len(got) != 1 || got[slot] != r {
			t.Errorf("restored to slot %d, and got %v", slot, got)
		}
	}
}

func TestRestoreRefusesBadLayouts(t *testing.T) {
	high, low, apart := parseRule(t, "priority=2,tcp"), parseRule(t, "priority=1,ip"), parseRule(t, "priority=3,arp")
	for _, c := range []struct {
		placement string
		entries   []entry
		want      string
	}{
		{"tailor", []entry{{4, high}}, "slot 4 is not among its 4 slots"},
		{"tailor", []entry{{-1, high}}, "slot -1 is not among"},
		{"tailor", []entry{{1, high}, {1, low}}, "slot 1 is given two rules"},
		{"tailor", []entry{{1, high}, {2, high}}, "slots 1 and 2 are given the same rule"},
		{"tailor", []entry{{3, high}, {0, low}}, "slot 0 hides slot 3"},
		{"rt-s", []entry{{0, high}, {1, apart}}, "sorted by priority"},
		{"plain", []entry{{0, high}, {2, low}}, "packed into slots 0 to 1"},
	} {
		tc, _ := New(Config{Placement: c.placement, Capacity: 4})
		err := tc.Restore(func(yield func(int, *flow.Rule) bool) {
			for _, e := range c.entries {
				yield(e.slot, e.rule)
			}
		})
		if err == nil || !strings.Contains(err.Error(), c.want) || tc.Stats().Rules != 0 {
			t.Errorf("got %v with %d rules, want an error with %q", err, tc.Stats().Rules, c.want)
		}
		mustApply(t, tc, backends.Step{New: high})
		if err := tc.Restore(slices.All([]*flow.Rule{low})); err == nil {
			t.Error("restored a TCAM in use")
		}
	}
}
