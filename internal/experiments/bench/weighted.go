package bench

import (
	"cmp"
	"errors"
	"fmt"

	"tailor/internal/experiments/weighted"
	"tailor/internal/experiments/workload"
	"tailor/internal/reconcile"
)

// weights runs CoPTUA's section 6, which the paper does not evaluate.
func weights(l *lab) ([]*Table, error) {
	t := &Table{
		Title: "CoPTUA on a weighted TCAM",
		Method: "1,000 rules in 1,000 slots; 1,000 deletes and adds in batches of 20. Operations for each new rule. No entry of a " +
			"weighted TCAM moves, but other rules' weights change. The ordered TCAM beside it has 5% more slots.",
		Columns: []string{"Rules", "weight bits", "weighted: writes", "weight changes", "ordered: coptua writes"},
	}
	samples, err := l.samples(workload.Spec{Scenario: "churn", Capacity: 1000, Fill: 100, Mods: 1000}, "acl", "firewall", "route")
	if err != nil {
		return nil, err
	}
	for _, s := range samples {
		s.Capacity = 1050
		for _, bits := range []int{7, 12} {
			ordered, ops, err := l.runWeighted(s.Workload, bits)
			if errors.Is(err, weighted.ErrTooDeep) {
				t.Notes = append(t.Notes, fmt.Sprintf("%s needs more than %d bits.", s.rules, bits))
				continue
			} else if err != nil {
				return nil, err
			}
			each := func(n int) Cell { return number("%.2f", ratio(n, ordered.floor)) }
			t.row(text(s.rules), count(bits), each(ops[weighted.Write]), each(ops[weighted.Reweigh]), each(ordered.writes))
		}
	}
	return []*Table{t}, nil
}

// runWeighted runs coptua, and gives the same batches to a weighted TCAM with no spare slot.
func (l *lab) runWeighted(w *workload.Workload, bits int) (ordered outcome, ops map[weighted.Kind]int, err error) {
	table, err := weighted.New(len(w.Table), bits, w.Table)
	if err != nil {
		return ordered, nil, err
	}
	ops = map[weighted.Kind]int{}
	var refused error
	ordered, err = l.run(w, trial{scheme: "coptua", batch: 20, after: func(b *reconcile.Result, _ outcome) {
		if refused != nil {
			return
		}
		var done []weighted.Op
		done, refused = table.Update(b.Changes)
		for _, op := range done {
			ops[op.Kind]++
		}
	}})
	return ordered, ops, cmp.Or(err, refused)
}
