package tcam

import (
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
)

func TestRTSTakesTheNearestMatchOfItsPriority(t *testing.T) {
	var rules []*flow.Rule
	for _, text := range []string{
		"priority=9,tcp,nw_dst=10.0.0.1,tp_dst=443", // the same match, but out of reach
		"priority=8,arp",
		"priority=5,udp,nw_dst=10.0.0.2,tp_dst=53",
		"priority=5,tcp,nw_dst=10.0.0.1,tp_dst=80",
		"priority=1",
	} {
		rules = append(rules, parseRule(t, text))
	}
	tc, h := newHardware(t, Config{Placement: "rt-s", Capacity: 8})
	if err := tc.Load(rules); err != nil {
		t.Fatal(err)
	}
	a, b, c := parseRule(t, "priority=5,tcp,nw_dst=10.0.0.1,tp_dst=443"), parseRule(t, "priority=5,ip"), parseRule(t, "priority=5,arp")
	mustApply(t, tc, backends.Step{Old: rules[0]}, backends.Step{Old: rules[2]}, backends.Step{Old: rules[3]},
		backends.Step{New: a}, backends.Step{New: b}, backends.Step{New: c})
	if want := []*flow.Rule{nil, rules[1], b, a, c, rules[4], nil, nil}; !slices.Equal(h.slots, want) {
		t.Errorf("got %v, want %v", h.slots, want)
	}
	if s := tc.Stats(); s.CacheHits != 1 || s.CacheMisses != 2 || s.Writes != 4 {
		t.Errorf("got %+v, want one hit, and two misses of which one moves a rule", s)
	}
}
