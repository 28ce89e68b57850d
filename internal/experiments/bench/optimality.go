package bench

import (
	"fmt"
	"slices"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/experiments/bba"
	"tailor/internal/experiments/workload"
	"tailor/internal/reconcile"
)

// A score compares the writes of some adds with their optimum.
type score struct{ adds, writes, optimum int }

func (s *score) add(o score) {
	s.adds, s.writes, s.optimum = s.adds+o.adds, s.writes+o.writes, s.optimum+o.optimum
}

// degree is FastUp's degree of optimality, its equation 4.
func (s score) degree() Cell { return percent(ratio(s.optimum, s.writes)) }

// A judge scores each add against the optimum for the layout that it found.
type judge struct {
	slots, before   []*flow.Rule
	normal, reorder score
	bounded         int // adds for which only a lower bound was found
	impossible      int // adds that beat the optimum, which would show it wrong
}

func (j *judge) onOp(op tcam.Op) {
	j.slots[op.Slot] = op.Rule
	if op.Kind == tcam.Load {
		j.before[op.Slot] = op.Rule
	}
}

func (j *judge) after(b *reconcile.Result, o outcome) {
	defer copy(j.before, j.slots)
	r := addedRule(b)
	if r == nil {
		return
	}
	var optimum int
	var exact bool
	if len(j.slots) <= bbaSlots {
		optimum, exact = bba.Search(j.before, r)
	} else {
		optimum, exact = bba.Optimum(j.before, r, o.writes)
	}
	if !exact {
		j.bounded++
	}
	if optimum > o.writes {
		j.impossible++
	}
	if needsReorder(j.before, r) {
		j.reorder.add(score{1, o.writes, optimum})
	} else {
		j.normal.add(score{1, o.writes, optimum})
	}
}

// needsReorder reports whether a rule that r must precede lies above one that it must follow.
func needsReorder(slots []*flow.Rule, r *flow.Rule) bool {
	succ := slices.IndexFunc(slots, func(o *flow.Rule) bool {
		return o != nil && o.Priority < r.Priority && o.Match.Overlaps(&r.Match)
	})
	return succ >= 0 && slices.ContainsFunc(slots[succ:], func(o *flow.Rule) bool {
		return o != nil && o.Priority > r.Priority && o.Match.Overlaps(&r.Match)
	})
}

// bbaSlots is the size of table that the paper's own search is run on.
const bbaSlots = 16

// optimality is FastUp's table V.
func optimality(l *lab) ([]*Table, error) {
	t := &Table{
		Title: "Optimality against BBA",
		Method: "Random deletes and adds, one at a time, in a nearly full table. Each add is compared with the fewest writes " +
			"possible from the layout that the scheme had reached; the degree is the sum of those optima over the sum of the " +
			"writes. Rules: " + l.source("two generated firewalls and a generated ACL") + ".",
		Columns: []string{"Scheme", "slots", "full", "adds", "reorders", "all adds", "no reorder", "reorders only"},
	}
	for _, scheme := range []string{"fastup", "tailor"} {
		var normal, reorder score
		for _, size := range []struct{ slots, fill int }{{bbaSlots, 90}, {100, 95}, {250, 97}, {1000, 97}} {
			j, err := l.judge(scheme, size.slots, size.fill)
			if err != nil {
				return nil, err
			}
			t.row(optimalityRow(scheme, count(size.slots), number("%.0f%%", float64(size.fill)), j.normal, j.reorder)...)
			normal.add(j.normal)
			reorder.add(j.reorder)
			if j.bounded > 0 {
				t.Notes = append(t.Notes, fmt.Sprintf("%s at %d slots: for %d of the adds the search gave up, and its lower bound counts against the scheme.",
					scheme, size.slots, j.bounded))
			}
			if j.impossible > 0 {
				t.fail("%s at %d slots beat the optimum %d times.", scheme, size.slots, j.impossible)
			}
		}
		t.row(optimalityRow(scheme, text("all"), Cell{}, normal, reorder)...)
	}
	t.row(text("FastUp's paper"), count(1000), Cell{}, Cell{}, percent(0.0277), percent(0.90), percent(0.96), percent(0.44))
	return []*Table{t}, nil
}

func optimalityRow(scheme string, slots, fill Cell, normal, reorder score) []Cell {
	all := normal
	all.add(reorder)
	return []Cell{text(scheme), slots, fill, count(all.adds), percent(ratio(reorder.adds, all.adds)), all.degree(), normal.degree(), reorder.degree()}
}

// judge scores some 1,500 adds for each set of rules. A small table soon settles into an
// order that suits its few rules, so it is started afresh many times.
func (l *lab) judge(scheme string, slots, fill int) (*judge, error) {
	var j judge
	for round := range 1000 / slots {
		spec := workload.Spec{Scenario: "churn", Capacity: slots, Fill: fill, Mods: 3 * slots, Seed: 100 * uint64(round)}
		samples, err := l.samples(spec, "firewall", "firewall", "acl")
		if err != nil {
			return nil, err
		}
		for _, s := range samples {
			j.slots, j.before = make([]*flow.Rule, slots), make([]*flow.Rule, slots)
			if _, err := l.run(s.Workload, trial{scheme: scheme, batch: 1, onOp: j.onOp, after: j.after}); err != nil {
				return nil, err
			}
		}
	}
	return &j, nil
}
