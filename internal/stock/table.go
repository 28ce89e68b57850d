// Package stock models a stock switch: one that keeps its TCAM sorted by
// priority and sees nothing else of a rule. It tells how many entries the
// switch's driver moves for each mod, and how long that takes.
//
// The model does no I/O and reads no clock.
package stock

import (
	"cmp"
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/index/rank"
	"tailor/profiles"
)

// Work is what one mod costs the switch.
type Work struct {
	// Moved counts the other entries that the driver moves.
	Moved int
	// Time is the modelled time in milliseconds.
	Time float64
	// At is the position at which the profile was asked for that time.
	At profiles.Position
}

// A Table is one table of a stock switch. Slots count from the end at which
// it fills. As on a switch, a rule is known by its match and priority.
type Table struct {
	profile  *profiles.Profile
	capacity int
	// flip turns a priority into a height: the first slot has the greatest.
	flip uint16

	// slots ends with the last entry, and all slots after that are free. A
	// free slot before it is a hole.
	slots   []entry
	entries rank.Counts // the entries of each height
	groups  rank.Counts // 1 for each height in use
}

// An entry is the content of a slot. A hole has no rule.
type entry struct {
	rule   *flow.Rule
	height uint16
}

// NewTable returns an empty table of the profile's switch. A capacity of 0
// means no limit.
func NewTable(profile *profiles.Profile, capacity int) *Table {
	t := &Table{profile: profile, capacity: cmp.Or(capacity, math.MaxInt)}
	if profile.Displacement.Kind == profiles.Higher {
		t.flip = math.MaxUint16
	}
	return t
}

// Load replaces the table's content by rules, packed as if they had been added
// one by one. They must be distinct and must fit.
func (t *Table) Load(rules []*flow.Rule) {
	t.slots, t.entries, t.groups = make([]entry, len(rules)), rank.Counts{}, rank.Counts{}
	for i, r := range rules {
		t.slots[i] = t.entry(r)
		t.count(t.slots[i].height, 1)
	}
	if t.profile.Variant.MovesEqual {
		slices.Reverse(t.slots)
	}
	slices.SortStableFunc(t.slots, func(a, b entry) int { return cmp.Compare(b.height, a.height) })
}

// Len returns the number of rules.
func (t *Table) Len() int { return t.entries.Total() }

// Full reports whether there is no room for another rule.
func (t *Table) Full() bool { return t.Len() >= t.capacity }

// Slot returns the slot of the rule with r's match and priority, if there is one.
func (t *Table) Slot(r *flow.Rule) (slot int, ok bool) {
	height := int(r.Priority ^ t.flip)
	// The newest entries of a priority lie at one of its ends, so both are searched in turn.
	for first, last := t.firstBelow(height+1), t.firstBelow(height)-1; first <= last; first, last = first+1, last-1 {
		if t.slots[first].holds(r) {
			return first, true
		}
		if t.slots[last].holds(r) {
			return last, true
		}
	}
	return 0, false
}

func (e entry) holds(r *flow.Rule) bool { return e.rule != nil && e.rule.Match == r.Match }

// Add adds a rule whose match and priority the table does not hold yet. It
// returns false if the table is full.
func (t *Table) Add(r *flow.Rule) (Work, bool) {
	if t.Full() {
		return Work{}, false
	}
	e := t.entry(r)
	slot, free := t.place(e.height)
	moved := t.between(slot, free)
	at := t.displacing(moved, e.height, free == len(t.slots))
	t.open(slot, free)
	t.slots[slot] = e
	t.count(e.height, 1)
	return Work{t.reported(moved), t.profile.AddTime(at, t.changedFields(&flow.Match{}, r)), at}, true
}

// Delete removes the rule with r's match and priority. It returns false if
// there is none.
func (t *Table) Delete(r *flow.Rule) (Work, bool) {
	slot, ok := t.Slot(r)
	if !ok {
		return Work{}, false
	}
	height := t.slots[slot].height
	t.count(height, -1)
	moved := t.vacate(slot)
	at := t.displacing(moved, height, !t.profile.Driver.LeavesHoles())
	return Work{t.reported(moved), t.profile.DeleteTime(at), at}, true
}

// Modify gives r's actions to the rule with its match and priority. It returns
// false if there is none.
func (t *Table) Modify(r *flow.Rule) (Work, bool) { return t.replace(r, r, t.profile.ModifyTime) }

// Overwrite is like [Table.Modify], for an add over an existing rule.
func (t *Table) Overwrite(r *flow.Rule) (Work, bool) { return t.replace(r, r, t.profile.OverwriteTime) }

// replace writes r over a rule of its priority, which every driver does alike.
func (t *Table) replace(old, r *flow.Rule, time func(profiles.Position) float64) (Work, bool) {
	slot, ok := t.Slot(old)
	if !ok {
		return Work{}, false
	}
	t.slots[slot].rule = r
	ahead, through := t.entries.Span(t.slots[slot].height)
	at := t.position(ahead, t.Len()-through, t.Len()-1)
	return Work{Time: time(at) + t.profile.Cost.PerField*float64(t.changedFields(&old.Match, r)), At: at}, true
}

func (t *Table) entry(r *flow.Rule) entry { return entry{r, r.Priority ^ t.flip} }

// count notes that an entry has come (n is 1) or gone (n is -1).
func (t *Table) count(height uint16, n int) {
	ahead, through := t.entries.Span(height)
	t.entries.Add(height, n)
	if before := through - ahead; before == 0 || before+n == 0 {
		t.groups.Add(height, n)
	}
}

// displacing returns the position at which the profile charges a rule that is
// not in the table for moving so many entries. A displacement of kind Both also
// charges for the other side, unless the rule takes or leaves a hole.
func (t *Table) displacing(moved int, height uint16, atFreeEnd bool) profiles.Position {
	ahead := 0
	if atFreeEnd {
		counts := &t.entries
		if t.profile.Driver.MovesGroups() {
			counts = &t.groups
		}
		ahead, _ = counts.Span(height)
	}
	return t.position(ahead, moved, t.Len())
}

// position is that of a rule with so many of all other entries ahead of it and behind it.
func (t *Table) position(ahead, behind, all int) profiles.Position {
	if t.flip != 0 {
		ahead, behind = behind, ahead
	}
	return profiles.Position{Higher: ahead, Equal: all - ahead - behind, Lower: behind}
}

// reported hides the moves of a switch that has no TCAM to keep sorted.
func (t *Table) reported(moved int) int {
	if t.profile.Displacement.Kind == profiles.None {
		return 0
	}
	return moved
}

// changedFields counts the match fields that writing r changes, if they cost anything.
func (t *Table) changedFields(old *flow.Match, r *flow.Rule) int {
	if t.profile.Cost.PerField == 0 {
		return 0
	}
	return r.Match.Distance(old)
}
