package bench

import (
	"testing"

	"tailor/internal/colue"
	"tailor/internal/experiments/workload"
)

func TestSplitsAreComparedOnTheSameAdds(t *testing.T) {
	w, err := workload.New("firewall", workload.Spec{Scenario: "fill", Capacity: 400, Fill: 50, Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	tables := []*Table{{}, {}}
	if err := (&lab{ctx: t.Context()}).compareSplits(tables, "line", w, colue.Line(4, 400)); err != nil {
		t.Fatal(err)
	}
	const chain, copies, writes, gain = 2, 4, 5, 7
	for _, table := range tables {
		ingress, full := table.Rows[0], table.Rows[3]
		if ingress[gain].number != 1 || full[copies].number != 1 || full[writes].number < 1 || full[chain].number >= ingress[chain].number {
			t.Errorf("got the rows %v", table.Rows)
		}
	}
}
