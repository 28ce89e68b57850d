package bench

import "tailor/internal/experiments/workload"

func loading(l *lab) ([]*Table, error) {
	const rules = 1000
	schemes := []string{"plain", "rt-h", "sorted", "dp", "fastrule", "fastup", "coptua", "tailor"}
	t := &Table{
		Title:   "Loading an empty table",
		Method:  "Writes for 1,000 rules in 1,000 slots, sent as one batch in the given order of priority. The floor is 1,000.",
		Columns: append([]string{"Rules", "order"}, schemes...),
	}
	for _, order := range []struct{ name, scenario string }{{"ascending", "ascending"}, {"descending", "descending"}, {"random", "cold"}} {
		samples, err := l.samples(workload.Spec{Scenario: order.scenario, Capacity: rules, Fill: 100}, "acl", "firewall")
		if err != nil {
			return nil, err
		}
		for _, s := range samples {
			row := []Cell{text(s.rules), text(order.name)}
			for _, scheme := range schemes {
				o, err := l.run(s.Workload, trial{scheme: scheme, batch: rules})
				if err != nil {
					return nil, err
				}
				row = append(row, count(o.writes))
				if scheme == "tailor" && o.writes != o.floor {
					t.fail("%s in %s order: tailor made %d writes for %d rules.", s.rules, order.name, o.writes, o.floor)
				}
			}
			t.row(row...)
		}
	}
	return []*Table{t}, nil
}
