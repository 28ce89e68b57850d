// Package renumber gives a stock switch priorities that are cheap for it, and hides that from its controllers.
//
// There are two tables: the one that the controller wants, and the one that the
// switch holds. A [Stage] wraps the device and translates between them. Mods go
// down through steps.go and send.go; statistics and removals come up through
// replies.go and removals.go. Package numbering chooses the priorities.
//
// Which number a rule has is stored nowhere. After a restart, adopt.go finds each
// wanted rule on the switch by its match.
package renumber

import (
	"sync/atomic"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/renumber/numbering"
	"tailor/profiles"
)

// A record is one rule, as the controller wants it and as the switch holds it.
type record struct {
	rule  *flow.Rule
	entry *numbering.Entry // nil in a table that is left alone
	// priority is the one at which the switch holds the rule, once the queue is sent.
	priority uint16

	offset   device.Offset
	written  time.Time  // by the controller, if the rule has a hard timeout
	steering flow.Flags // of the controller's add, which a switch may show, though the rule does not keep them
	// shortened says that the entry has only what was left of the hard timeout when it moved.
	shortened bool
}

// heldKey returns the key under which a switch reports a rule that it holds at the given priority.
func heldKey(r *flow.Rule, priority uint16) flow.Key {
	return flow.Key{Match: ofp.Reported(ofp.V13, r.Match), Priority: priority, Table: r.Table}
}

// A Stage is a device that takes the controller's priorities. Nothing else may
// write to the device that it wraps. It must adopt the switch's rules before any other use.
type Stage struct {
	device.Device
	// FirstLoad says that the rules to come are worth the time to spread a table out.
	FirstLoad bool

	profile  *profiles.Profile
	capacity int
	speaks10 bool // the device's own connection has OpenFlow 1.0

	wanted  flow.Table
	records map[flow.Key]*record // by the controller's key
	held    map[flow.Key]*record // by the switch's
	tables  map[uint8]*numbering.Table
	// alone has the tables that keep the controller's priorities, because those mean more there.
	alone effects.Tables

	// beforeBundle has the earlier records of the rules that the latest bundle has touched.
	beforeBundle map[flow.Key]record

	queue    queue
	notices  notices
	timing   timing
	listener atomic.Pointer[device.Listener]
}

// New wraps a device. capacity is the size of each table, or 0 if that is unknown.
func New(d device.Device, profile *profiles.Profile, capacity int) *Stage {
	info := d.Info()
	s := &Stage{Device: d, profile: profile, capacity: capacity, speaks10: len(info.Versions) > 0 && info.Versions[0] == ofp.V10}
	s.timing.innerPrices = info.Priced
	s.reset()
	d.Listen(s.hear)
	return s
}

func (s *Stage) reset() {
	s.timing.retired = s.predicted()
	s.wanted, s.records, s.held = flow.Table{}, map[flow.Key]*record{}, map[flow.Key]*record{}
	s.tables = map[uint8]*numbering.Table{}
}

// Info implements [device.Device].
func (s *Stage) Info() device.Info {
	info := s.Device.Info()
	info.Priced = true
	return info
}

// Work implements [device.Device].
func (s *Stage) Work() device.Work {
	w := s.Device.Work()
	if !s.timing.innerPrices {
		w.Cost = s.predicted()
	}
	return w
}

// numbering returns that of a table, or nil if the table is left alone.
func (s *Stage) numbering(table uint8) *numbering.Table {
	if table == flow.AllTables || s.alone.Has(table) {
		return nil
	}
	if s.tables[table] == nil {
		s.tables[table] = numbering.New(table, s.profile, s.capacity)
	}
	return s.tables[table]
}

// enter notes a rule that the switch holds, or is about to, at the given priority.
func (s *Stage) enter(r *flow.Rule, entry *numbering.Entry, priority uint16) *record {
	rec := &record{rule: r, entry: entry, priority: priority}
	s.wanted.Commit(flow.Change{New: r})
	s.records[r.Key()], s.held[heldKey(r, priority)] = rec, rec
	return rec
}

// drop forgets a rule that the switch no longer holds, or is about to delete.
func (s *Stage) drop(rec *record) {
	s.setOffset(rec, rec.offset)
	s.wanted.Commit(flow.Change{Old: rec.rule})
	delete(s.records, rec.rule.Key())
	s.unhold(rec, false)
	if rec.entry != nil && !rec.entry.Removed() {
		s.tables[rec.rule.Table].Remove(rec.entry)
	}
}

// unhold notes that the entry at the record's priority goes. If it has moved, its removal is not to be reported.
func (s *Stage) unhold(rec *record, moved bool) {
	key := heldKey(rec.rule, rec.priority)
	if s.held[key] == rec {
		delete(s.held, key)
	}
	if rec.rule.Flags&flow.SendFlowRemoved != 0 {
		s.notices.retire(key, moved)
	}
}

// replace gives a record a rule with the same key.
func (s *Stage) replace(rec *record, r *flow.Rule) {
	s.wanted.Commit(flow.Change{Old: rec.rule, New: r})
	rec.rule = r
	if rec.entry != nil {
		rec.entry.Rule = r
	}
}

// Forget says that the switch has removed rules by itself.
func (s *Stage) Forget(rules []*flow.Rule) {
	before := s.predicted()
	for _, r := range rules {
		if rec := s.records[r.Key()]; rec != nil {
			s.drop(rec)
		}
	}
	s.timing.retired -= s.predicted() - before // tailor has sent nothing
}

// setOffset changes a record's offset. Within a bundle it remembers the first that the rule had.
func (s *Stage) setOffset(rec *record, offset device.Offset) {
	if _, touched := s.beforeBundle[rec.rule.Key()]; s.queue.atomic && !touched {
		s.beforeBundle[rec.rule.Key()] = *rec
	}
	rec.offset = offset
}

// OffsetsBeforeBundle is [Stage.Offsets] as if the latest bundle had not been.
func (s *Stage) OffsetsBeforeBundle() map[flow.Key]device.Offset {
	offsets := s.Offsets()
	for key, rec := range s.beforeBundle {
		offsets[key] = rec.offset
	}
	return offsets
}

// Offsets returns those of the rules that have moved.
func (s *Stage) Offsets() map[flow.Key]device.Offset {
	offsets := map[flow.Key]device.Offset{}
	for key, rec := range s.records {
		if rec.offset != (device.Offset{}) {
			offsets[key] = rec.offset
		}
	}
	return offsets
}
