package recovery

import (
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/reconcile"
	"tailor/internal/trace"
)

func TestInFlightFindsHowFarTheSwitchCame(t *testing.T) {
	const a, b, c = "priority=1 actions=drop", "priority=2 actions=drop", "priority=3 actions=drop"
	table := func(lines ...string) *Ledger {
		l := NewLedger(new(Checkpoint))
		for _, line := range lines {
			must.Do(l.Table.Apply(new(must.Get(flow.ParseMod(line)))))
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
		var pending []*trace.Event
		for _, line := range tc.pending {
			pending = append(pending, eventOf(line))
		}
		if got := marked(table(tc.before...), slices.Values(pending), &table(tc.actual...).Table, reconcile.Dialect{}); got != tc.want {
			t.Errorf("%s: %d events, want %d", name, got, tc.want)
		}
	}
}
