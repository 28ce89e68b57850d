package bench

import (
	"errors"
	"fmt"
	"slices"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/pipeline"
)

// starts takes the starting layout out of the comparison. Elsewhere each scheme starts from its own.
func starts(l *lab) ([]*Table, error) {
	t := &Table{
		Title: "Every scheme from the same layout",
		Method: "Writes for 500 mods in one batch, on 1,000 slots that are half full and sorted by priority. " +
			"\"packed\" has all free slots at the end, and \"spread\" has them evenly among the rules. " +
			"The mean over " + l.source("three generated ACLs") + ".",
		Columns: append([]string{"Scenario", "layout", "floor"}, pipeline.Schemes()...),
		Notes:   []string{"A stock switch is always packed, so its schemes have no figure for the other layout."},
	}
	for _, scenario := range []string{"mix", "migration", "transition", "traffic"} {
		samples, err := l.samples(workload.Spec{Scenario: scenario, Capacity: 1000}, "acl", "acl", "acl")
		if err != nil {
			return nil, err
		}
		if samples == nil {
			continue
		}
		for _, from := range []layout{packed, spread} {
			var cells []Cell
			var floor int
			for _, scheme := range pipeline.Schemes() {
				total, err := l.runAll(samples, trial{scheme: scheme, batch: len(samples[0].Mods), layout: from})
				switch {
				case errors.Is(err, errLayout):
					cells = append(cells, text(""))
				case err != nil:
					return nil, err
				default:
					cells, floor = append(cells, number("%.0f", ratio(total.writes, len(samples)))), total.floor
				}
			}
			t.row(append([]Cell{text(scenario), text(string(from)), number("%.0f", ratio(floor, len(samples)))}, cells...)...)
		}
	}
	return []*Table{t}, nil
}

// A layout says where a table's first rules lie. The zero layout is the scheme's own.
type layout string

const (
	packed layout = "packed"
	spread layout = "spread"
)

var errLayout = errors.New("the scheme cannot start from this layout")

func (from layout) load(device *tcam.TCAM, w *workload.Workload) error {
	if from == "" {
		return device.Load(w.Table)
	}
	rules := slices.SortedStableFunc(slices.Values(w.Table), func(a, b *flow.Rule) int { return int(b.Priority) - int(a.Priority) })
	slots := make([]*flow.Rule, w.Capacity)
	for i, r := range rules {
		if from == spread {
			i = (2*i + 1) * w.Capacity / (2 * len(rules))
		}
		slots[i] = r
	}
	if err := device.Restore(slices.All(slots)); err != nil {
		return fmt.Errorf("%w: %w", errLayout, err)
	}
	return nil
}
