package bench

import (
	"fmt"

	"tailor/internal/experiments/workload"
)

func layouts(l *lab) ([]*Table, error) {
	deletes, err := layoutsAndDeletes(l)
	if err != nil {
		return nil, err
	}
	gaps, err := interleaving(l)
	return []*Table{deletes, gaps}, err
}

// layoutsAndDeletes is FastRule's Fig. 11.
func layoutsAndDeletes(l *lab) (*Table, error) {
	t := &Table{
		Title: "FastRule's layouts and deletes",
		Method: "Modelled ms for each mod, one at a time. In \"adds\", 1,000 rules join 1,000 and fill the table. In \"churn\", " +
			"1,000 deletes and adds alternate on 1,000 rules in 1,100 slots. Reorders, which the paper ignores, are included.",
		Columns: []string{"Rules", "mods", "packed", "packed, balanced", "separated", "separated, balanced", "interleaved", "dp", "tailor"},
		Notes: []string{"The paper plots these without numbers. It finds its layouts about level with dp on adds; with deletes, " +
			"separated is the fastest, and separated with balanced delete much the slowest."},
	}
	schemes := []string{"fastrule", "fastrule-balance", "fastrule-separated", "fastrule-separated-balance", "fastrule-interleaved", "dp", "tailor"}
	for _, kind := range []struct {
		name string
		spec workload.Spec
	}{
		{"adds", workload.Spec{Scenario: "fill", Capacity: 2000}},
		{"churn", workload.Spec{Scenario: "churn", Capacity: 1100, Fill: 91, Mods: 1000}},
	} {
		samples, err := l.samples(kind.spec, "acl", "firewall", "route")
		if err != nil {
			return nil, err
		}
		for _, s := range samples {
			row := []Cell{text(s.rules), text(kind.name)}
			for _, scheme := range schemes {
				o, err := l.run(s.Workload, trial{scheme: scheme, batch: 1})
				if err != nil {
					return nil, err
				}
				row = append(row, number("%.2f", msPerWrite*ratio(o.writes, len(s.Mods))))
			}
			t.row(row...)
		}
	}
	return t, nil
}

// interleaving is the 1K column of FastRule's table III.
func interleaving(l *lab) (*Table, error) {
	t := &Table{
		Title: "FastRule's free slots among the rules",
		Method: "Modelled ms for each add. 1,000 rules are laid out with j free slots after every i, and as many are added as " +
			"there are free slots, up to 1,000. With j = 0 the free slots are all on top. Rules: " + l.source("generated routes") + ".",
		Columns: []string{"i:j", "fastrule", "paper", "tailor"},
		Notes:   []string{"The paper measures a device, on which a write can take a little less than 0.6 ms."},
	}
	for _, paper := range []struct {
		i, j int
		ms   float64
	}{{1, 0, 1.13}, {1, 1, 0.83}, {1, 2, 0.58}, {1, 3, 0.57}, {2, 1, 0.88}, {3, 1, 0.99}} {
		samples, err := l.samples(workload.Spec{Scenario: "fill", Capacity: 2000}, "route")
		if err != nil || samples == nil {
			return t, err
		}
		layout := "fastrule"
		if paper.j > 0 {
			layout = "fastrule-interleaved"
			for _, s := range samples {
				free := len(s.Table) * paper.j / paper.i
				s.Capacity, s.Mods = len(s.Table)+free, s.Mods[:min(free, len(s.Mods))]
			}
		}
		o, err := l.runEach(samples, 1, layout, "tailor")
		if err != nil {
			return nil, err
		}
		t.row(text(fmt.Sprintf("%d:%d", paper.i, paper.j)), meanTime(o[0]), number("%.2f", paper.ms), meanTime(o[1]))
	}
	return t, nil
}
