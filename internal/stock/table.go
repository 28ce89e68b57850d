// Package stock models a stock switch: one that keeps its TCAM sorted by
// priority and sees nothing else of a rule. It tells how many entries the
// switch's driver moves for each mod, and how long that takes.
//
// The model does no I/O and reads no clock.
package stock

import (
	"cmp"
	"hash/maphash"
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
	// Slot is that of the rule that is added or deleted. Free is the slot that the add
	// has used up or the delete has freed. The entries between the two have changed places.
	Slot, Free int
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
	slots   slots
	entries rank.Counts // the entries of each height
	groups  rank.Counts // 1 for each height in use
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

// Load replaces the table's content by rules, packed from the first slot on. They must be distinct and must fit.
func (t *Table) Load(rules []*flow.Rule) {
	t.slots, t.entries, t.groups = slots{}, rank.Counts{}, rank.Counts{}
	sorted := slices.Clone(rules)
	if t.profile.Variant.MovesEqual {
		slices.Reverse(sorted)
	}
	slices.SortStableFunc(sorted, func(a, b *flow.Rule) int { return cmp.Compare(b.Priority^t.flip, a.Priority^t.flip) })
	for slot, r := range sorted {
		t.fill(placing{slot, slot}, t.entry(r))
	}
}

// Len returns the number of rules.
func (t *Table) Len() int { return t.entries.Total() }

// Full reports whether there is no room for another rule.
func (t *Table) Full() bool { return t.Len() >= t.capacity }

// Slot returns the slot of the rule with r's match and priority, if there is one.
func (t *Table) Slot(r *flow.Rule) (slot int, ok bool) {
	want := t.entry(r)
	for slot, e := range t.slots.from(t.slots.firstBelow(int(want.height) + 1)) {
		switch {
		case e.isHole():
		case e.height != want.height:
			return 0, false
		case e.hash == want.hash && e.rule.Match == r.Match:
			return slot, true
		}
	}
	return 0, false
}

// Add adds a rule whose match and priority the table does not hold yet. It
// returns false if the table is full.
func (t *Table) Add(r *flow.Rule) (Work, bool) {
	if t.Full() {
		return Work{}, false
	}
	e := t.entry(r)
	p := t.place(e.height)
	moved := t.between(p)
	at := t.displacing(moved, e.height, p.free >= t.slots.length)
	t.fill(p, e)
	return Work{t.reported(moved), t.profile.AddTime(at, t.changedFields(&flow.Match{}, r)), at, p.slot, p.free}, true
}

// Delete removes the rule with r's match and priority. It returns false if
// there is none.
func (t *Table) Delete(r *flow.Rule) (Work, bool) {
	slot, ok := t.Slot(r)
	if !ok {
		return Work{}, false
	}
	height := t.slots.at(slot).height
	t.count(height, -1)
	free, moved := t.vacate(slot)
	at := t.displacing(moved, height, !t.profile.Driver.LeavesHoles())
	return Work{t.reported(moved), t.profile.DeleteTime(at), at, slot, free}, true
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
	t.slots.set(slot, t.entry(r))
	ahead, through := t.entries.Span(t.slots.at(slot).height)
	at := t.position(ahead, t.Len()-through, t.Len()-1)
	return Work{Time: time(at) + t.profile.Cost.PerField*float64(t.changedFields(&old.Match, r)), At: at}, true
}

// hashSeed differs between runs, but only the speed of a search depends on it.
var hashSeed = maphash.MakeSeed()

func (t *Table) entry(r *flow.Rule) entry {
	return entry{r, uint32(maphash.Comparable(hashSeed, r.Match)), r.Priority ^ t.flip}
}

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
