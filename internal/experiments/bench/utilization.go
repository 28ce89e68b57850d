package bench

import "tailor/internal/experiments/workload"

// utilization is FastUp's section VI-D2.
func utilization(l *lab) ([]*Table, error) {
	t := &Table{
		Title: "FastUp's utilization",
		Method: "1,000 slots, a tenth preloaded; then adds in random order, one at a time, for every slot left. Rules: " +
			l.source("a generated ACL and a generated firewall") + ".",
		Columns: []string{"Scheme", "filled", "paper", "writes per add", "worst add"},
		Notes:   []string{"The paper's rival, which uses only the free slots below a rule, stops at 95% or less."},
	}
	samples, err := l.samples(workload.Spec{Scenario: "fill", Capacity: 1000, Fill: 10}, "acl", "firewall")
	if err != nil || samples == nil {
		return []*Table{t}, err
	}
	paper := map[string]string{"fastup": "100%"}
	for _, scheme := range []string{"sorted", "dp", "fastrule", "fastup", "tailor"} {
		o, err := l.runAll(samples, trial{scheme: scheme, batch: 1})
		if err != nil {
			return nil, err
		}
		slots := 1000 * len(samples)
		t.row(text(scheme), percent(ratio(slots-o.rejected, slots)), text(paper[scheme]), number("%.2f", o.overFloor()), count(o.worst))
		if o.rejected > 0 {
			t.fail("%s refused %d rules.", scheme, o.rejected)
		}
	}
	return []*Table{t}, nil
}
