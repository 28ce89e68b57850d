package plan

import (
	"slices"

	"tailor/flow"
)

// An entry is a rule of a table before a change, in the middle of it, or after it.
type entry struct {
	*flow.Rule
	cube cube
	in   tables
	// content is the same for entries that differ only in their priority.
	content  *entry
	deletion *move // or nil
}

// tables is a set of those three.
type tables uint8

const (
	before tables = 1 << iota
	now
	after
)

// A cube is a set of packets: a match whose words stand in the same columns as those of all others.
type cube []struct{ value, mask uint64 }

// cubeOf gives a column to each word that has none yet.
func cubeOf(m flow.Match, columns map[uint64]int) cube {
	for w := range m.Words() {
		if _, known := columns[w.Key]; !known {
			columns[w.Key] = len(columns)
		}
	}
	c := make(cube, len(columns))
	for w := range m.Words() {
		c[columns[w.Key]].value, c[columns[w.Key]].mask = w.Value, w.Mask
	}
	return c
}

// within reports whether c shares a packet with o. If so, bit is one of column that o tests and c leaves open, or 0 if all of c is in o.
func (c cube) within(o cube) (overlaps bool, column int, bit uint64) {
	for i, w := range c {
		if (w.value^o[i].value)&w.mask&o[i].mask != 0 {
			return false, 0, 0
		}
		if open := o[i].mask &^ w.mask; open != 0 && bit == 0 {
			column, bit = i, open&-open
		}
	}
	return true, column, bit
}

// meetOldOrNew reports whether every packet of a region now meets a rule that it met before or will
// meet after, where meeting none counts as a rule. Entries of one priority may each win. rivals come
// by falling priority. The region is halved until its packets all fare alike, or effort runs out.
func meetOldOrNew(region cube, rivals []*entry, effort *int) bool {
	var decided, atThisPriority tables
	var winners, allowed []*entry
	allAllowed := func() bool {
		return !slices.ContainsFunc(winners, func(w *entry) bool { return !slices.Contains(allowed, w) })
	}
	for i, e := range rivals {
		if i > 0 && e.Priority != rivals[i-1].Priority {
			decided |= atThisPriority
		}
		if decided&now != 0 && allAllowed() {
			return true
		}
		*effort--
		competes := e.in &^ decided
		overlaps, column, bit := region.within(e.cube)
		if competes == 0 || !overlaps {
			continue
		}
		if bit != 0 {
			if len(winners)+len(allowed) == 0 {
				rivals = rivals[i:] // those above have no say in either half
			}
			return *effort > 0 && inBothHalves(region, column, bit, func() bool { return meetOldOrNew(region, rivals, effort) })
		}
		atThisPriority |= competes
		if competes&now != 0 {
			winners = append(winners, e.content)
		}
		if competes&^now != 0 {
			allowed = append(allowed, e.content)
		}
	}
	if len(winners) == 0 {
		return atThisPriority&(before|after) != before|after
	}
	return allAllowed()
}

func inBothHalves(region cube, column int, bit uint64, holds func() bool) bool {
	whole := region[column]
	defer func() { region[column] = whole }()
	region[column].mask |= bit
	if !holds() {
		return false
	}
	region[column].value |= bit
	return holds()
}
