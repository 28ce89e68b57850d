package tcam

import (
	"fmt"
	"iter"
	"slices"

	"tailor/flow"
)

// This file has the baselines that can work only from some layouts, or that
// keep more than their table's slots.

func (s *sorted) restore(entries []entry) error    { return s.restoreSorted(entries) }
func (t ruleTailor) restore(entries []entry) error { return t.restoreSorted(entries) }

func (t *table) restoreSorted(entries []entry) error {
	if err := checkSorted(entries); err != nil {
		return err
	}
	return t.restore(entries)
}

// restore takes the fuller half of the table for the packed end.
func (c *coptua) restore(entries []entry) error {
	c.flipped = entries[len(entries)/2].slot > c.size()/2
	return c.table.restore(entries)
}

// restore takes the longest run of free slots for the gap.
func (f *fastRule) restore(entries []entry) error {
	f.top, f.bottom = entries[len(entries)-1].slot+1, f.size()
	runStart := 0
	for _, e := range entries {
		if e.slot-runStart > f.bottom-f.top {
			f.top, f.bottom = runStart, e.slot
		}
		runStart = e.slot + 1
	}
	return f.table.restore(entries)
}

func (p *plain) restore(entries []entry) error {
	if err := checkSorted(entries); err != nil {
		return err
	}
	if err := checkPacked(entries, p.packedStart(len(entries))); err != nil {
		return err
	}
	for _, e := range entries {
		p.list = append(p.list, e.rule)
	}
	if p.packsAtBottom() {
		slices.Reverse(p.list)
	}
	p.count = len(entries)
	return nil
}

func (p *plain) entries() iter.Seq2[int, *flow.Rule] {
	return func(yield func(int, *flow.Rule) bool) {
		first := p.packedStart(len(p.list))
		for slot := first; slot < first+len(p.list); slot++ {
			if !yield(slot, p.list[p.slot(slot)]) {
				return
			}
		}
	}
}

func checkSorted(entries []entry) error {
	for i := 1; i < len(entries); i++ {
		if entries[i].rule.Priority > entries[i-1].rule.Priority {
			return fmt.Errorf("this placement needs the rules sorted by priority, and slot %d is out of order", entries[i].slot)
		}
	}
	return nil
}

func checkPacked(entries []entry, first int) error {
	for i, e := range entries {
		if e.slot != first+i {
			return fmt.Errorf("this placement needs the rules packed into slots %d to %d, but one is in slot %d", first, first+len(entries)-1, e.slot)
		}
	}
	return nil
}
