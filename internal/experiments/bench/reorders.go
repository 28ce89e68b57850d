package bench

import (
	"tailor/internal/experiments/workload"
	"tailor/internal/reconcile"
)

// fastUpTables has FastUp's own columns of its tables III and IV. Times are in ms.
var fastUpTables = []struct {
	rules       int
	mean, worst float64
	reorders    int
	reorderMean float64
}{
	{3400, 0.62, 1.2, 1, 13.10},
	{7400, 0.64, 2.4, 5, 19.72},
	{11400, 0.65, 2.4, 9, 20.52},
	{15400, 0.70, 3, 14, 20.70},
	{18600, 0.72, 3.6, 18, 21.34},
}

func reorders(l *lab) ([]*Table, error) {
	plain := &Table{
		Title: "FastUp's time for an add",
		Method: "Modelled ms, for adds that need no reorder. Nine tenths of the rules are preloaded, and the rest added one at a " +
			"time, which leaves 5% of the slots free. The paper undoes each add; here they accumulate. Rules: " + l.source("a generated ACL") + ".",
		Columns: []string{"Rules", "fastup mean", "paper", "tailor mean", "fastup worst", "paper", "tailor worst"},
	}
	reordering := &Table{
		Title:   "FastUp's reorders",
		Method:  "The same runs: the adds whose predecessor lay below their successor, and their mean in modelled ms.",
		Columns: []string{"Rules", "fastup reorders", "paper", "tailor reorders", "fastup mean", "paper", "tailor mean"},
	}
	for _, paper := range fastUpTables {
		samples, err := l.samples(workload.Spec{Scenario: "fill", Capacity: paper.rules, Fill: 90}, "acl")
		if err != nil {
			return nil, err
		}
		if samples == nil {
			continue
		}
		for _, s := range samples {
			s.Capacity = paper.rules * 100 / 95
		}
		var normal, reorder [2]outcome
		for i, scheme := range []string{"fastup", "tailor"} {
			after := func(_ *reconcile.Result, o outcome) {
				if o.reorders > 0 {
					reorder[i].add(o)
				} else {
					normal[i].add(o)
				}
			}
			if _, err := l.runAll(samples, trial{scheme: scheme, batch: 1, after: after}); err != nil {
				return nil, err
			}
		}
		worst := func(o outcome) Cell { return number("%.1f", msPerWrite*float64(o.worst)) }
		found := func(o outcome) Cell { return number("%.0f", ratio(o.floor, len(samples))) }
		plain.row(count(paper.rules), meanTime(normal[0]), number("%.2f", paper.mean), meanTime(normal[1]),
			worst(normal[0]), number("%.1f", paper.worst), worst(normal[1]))
		reordering.row(count(paper.rules), found(reorder[0]), count(paper.reorders), found(reorder[1]),
			meanTime(reorder[0]), number("%.2f", paper.reorderMean), meanTime(reorder[1]))
	}
	return []*Table{plain, reordering}, nil
}

// meanTime is the modelled ms for each add.
func meanTime(o outcome) Cell { return number("%.2f", msPerWrite*o.overFloor()) }
