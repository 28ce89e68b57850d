package device

import (
	"math"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// An Offset turns what a switch says of an entry into what a controller expects of
// its rule. The two differ if tailor has moved the rule, or has kept it through a reload.
type Offset struct {
	// Packets and Bytes are added to the entry's counters.
	Packets, Bytes int64
	// Born, unless zero, is when the rule's age began.
	Born time.Time
	// Flags are those that the controller's add had, and the entry lacks.
	Flags flow.Flags
}

// Correct changes an entry's statistics into its rule's.
func (o Offset) Correct(s *ofp.FlowStats, now time.Time) {
	s.Packets, s.Bytes = Shifted(s.Packets, o.Packets), Shifted(s.Bytes, o.Bytes)
	s.Rule.Flags |= o.Flags
	if !o.Born.IsZero() {
		s.Duration = max(now.Sub(o.Born), 0)
	}
}

// Shifted adds an offset to a counter. A counter that the switch does not keep
// stays all ones, and one that someone has reset since is taken as it is.
func Shifted(counter uint64, offset int64) uint64 {
	if wasReset := offset < 0 && counter < uint64(-offset); wasReset || counter == math.MaxUint64 {
		return counter
	}
	return counter + uint64(offset)
}

// Counted returns a counter as an offset, which is zero if the switch does not keep it.
func Counted(counter uint64) int64 { return max(int64(counter), 0) }

// After returns what is left of the offset once the switch has accepted an add or
// a modify of the rule. An add restarts the age, and either may reset the counters.
func (o Offset) After(m *flow.Mod) Offset {
	if m.Command == flow.Add {
		o.Born, o.Flags = time.Time{}, 0
	}
	if m.Flags&flow.ResetCounts != 0 || (m.Command == flow.Add && ofp.Version(m.Version) == ofp.V10) {
		o.Packets, o.Bytes = 0, 0
	}
	return o
}
