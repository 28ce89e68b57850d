package bench

import (
	"tailor/flow"
	"tailor/internal/experiments/workload"
)

// bound is CoPTUA's Fig. 8, and the comparison of its Fig. 12 with its Fig. 9.
func bound(l *lab) ([]*Table, error) {
	const rules, batch = 1000, 20
	t := &Table{
		Title: "CoPTUA's bound on writes",
		Method: "The most writes of any batch of 20 mods, on 1,000 rules with a share of that number in empty slots. The bound is the " +
			"paper's equation 3. \"Churn\" is 1,000 deletes and adds on " + l.source("a generated ACL and a generated firewall") + ". " +
			"\"Merge\" is the paper's hard case: it loads " + l.source("generated routes") + " in random order, and then a default rule joins them all.",
		Columns: []string{"Empty", "bound", "churn: coptua", "tailor", "merge: coptua", "tailor", "of the bound", "paper"},
		Notes:   []string{"The paper's share is of time, at 100,000 rules: 0.35 s simulated against a bound of 1.2 s."},
	}
	churn, err := l.samples(workload.Spec{Scenario: "churn", Capacity: rules, Fill: 100, Mods: 1000}, "acl", "firewall")
	if err != nil || churn == nil {
		return []*Table{t}, err
	}
	merge, err := l.samples(workload.Spec{Scenario: "cold", Capacity: rules, Fill: 100}, "route")
	if err != nil {
		return nil, err
	}
	for _, s := range merge {
		s.Mods[rules-1] = flow.Mod{} // adds a rule of priority 0 that matches everything
	}
	paper := map[int]Cell{1: percent(0.35 / 1.2)}
	for _, empty := range []int{1, 2, 5, 10, 50, 100} {
		limit, worst := (1+(100+empty-1)/empty)*rules/2, 0
		row := []Cell{number("%.0f%%", float64(empty)), count(limit)}
		for _, samples := range [][]sample{churn, merge} {
			for _, s := range samples {
				s.Capacity = rules + rules*empty/100
			}
			o, err := l.runEach(samples, batch, "coptua", "tailor")
			if err != nil {
				return nil, err
			}
			row, worst = append(row, count(o[0].worst), count(o[1].worst)), max(worst, o[0].worst)
		}
		t.row(append(row, percent(ratio(worst, limit)), paper[empty])...)
		if worst > limit {
			t.fail("with %d%% empty, a batch made %d writes against a bound of %d.", empty, worst, limit)
		}
	}
	return []*Table{t}, nil
}
