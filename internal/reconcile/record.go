package reconcile

import (
	"math"
	"time"

	"tailor/flow"
	"tailor/internal/numbering"
)

// A Record is all that is known of one rule.
type Record struct {
	// Rule is as the controller wants it.
	Rule *flow.Rule
	// Priority is the one at which the switch holds it.
	Priority uint16
	// Timeout, unless 0, is the entry's hard timeout: what was left of the rule's when it moved.
	Timeout uint16
	Stamp
	Offset Offset
	// Foreign says that another writer has made the rule, and HeldBack that the switch will not take it.
	Foreign, HeldBack bool

	entry *numbering.Entry // nil unless its table is renumbered
}

// Held returns the rule as the switch holds it.
func (r *Record) Held() *flow.Rule {
	if r.Priority == r.Rule.Priority && r.Timeout == 0 {
		return r.Rule
	}
	held := *r.Rule
	held.Priority = r.Priority
	if r.Timeout != 0 {
		held.HardTimeout = r.Timeout
	}
	return &held
}

func (r *Record) heldKey() flow.Key { return keyAt(r.Rule, r.Priority) }

func keyAt(r *flow.Rule, priority uint16) flow.Key {
	return flow.Key{Match: r.Match, Priority: priority, Table: r.Table}
}

// isOverdue reports whether the rule has outlived its hard timeout, because a move could give it only whole seconds.
func (r *Record) isOverdue(now time.Time) bool {
	return r.Rule.HardTimeout != 0 && !r.Written.IsZero() && !now.Before(r.Deadline(r.Rule))
}

// showsOtherwise reports whether what the switch says of the rule may need correcting.
func (r *Record) showsOtherwise() bool {
	return r.entry != nil || r.Priority != r.Rule.Priority || r.Timeout != 0 || r.Offset != (Offset{})
}

// A Stamp says when a rule with a timeout was added, and when it was last added or modified. A modify restarts
// the hard timeout on Open vSwitch, but by the specification it restarts nothing, so a rule may end counting from either.
type Stamp struct{ Added, Written time.Time }

// Deadline returns the latest time at which r's hard timeout can end.
func (s Stamp) Deadline(r *flow.Rule) time.Time {
	return s.Written.Add(time.Duration(r.HardTimeout) * time.Second)
}

// MayHaveEnded reports whether any switch could have removed r by now.
func (s Stamp) MayHaveEnded(r *flow.Rule, now time.Time) bool {
	over := func(timeout uint16) bool {
		return timeout != 0 && now.Sub(s.Added) >= time.Duration(timeout)*time.Second
	}
	return over(r.IdleTimeout) || over(r.HardTimeout)
}

// remaining returns what is left of r's hard timeout, to the nearest second. It counts from
// the deadline, so the roundings of many moves do not add up.
func (s Stamp) remaining(r *flow.Rule, now time.Time) uint16 {
	if r.HardTimeout == 0 || s.Written.IsZero() {
		return r.HardTimeout
	}
	left := s.Deadline(r).Sub(now).Round(time.Second) / time.Second
	return uint16(min(max(int64(left), 1), int64(r.HardTimeout)))
}

// An Offset turns what a switch says of an entry into what a controller expects of
// its rule. The two differ if tailor has moved the rule, or has kept it through a reload.
type Offset struct {
	// Packets and Bytes are added to the entry's counters.
	Packets, Bytes int64
	// Born, unless zero, is when the rule's age began.
	Born time.Time
	// Flags are those that the controller's add had, and the entry may lack.
	Flags flow.Flags
}

// After returns what is left of the offset once the switch has accepted an add or
// a modify of the rule. An add restarts the age, and either may reset the counters.
func (o Offset) After(m *flow.Mod) Offset {
	if m.Command == flow.Add {
		o.Born, o.Flags = time.Time{}, 0
	}
	if resetsCounters(m) {
		o.Packets, o.Bytes = 0, 0
	}
	return o
}

func resetsCounters(m *flow.Mod) bool {
	const openFlow10 = 1 // where every add does
	return m.Flags&flow.ResetCounts != 0 || (m.Command == flow.Add && m.Version == openFlow10)
}

// carrying returns the offset of a rule that leaves an entry behind.
func (o Offset) carrying(left *Entry, now time.Time) Offset {
	o.Packets += counted(left.Packets)
	o.Bytes += counted(left.Bytes)
	o.Flags |= left.Rule.Flags & steeringFlags
	if o.Born.IsZero() {
		o.Born = now.Add(-left.Age)
	}
	return o
}

// Shifted adds an offset to a counter. A counter that the switch does not keep
// stays all ones, and one that someone has reset since is taken as it is.
func Shifted(counter uint64, offset int64) uint64 {
	wasReset := offset < 0 && counter < uint64(-offset)
	if wasReset || counter == math.MaxUint64 {
		return counter
	}
	return counter + uint64(offset)
}

// counted returns a counter as an offset, which is zero if the switch does not keep it.
func counted(counter uint64) int64 { return max(int64(counter), 0) }
