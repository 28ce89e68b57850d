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
	"tailor/internal/effects"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// A Ledger works out what a switch should hold, without sending it anything.
type Ledger struct {
	Table   flow.Table
	Records map[flow.Key]reconcile.Record // of the rules of which there is more to say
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
	// Fit has the priorities that the switch takes, if it has proved fit for renumbering.
	Fit *profiles.Priorities
	// Released says that the operator has taken the switch back, so that tailor only passes mods through.
	Released bool
	// Fed says that a controller has written to the switch, and so may have gone on without tailor.
	Fed bool
	// Restoring says that the switch had lost its rules, and may not have them all back yet.
	Restoring bool
}

// NewLedger returns the ledger at a checkpoint.
func NewLedger(c *Checkpoint) *Ledger {
	l := &Ledger{Records: make(map[flow.Key]reconcile.Record, len(c.Records)), Objects: objects.Load(c.Objects), Notes: c.Notes}
	maps.Copy(l.Records, c.Records)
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
		Position: position, Notes: l.Notes, Objects: l.Objects.Messages(), Bundles: l.Bundles.All(),
		Rules: slices.Collect(l.Table.All()), Records: maps.Clone(l.Records),
	}
}

// Enter runs an event that the switch accepted at the given time, and returns its changes.
func (l *Ledger) Enter(e *event.Event, at time.Time) (changes []flow.Change) {
	l.enter(e, at, func(c flow.Change, _ *flow.Mod) { changes = append(changes, c) })
	return changes
}

// enter passes each change to made, with the mod behind it. That is nil for a rule that has gone with its group or meter.
func (l *Ledger) enter(e *event.Event, at time.Time, made func(flow.Change, *flow.Mod)) {
	switch e.Kind {
	case event.Mod:
		m := e.Mod
		m.Flags &^= flow.CheckOverlap // the switch took the add, so any rule that overlaps it in the ledger had expired
		changes, _ := l.Table.Effect(nil, &m)
		for _, c := range changes {
			l.commit(c, &e.Mod, at)
			made(c, &e.Mod)
		}
		l.Fed = l.Fed || e.Switch != ""
		if !m.Command.Deletes() {
			l.Learned.AddLearned(&m.Rule)
		}
	case event.Message:
		committed := l.Bundles.Note(e.Switch, e.Raw, true)
		for i := range committed {
			committed[i].Switch = e.Switch
			l.enter(&committed[i], at, made)
		}
		l.noteRole(e.Raw)
		lessons := LessonsOf(e.Raw)
		l.Learned.Join(lessons.Shared)
		l.Evicting.Join(lessons.Evicting)
		l.Objects.Note(e.Raw)
		for _, r := range objects.Orphans(&l.Table, e.Raw) {
			l.remove(r)
			made(flow.Change{Old: r}, nil)
		}
	}
}

// Refuse takes account of an event that the switch rejected, which may end a bundle.
func (l *Ledger) Refuse(e *event.Event) { l.Bundles.Note(e.Switch, e.Raw, false) }

func (l *Ledger) noteRole(m ofp.Message) {
	role, err := ofp.ParseRole(m)
	if err == nil && role.Role >= ofp.RolePrimary && m.Version() >= ofp.V12 {
		l.Generation = &role.Generation
	}
}

// LessonsOf returns what a message that is not read as a flow-mod means for the switch's tables.
func LessonsOf(m ofp.Message) (l reconcile.Lessons) {
	if len(m) < ofp.HeaderLen {
		return l
	}
	if actions, ok := ofp.PacketOutExtensions(m); ok {
		l.Shared.AddLearned(&flow.Rule{Actions: actions})
	}
	if table, ok := ofp.FlowModTable(m); ok && table != flow.AllTables {
		l.Shared.Add(table)
	}
	if table, ok := ofp.EnablesEviction(m); ok {
		l.Evicting.Add(table)
	}
	return l
}

// record returns that of a rule.
func (l *Ledger) record(r *flow.Rule) reconcile.Record {
	record, known := l.Records[r.Key()]
	if !known {
		record.Priority = r.Priority
	}
	record.Rule = r
	return record
}

// commit makes one change of a mod.
func (l *Ledger) commit(c flow.Change, m *flow.Mod, at time.Time) {
	if c.New == nil {
		l.remove(c.Old)
		return
	}
	l.Table.Commit(c)
	hidesFlag := l.Renumbered && m.Command == flow.Add && m.Flags&flow.CheckOverlap != 0
	if _, known := l.Records[c.New.Key()]; !known && !c.New.Expires() && !hidesFlag {
		return
	}
	r := l.record(c.New)
	r.Written, r.Offset = at, r.Offset.After(m)
	if m.Command == flow.Add || c.Old == nil {
		r.Added = at
	}
	if hidesFlag {
		r.Offset.Flags = flow.CheckOverlap
	}
	l.Records[c.New.Key()] = r
}

func (l *Ledger) remove(r *flow.Rule) {
	l.Table.Commit(flow.Change{Old: r})
	delete(l.Records, r.Key())
}

// Expire removes the rules whose hard timeout has surely ended.
func (l *Ledger) Expire(now time.Time) {
	if l.Renumbered { // a move rounds what is left of a timeout up to a second
		now = now.Add(-2 * time.Second)
	}
	for key, record := range l.Records {
		if r := l.Table.Get(key); r.HardTimeout != 0 && !record.Deadline(r).After(now) {
			l.remove(r)
		}
	}
}

// Recall takes in the records that the last connection has left in memory, which are newer than any checkpoint's.
func (l *Ledger) Recall(s *reconcile.Snapshot) {
	if s.Fit != nil {
		l.Fit = s.Fit
	}
	for _, rule := range s.Rules {
		r := l.Table.Get(rule.Key())
		if r == nil {
			continue
		}
		record := l.record(r)
		latest, known := s.Records[r.Key()]
		if !known {
			latest.Priority = r.Priority
		}
		if _, stored := l.Records[r.Key()]; known || stored {
			record.Priority, record.Offset = latest.Priority, latest.Offset
			l.Records[r.Key()] = record
		}
	}
}
