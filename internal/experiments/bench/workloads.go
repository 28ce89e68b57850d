package bench

import (
	"fmt"
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/experiments/workload"
)

// placements are the schemes that are compared one mod at a time. dp finds chains of the
// same length as fastup, far more slowly, and coptua is made for large batches.
var placements = []string{"sorted", "fastrule", "fastup", "tailor"}

// A standing is the two tables of the workloads experiment.
type standing struct {
	mean, worst *Table
	reference   reference
}

func workloads(l *lab) ([]*Table, error) {
	ref, err := readReference(l.Workloads)
	if err != nil {
		return nil, err
	}
	s := standing{reference: ref, mean: &Table{
		Title: "Writes per add",
		Method: "One mod at a time; the floor is 1. \"tailor 256\" is tailor in batches of 256: its writes over the number of " +
			"rules that each batch leaves new or changed.",
		Columns: slices.Concat([]string{"Workload"}, placements, []string{"tailor 256"}, ref.headings(false)),
	}, worst: &Table{
		Title:   "The worst single add",
		Method:  "The same runs: the most writes that one mod took.",
		Columns: slices.Concat([]string{"Workload"}, placements, ref.headings(true)),
	}}
	if ref.columns != nil {
		s.mean.Notes = []string{"Columns marked \"ref\" are quoted from " + referenceFile + " in the folder."}
	}
	measure := func(name string, w *workload.Workload) error { return s.measure(l, name, w) }
	if l.Workloads == "" {
		err = l.builtInWorkloads(measure)
	} else {
		err = l.folderWorkloads(ref, measure)
	}
	if err != nil {
		return nil, err
	}
	s.mean.row(geometricMeans(s.mean, "%.3f")...)
	s.worst.row(geometricMeans(s.worst, "%.1f")...)
	return []*Table{s.mean, s.worst}, nil
}

func (s *standing) measure(l *lab, name string, w *workload.Workload) error {
	mean, worst := []Cell{text(name)}, []Cell{text(name)}
	for _, scheme := range placements {
		o, err := l.run(w, trial{scheme: scheme, batch: 1})
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		mean, worst = append(mean, number("%.3f", o.overFloor())), append(worst, count(o.worst))
	}
	o, err := l.run(w, trial{scheme: "tailor", batch: 256})
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	if o.rejected > 0 {
		s.mean.fail("%s: %d mods were rejected; tailor replay shows why.", name, o.rejected)
	}
	s.mean.row(slices.Concat(mean, []Cell{number("%.3f", o.overFloor())}, s.reference.cells(name, false))...)
	s.worst.row(append(worst, s.reference.cells(name, true)...)...)
	return nil
}

func (l *lab) builtInWorkloads(use func(string, *workload.Workload) error) error {
	for _, kind := range []struct {
		name, scenario string
		fill           int
	}{{"churn95", "churn", 95}, {"churn99", "churn", 99}, {"fill", "fill", 50}, {"blocks", "blocks", 95}, {"cold", "cold", 95}} {
		spec := workload.Spec{Scenario: kind.scenario, Fill: kind.fill} // a rule file is used whole
		if l.files == nil {
			spec.Capacity = 2000
		}
		samples, err := l.samples(spec, "acl", "firewall", "route")
		if err != nil {
			return err
		}
		for _, s := range samples {
			if err := use(s.rules+"-"+kind.name, s.Workload); err != nil {
				return err
			}
		}
	}
	return nil
}

func (l *lab) folderWorkloads(ref reference, use func(string, *workload.Workload) error) error {
	names, err := workload.Folder(l.Workloads)
	if err != nil {
		return err
	}
	for i, name := range names {
		if l.Progress != nil {
			l.Progress(name, i, len(names))
		}
		w, warnings, err := workload.Read(l.Workloads, name)
		if err != nil {
			return err
		}
		l.warn(warnings)
		if w.Capacity == 0 {
			w.Capacity = int(ref.values[name]["capacity"])
		}
		if w.Capacity == 0 {
			w.Capacity = peak(w)*105/100 + 1
			l.warn([]string{fmt.Sprintf("%s does not start with \"# capacity N\"; it gets %d slots, its peak plus 5%%", name, w.Capacity)})
		}
		if err := use(name, w); err != nil {
			return err
		}
	}
	return nil
}

// peak returns the most rules that a workload puts in one flow table.
func peak(w *workload.Workload) (most int) {
	var table flow.Table
	for _, r := range w.Table {
		table.Commit(flow.Change{New: r})
		most = max(most, table.Occupancy(r.Table))
	}
	for i := range w.Mods {
		if m := &w.Mods[i]; table.Apply(m) == nil && m.Table != flow.AllTables {
			most = max(most, table.Occupancy(m.Table))
		}
	}
	return most
}

// geometricMeans sums up each column of positive numbers.
func geometricMeans(t *Table, format string) []Cell {
	means := []Cell{text("geometric mean")}
	for column := 1; column < len(t.Columns); column++ {
		logs, n := 0.0, 0.0
		for _, row := range t.Rows {
			if v := row[column].number; v > 0 {
				logs, n = logs+math.Log(v), n+1
			}
		}
		means = append(means, number(format, math.Exp(logs/n)))
	}
	return means
}
