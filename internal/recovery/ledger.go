// Package recovery decides what a switch should hold after a restart, a
// takeover or a lost connection. It does no I/O and reads no clock.
//
// A [Ledger] is what the stored results say: a [Checkpoint], and each event
// that was accepted after it. A [Plan] compares that with the rules that the
// switch reports, works out which later events had already reached it, and
// gives the table to restore.
package recovery

import (
	"maps"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// A Ledger works out what a switch should hold, without sending it anything.
type Ledger struct {
	Table   flow.Table
	Times   Times
	Objects *objects.Set
	Bundles bundles.Open
	Notes
}

// Notes are what a ledger keeps beside rules and objects.
type Notes struct {
	// Generation is that of the last role request that a controller was granted, or nil.
	Generation *uint64
	// Renumbered says that the switch may hold rules under priorities that tailor has chosen.
	Renumbered bool
	// Adopts says that the switch's rules are not yet recorded, as when it is first met or has been released.
	Adopts bool
	// Evicting has the tables in which a controller has turned eviction on.
	Evicting effects.Tables
	// Learned has the tables that may hold rules which the switch made itself. Those outlast the rule that made them.
	Learned effects.Tables
	// Kept has the offsets of the rules that a reload has kept, and Moved of those that renumbering has moved.
	Kept, Moved map[flow.Key]device.Offset
}

func (n Notes) clone() Notes {
	n.Kept, n.Moved = maps.Clone(n.Kept), maps.Clone(n.Moved)
	return n
}

// NewLedger returns the ledger at a checkpoint.
func NewLedger(c *Checkpoint) *Ledger {
	l := &Ledger{Times: Times{}, Objects: objects.Load(c.Objects), Notes: c.clone()}
	maps.Copy(l.Times, c.Times)
	for _, r := range c.Rules {
		l.Table.Commit(flow.Change{New: r})
	}
	for _, add := range c.Bundles {
		l.Bundles.Note(add.Session, add.Message, true)
	}
	return l
}

// Checkpoint returns a copy of the ledger, which stands after the given message.
func (l *Ledger) Checkpoint(position uint64) *Checkpoint {
	return &Checkpoint{
		Position: position, Notes: l.clone(), Objects: l.Objects.Messages(), Bundles: l.Bundles.All(),
		Rules: slices.Collect(l.Table.All()), Times: maps.Clone(l.Times),
	}
}

// Enter runs an event that the switch accepted at the given time, and returns its changes.
func (l *Ledger) Enter(e *trace.Event, at time.Time) (changes []flow.Change) {
	switch e.Kind {
	case trace.Mod:
		m := e.Mod
		m.Flags &^= flow.CheckOverlap // the switch took the add, so any rule that overlaps it in the ledger had expired
		changes, _ = l.Table.Effect(nil, &m)
		l.commit(changes, at)
		l.Times.NoteAdd(&m, at)
		if !m.Command.Deletes() {
			l.Learned.AddLearned(&m.Rule)
		}
	case trace.Message:
		committed := l.Bundles.Note(e.Switch, e.Raw, true)
		for i := range committed {
			changes = append(changes, l.Enter(&committed[i], at)...)
		}
		l.noteRole(e.Raw)
		l.Learned.AddLearnedBy(e.Raw)
		if table, ok := ofp.EnablesEviction(e.Raw); ok {
			l.Evicting.Add(table)
		}
		l.Objects.Note(e.Raw)
		for _, r := range objects.Orphans(&l.Table, e.Raw) {
			l.remove(r)
			changes = append(changes, flow.Change{Old: r})
		}
	}
	return changes
}

// Refuse takes account of an event that the switch rejected, which may end a bundle.
func (l *Ledger) Refuse(e *trace.Event) { l.Bundles.Note(e.Switch, e.Raw, false) }

func (l *Ledger) noteRole(m ofp.Message) {
	role, err := ofp.ParseRole(m)
	if err == nil && role.Role >= ofp.RolePrimary && m.Version() >= ofp.V12 {
		l.Generation = &role.Generation
	}
}

func (l *Ledger) commit(changes []flow.Change, at time.Time) {
	for _, c := range changes {
		l.Table.Commit(c)
		if c.New == nil { // a later rule with this key is another
			delete(l.Kept, c.Old.Key())
			delete(l.Moved, c.Old.Key())
		}
	}
	l.Times.Follow(changes, at)
}

func (l *Ledger) remove(r *flow.Rule) { l.commit([]flow.Change{{Old: r}}, time.Time{}) }

// Expire removes the rules whose hard timeout has surely ended.
func (l *Ledger) Expire(now time.Time) {
	for key, stamp := range l.Times {
		r := l.Table.Get(key)
		if r.HardTimeout != 0 && !stamp.Deadline(r).After(now) {
			l.remove(r)
		}
	}
}
