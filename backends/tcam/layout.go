package tcam

import (
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// All yields each rule with its slot, by table and then by slot. The TCAM must
// not change meanwhile.
func (c *TCAM) All() iter.Seq2[int, *flow.Rule] {
	return func(yield func(int, *flow.Rule) bool) {
		for _, id := range slices.Sorted(maps.Keys(c.tables)) {
			for slot, r := range c.tables[id].placer.entries() {
				if !yield(slot, r) {
					return
				}
			}
		}
	}
}

// Restore starts the TCAM from the rules that the hardware already holds, each
// with its slot. It skips nil rules, so [slices.All] of one table's slots is a
// layout, as is [TCAM.All]. It reports no operation.
//
// Like [TCAM.Load], it comes before any other use. It refuses a layout in which
// a rule lies below one of lower priority that it overlaps, or that the
// placement cannot work from. The TCAM is then still empty.
func (c *TCAM) Restore(layout iter.Seq2[int, *flow.Rule]) error {
	if len(c.tables) > 0 {
		return errors.New("the TCAM is in use; restore its layout once, before the first batch")
	}
	var byTable [256][]entry
	for slot, r := range layout {
		if r != nil {
			byTable[r.Table] = append(byTable[r.Table], entry{slot, r})
		}
	}
	for id, entries := range byTable {
		if len(entries) == 0 {
			continue
		}
		slices.SortStableFunc(entries, func(a, b entry) int { return a.slot - b.slot })
		err := checkLayout(entries, c.capacity)
		if err == nil {
			err = c.table(uint8(id)).placer.restore(entries)
		}
		if err != nil {
			clear(c.tables)
			return fmt.Errorf("table %d: %w", id, err)
		}
	}
	return nil
}

// An entry is a rule in a slot of the hardware.
type entry struct {
	slot int
	rule *flow.Rule
}

// checkLayout checks that entries, sorted by slot, are a table that a TCAM can hold.
func checkLayout(entries []entry, capacity int) error {
	rules := make([]*flow.Rule, len(entries))
	slotOf := make(map[*flow.Rule]int, len(entries))
	for i, e := range entries {
		if e.slot < 0 || e.slot >= capacity {
			return fmt.Errorf("slot %d is not among its %d slots: %v", e.slot, capacity, e.rule)
		}
		if i > 0 && entries[i-1].slot == e.slot {
			return fmt.Errorf("slot %d is given two rules: %v and %v", e.slot, rules[i-1], e.rule)
		}
		if first, ok := slotOf[e.rule]; ok {
			return fmt.Errorf("slots %d and %d are given the same rule: %v", first, e.slot, e.rule)
		}
		rules[i], slotOf[e.rule] = e.rule, e.slot
	}
	index := overlap.New(rules)
	for i, e := range entries {
		if j := index.FirstLower(e.rule, 0, i); j < i {
			return fmt.Errorf("slot %d hides slot %d, which has a higher priority: %v and %v", entries[j].slot, e.slot, rules[j], e.rule)
		}
	}
	return nil
}

// entries and restore are what a placement that embeds its table does by default.
func (t *table) entries() iter.Seq2[int, *flow.Rule] {
	return func(yield func(int, *flow.Rule) bool) {
		for slot := t.holes.NextUsed(0); slot < t.size(); slot = t.holes.NextUsed(slot + 1) {
			if !yield(slot*t.stride, t.rules[slot]) {
				return
			}
		}
	}
}

func (t *table) restore(entries []entry) error {
	for _, e := range entries {
		t.occupy(e.slot/t.stride, e.rule)
	}
	return nil
}
