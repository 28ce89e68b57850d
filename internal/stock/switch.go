package stock

import (
	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

// A Switch is the tables of a stock switch, each with a TCAM of its own.
type Switch struct {
	profile  *profiles.Profile
	capacity int
	tables   [256]*Table
}

// NewSwitch returns an empty switch. The capacity is that of each table, and 0
// means no limit.
func NewSwitch(profile *profiles.Profile, capacity int) *Switch {
	return &Switch{profile: profile, capacity: capacity}
}

// Table returns the table with that number.
func (s *Switch) Table(id uint8) *Table {
	if s.tables[id] == nil {
		s.tables[id] = NewTable(s.profile, s.capacity)
	}
	return s.tables[id]
}

// Step makes the change from step.Old to step.New. It returns false, and
// changes nothing, if Old is absent or New does not fit.
func (s *Switch) Step(step backends.Step) (Work, bool) {
	old, r := step.Old, step.New
	switch {
	case old == nil && r == nil:
		return Work{}, true
	case old == nil:
		return s.Table(r.Table).Add(r)
	case r == nil:
		return s.Table(old.Table).Delete(old)
	}
	time := s.profile.ModifyTime
	if step.Mod != nil && step.Mod.Command == flow.Add && old.Match == r.Match {
		time = s.profile.OverwriteTime
	}
	return s.Table(r.Table).replace(old, r, time)
}
