package bench

import (
	"cmp"
	"fmt"

	"tailor/internal/experiments/workload"
)

// A setting is one row of RuleTailor's evaluation (Zhao et al., section V).
type setting struct {
	name  string
	spec  workload.Spec
	batch int       // 0: all the mods
	paper [3]string // its savings over Tango, in the order of savers
}

var savers = []string{"rt-m", "rt-s", "rt-h"}

func scenarios(l *lab) ([]*Table, error) {
	settings := []setting{
		{name: "3:1:1 mix", spec: workload.Spec{Scenario: "mix"}, paper: [3]string{"61%", "57%", "71%"}},
		{name: "migration", spec: workload.Spec{Scenario: "migration"}, paper: [3]string{"97%", "93%", "99%"}},
		{name: "transition", spec: workload.Spec{Scenario: "transition"}, paper: [3]string{"99%", "98%", "99%"}},
	}
	for adds := 2; adds <= 5; adds++ {
		settings = append(settings, setting{
			name: fmt.Sprintf("traffic %d:1", adds), spec: workload.Spec{Scenario: "traffic", Ratio: adds},
			paper: [3]string{"32-79%", "30-70%", "44-87%"},
		})
	}
	tables, err := l.compare("RuleTailor's scenarios", "Scenario", "1,000 slots, half full; 500 mods in one batch.", settings)
	if err != nil {
		return nil, err
	}
	times, err := l.fieldTimes()
	return append(tables, times), err
}

func sizes(l *lab) ([]*Table, error) {
	var settings []setting
	for slots := 1000; slots <= 5000; slots += 1000 {
		settings = append(settings, setting{
			name: fmt.Sprint(slots), spec: workload.Spec{Scenario: "traffic", Capacity: slots},
			paper: [3]string{"76-80%", "70-76%", "87-88%"},
		})
	}
	return l.compare("RuleTailor's table sizes", "Slots",
		"Half full; half as many mods as slots, two adds for each delete, in one batch.", settings)
}

func batches(l *lab) ([]*Table, error) {
	var settings []setting
	for _, size := range []int{25, 50, 100, 250, 500} {
		settings = append(settings, setting{
			name: fmt.Sprint(size), spec: workload.Spec{Scenario: "traffic"}, batch: size, paper: [3]string{2: "78-84%"},
		})
	}
	return l.compare("RuleTailor's batch sizes", "Batch", "1,000 slots, half full; 500 mods, two adds for each delete.", settings)
}

// compare runs RuleTailor's schemes and ours in each setting.
func (l *lab) compare(title, heading, method string, settings []setting) ([]*Table, error) {
	schemes := []string{"plain", "tango", "rt-m", "rt-s", "rt-h", "tailor"}
	writes := &Table{
		Title:   title + ": writes",
		Method:  method + " Priorities by dependency level. The mean over " + l.source("three generated ACLs") + ".",
		Columns: append([]string{heading, "floor"}, schemes...),
	}
	savings := &Table{
		Title:   title + ": fewer writes than Tango",
		Method:  "The same runs. Where the paper gives a range, it covers all such rows.",
		Columns: []string{heading, "rt-m", "paper", "rt-s", "paper", "rt-h", "paper", "tailor"},
	}
	for _, s := range settings {
		s.spec.Capacity = cmp.Or(s.spec.Capacity, 1000)
		samples, err := l.samples(s.spec, "acl", "acl", "acl")
		if err != nil {
			return nil, err
		}
		if samples == nil {
			continue
		}
		totals := map[string]outcome{}
		for _, sample := range samples {
			if err := l.compareOn(sample, s, schemes, totals, writes); err != nil {
				return nil, err
			}
		}
		mean := func(n int) Cell { return number("%.0f", ratio(n, len(samples))) }
		saving := func(scheme string) Cell { return percent(1 - ratio(totals[scheme].writes, totals["tango"].writes)) }
		row := []Cell{text(s.name), mean(totals["tailor"].floor)}
		for _, scheme := range schemes {
			row = append(row, mean(totals[scheme].writes))
		}
		writes.row(row...)
		row = []Cell{text(s.name)}
		for i, scheme := range savers {
			row = append(row, saving(scheme), text(s.paper[i]))
		}
		savings.row(append(row, saving("tailor"))...)
	}
	return []*Table{writes, savings}, nil
}

// compareOn adds one sample to totals. On each sample alone, tailor must match rt-h.
func (l *lab) compareOn(sample sample, s setting, schemes []string, totals map[string]outcome, t *Table) error {
	writes := map[string]int{}
	for _, scheme := range schemes {
		o, err := l.run(sample.Workload, trial{scheme: scheme, batch: cmp.Or(s.batch, len(sample.Mods))})
		if err != nil {
			return err
		}
		writes[scheme] = o.writes
		o.add(totals[scheme])
		totals[scheme] = o
	}
	if writes["tailor"] > writes["rt-h"] {
		t.fail("%s on %s: tailor made %d writes, and rt-h only %d.", s.name, sample.rules, writes["tailor"], writes["rt-h"])
	}
	return nil
}
