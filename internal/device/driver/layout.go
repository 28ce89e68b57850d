package driver

import (
	"fmt"
	"iter"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/index/overlap"
)

// A layout has the rule in each valid slot.
type layout map[place]*flow.Rule

type place struct {
	table uint8
	slot  int
}

func (l layout) run(op tcam.Op) {
	if op.Kind == tcam.Clear {
		delete(l, place{op.Table, op.Slot})
	} else {
		l[place{op.Table, op.Slot}] = op.Rule
	}
}

// all yields each rule with its slot, in no order.
func (l layout) all() iter.Seq2[int, *flow.Rule] {
	return func(yield func(int, *flow.Rule) bool) {
		for p, r := range l {
			if !yield(p.slot, r) {
				return
			}
		}
	}
}

func (l layout) rules() map[*flow.Rule]bool {
	rules := make(map[*flow.Rule]bool, len(l))
	for _, r := range l {
		rules[r] = true
	}
	return rules
}

// layoutOf turns what a chip holds into a layout that a placement can carry on
// from, and the clears that the chip needs to agree with it. A chip that only
// tailor has written to needs at most one: for a move that was cut short.
//
// Of two copies of a rule the first takes all the packets, so clearing the second
// changes no lookup. A rule that hides one of a higher priority is cleared too,
// and comes back in its right place if it is still wanted.
func layoutOf(entries []entry, capacity int) (slots layout, clears []tcam.Op, err error) {
	rules := make([]*flow.Rule, len(entries))
	seen := make(map[flow.Key]bool, len(entries))
	for i, e := range entries {
		r, err := e.rule(capacity)
		if err != nil {
			return nil, nil, fmt.Errorf("slot %d of table %d: %w", e.Slot, e.Table, err)
		}
		key := r.Key()
		if !seen[key] {
			rules[i], seen[key] = r, true
		}
	}
	for start, end := 0, 0; start < len(entries); start = end {
		for end < len(entries) && entries[end].Table == entries[start].Table {
			end++
		}
		dropMisplaced(rules[start:end])
	}
	slots = make(layout, len(entries))
	for i, e := range entries {
		if rules[i] == nil {
			clears = append(clears, tcam.Op{Kind: tcam.Clear, Table: e.Table, Slot: e.Slot})
		} else {
			slots[place{e.Table, e.Slot}] = rules[i]
		}
	}
	return slots, clears, nil
}

// dropMisplaced sets to nil each rule of one table that stands before a higher rule that it overlaps.
func dropMisplaced(rules []*flow.Rule) {
	index := overlap.New(rules)
	for i, r := range rules {
		if r != nil && index.LastHigher(r, i+1, len(rules)) > i {
			index.Remove(i)
			rules[i] = nil
		}
	}
}

func (e entry) rule(capacity int) (*flow.Rule, error) {
	if e.Slot >= capacity {
		return nil, fmt.Errorf("it is valid, but tables have only %d slots: raise --capacity, or empty the chip", capacity)
	}
	m, err := flow.ParseMod(e.Flow)
	if err != nil {
		return nil, fmt.Errorf("the driver gave back %.200q, which tailor did not write: %w", e.Flow, err)
	}
	if m.Command != flow.Add || m.Table != e.Table || m.Table == flow.AllTables {
		return nil, fmt.Errorf("the driver gave back %.200q, which is no rule of that table", e.Flow)
	}
	return &m.Rule, nil
}
