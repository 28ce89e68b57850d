package serve

import (
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

func TestInFlightFindsHowFarTheSwitchCame(t *testing.T) {
	const a, b, c = "priority=1 actions=drop", "priority=2 actions=drop", "priority=3 actions=drop"
	table := func(lines ...string) *ledger {
		l := new(ledger)
		for _, line := range lines {
			must.Do(l.table.Apply(new(must.Get(flow.ParseMod(line)))))
		}
		return l
	}
	for name, tc := range map[string]struct {
		before, pending, actual []string
		want                    int
	}{
		"nothing arrived":      {[]string{a}, []string{b, c}, []string{a}, 0},
		"some arrived":         {nil, []string{a, b, "barrier", c}, []string{a, b}, 2},
		"out of order":         {nil, []string{a, b, c}, []string{b}, 2},
		"a delete arrived":     {[]string{a, b}, []string{"delete", c}, nil, 1},
		"the switch restarted": {[]string{a, b}, []string{c, "delete_strict priority=1"}, nil, 0},
		"a later repeat":       {nil, []string{a, "barrier", "delete", b, "barrier", a}, []string{a}, 1},
	} {
		pending := []bus.Message{{Data: []byte(strings.Join(tc.pending, "\n"))}}
		if got := inFlight(table(tc.before...).snapshot(0), pending, &table(tc.actual...).table, ofp.V13); got != tc.want {
			t.Errorf("%s: %d events, want %d", name, got, tc.want)
		}
	}
}
