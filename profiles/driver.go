package profiles

import (
	"cmp"
	"slices"
)

// A Driver is the way in which a stock switch keeps its TCAM sorted by
// priority. Every driver fills the table from one end: from the highest
// priority, or from the lowest if the displacement is of kind [Higher].
//
// A profile that names no driver is modelled as [Shift].
type Driver string

// The drivers.
const (
	// Shift moves every entry between a new rule and the free end of the
	// table, and closes the gap that a delete leaves.
	Shift Driver = "shift"
	// Groups moves one entry for each priority between a new rule and the free
	// end, and closes the gap that a delete leaves in the same way.
	Groups Driver = "groups"
	// Holes leaves a hole where a rule is deleted. An add moves nothing if its
	// place has a hole, and otherwise every entry up to the nearest one. Without
	// a [Variant] it has the details of Broadcom's driver for XGS chips.
	Holes Driver = "holes"
	// GroupHoles is like Holes, but moves one entry for each priority on the way.
	// Without a [Variant] it is Tofino's driver, which leaves five slots to each
	// priority while it can, and moves toward the farther of the two nearest holes.
	GroupHoles Driver = "group-holes"
)

// LeavesHoles reports whether a deleted rule's slot stays free.
func (d Driver) LeavesHoles() bool { return d == Holes || d == GroupHoles }

// MovesGroups reports whether an add moves one entry for each priority in its
// way, and not every entry.
func (d Driver) MovesGroups() bool { return d == Groups || d == GroupHoles }

// A Variant holds the details in which drivers of one kind differ. The zero
// value means that the driver does what its vendor's source says. Any other
// describes a plain driver, which packs its table and moves toward the nearest hole.
type Variant struct {
	// Hole is the hole that an add takes if its place has several. Beside
	// MovesEqual, the empty word means [FirstHole].
	Hole Hole `yaml:"hole,omitempty" json:"hole,omitempty"`
	// MovesEqual says that a new rule goes ahead of the entries of its own
	// priority, so that they are in its way too.
	MovesEqual bool `yaml:"moves_equal,omitempty" json:"moves_equal,omitempty"`
}

// A Hole is one end of a gap, counted from the end at which the table fills.
type Hole string

// The ends of a gap.
const (
	FirstHole Hole = "first"
	LastHole  Hole = "last"
)

// DriverAssumed reports whether the driver is a guess: the profile names none,
// or lists "driver" as assumed.
func (p *Profile) DriverAssumed() bool { return p.Driver == "" || slices.Contains(p.Assumed, "driver") }

// deleteMove is what a delete pays for each entry that it displaces.
func (p *Profile) deleteMove() float64 {
	switch {
	case p.Driver.LeavesHoles():
		return 0
	case p.Driver == Groups:
		return cmp.Or(p.Cost.DeleteMove, p.Cost.Move)
	}
	return p.Cost.DeleteMove
}
