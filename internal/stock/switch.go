package stock

import (
	"context"
	"fmt"
	"iter"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

// A Switch is the tables of a stock switch, each with a TCAM of its own. As a
// [backends.Backend] it stands for the hardware below a switch's agent: each
// step names the one rule that it changes.
type Switch struct {
	profile  *profiles.Profile
	capacity int
	tables   [256]*Table
	totals   Totals
}

// Totals is the work of all steps so far.
type Totals struct {
	// Writes and Clears count the operations on slots. A move is one of each.
	Writes, Clears int
	// Time is the modelled time in milliseconds.
	Time float64
}

// NewSwitch returns an empty switch. The capacity is that of each table to which
// the profile gives none of its own, and 0 means no limit.
func NewSwitch(profile *profiles.Profile, capacity int) *Switch {
	return &Switch{profile: profile, capacity: capacity}
}

// Table returns the table with that number.
func (s *Switch) Table(id uint8) *Table {
	if s.tables[id] == nil {
		s.tables[id] = NewTable(s.profile.ForTable(id), s.Capacity(id))
	}
	return s.tables[id]
}

// Capacity returns the most rules that a table holds, or 0 for no limit.
func (s *Switch) Capacity(table uint8) int { return s.profile.CapacityOf(table, s.capacity) }

// All yields every rule, table by table and slot by slot.
func (s *Switch) All() iter.Seq[*flow.Rule] {
	return func(yield func(*flow.Rule) bool) {
		for _, t := range s.tables {
			if t == nil {
				continue
			}
			for r := range t.All() {
				if !yield(r) {
					return
				}
			}
		}
	}
}

// Totals returns the work of all steps so far.
func (s *Switch) Totals() Totals { return s.totals }

// Traits implements [backends.Backend]. The capacity is that of the largest table.
func (s *Switch) Traits() backends.Traits {
	largest := s.capacity
	for table := range s.profile.Tables {
		if largest > 0 {
			largest = max(largest, s.Capacity(table))
		}
	}
	return backends.Traits{Slots: true, Exclusive: true, Capacity: largest}
}

// Apply implements [backends.Backend]. It rejects an add to a full table.
func (s *Switch) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	for i, step := range steps {
		if _, ok := s.Step(step); ok {
			continue
		}
		if step.Old != nil {
			return nil, fmt.Errorf("a step changes a rule that is not in the switch: %v", step.Old)
		}
		message := fmt.Sprintf("table %d is full at %d rules; delete some or raise the capacity", step.New.Table, s.Capacity(step.New.Table))
		rejected = append(rejected, backends.Rejection{Step: i, Err: &flow.Error{Code: flow.TableFull, Message: message}})
	}
	return rejected, nil
}

// Step makes the change from step.Old to step.New. It returns false, and
// changes nothing, if Old is absent or New does not fit.
func (s *Switch) Step(step backends.Step) (Work, bool) {
	if step.Old == nil && step.New == nil {
		return Work{}, true
	}
	work, ok := s.change(step)
	if !ok {
		return Work{}, false
	}
	s.totals.Writes += work.Moved
	s.totals.Clears += work.Moved
	s.totals.Time += work.Time
	if step.New != nil {
		s.totals.Writes++
	} else {
		s.totals.Clears++
	}
	return work, true
}

func (s *Switch) change(step backends.Step) (Work, bool) {
	old, r := step.Old, step.New
	switch {
	case old == nil:
		return s.Table(r.Table).Add(r)
	case r == nil:
		return s.Table(old.Table).Delete(old)
	}
	t := s.Table(r.Table)
	time := t.profile.ModifyTime
	if step.Mod != nil && step.Mod.Command == flow.Add && old.Match == r.Match {
		time = t.profile.OverwriteTime
	}
	return t.replace(old, r, time)
}
