package reconcile

import (
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
)

// records has the record of each rule, unless that says nothing beyond the rule itself. So a switch
// with plain rules at their own priorities costs only its table. A stored record never changes.
type records struct {
	byRule map[flow.Key]*Record
	// byEntry has those whose entries have another key, or may get one.
	byEntry map[flow.Key]*Record
	// byReport has those whose entries the switch may report with another match.
	byReport map[flow.Key][]*Record
	reported func(flow.Match) flow.Match

	timed, offset, foreign int       // how many have a timeout, an offset, or another writer
	nextExpiry             time.Time // no later than the first hard timeout, or zero
}

func (rs *records) reset() {
	*rs = records{byRule: map[flow.Key]*Record{}, byEntry: map[flow.Key]*Record{}, byReport: map[flow.Key][]*Record{}, reported: rs.reported}
}

// replace makes next the record of a key. Either may be nil.
func (rs *records) replace(key flow.Key, old, next *Record) {
	if old != nil {
		rs.count(old, -1)
		if reported, differs := rs.reportedKey(old); differs {
			rs.byReport[reported] = slices.DeleteFunc(rs.byReport[reported], func(r *Record) bool { return r == old })
			if len(rs.byReport[reported]) == 0 {
				delete(rs.byReport, reported)
			}
		}
		if len(rs.byEntry) > 0 && rs.byEntry[old.heldKey()] == old {
			delete(rs.byEntry, old.heldKey())
		}
	}
	if next == nil {
		delete(rs.byRule, key)
		return
	}
	rs.byRule[key] = next
	rs.count(next, 1)
	if reported, differs := rs.reportedKey(next); differs {
		rs.byReport[reported] = append(rs.byReport[reported], next)
	}
	if next.entry != nil || next.Priority != next.Rule.Priority {
		rs.byEntry[next.heldKey()] = next
	}
	if next.Rule.HardTimeout != 0 {
		rs.expiresAt(next.Deadline(next.Rule))
	}
}

func (rs *records) reportedKey(r *Record) (key flow.Key, differs bool) {
	key = r.heldKey()
	key.Match = rs.reported(key.Match)
	return key, key.Match != r.Rule.Match
}

// respelt returns the record that best fits an entry which the switch reports with another match, or nil.
func (rs *records) respelt(entry *flow.Rule) (best *Record) {
	for _, r := range rs.byReport[entry.Key()] {
		if best == nil || r.Rule.Cookie == entry.Cookie {
			best = r
		}
	}
	return best
}

func (rs *records) expiresAt(deadline time.Time) {
	if rs.nextExpiry.IsZero() || deadline.Before(rs.nextExpiry) {
		rs.nextExpiry = deadline
	}
}

func (rs *records) count(r *Record, n int) {
	if effects.Transient(r.Rule) {
		rs.timed += n
	}
	if r.Offset != (Offset{}) {
		rs.offset += n
	}
	if r.Foreign {
		rs.foreign += n
	}
}

// record returns a copy of the record of a rule in the table.
func (s *Switch) record(r *flow.Rule) Record {
	record := Record{Priority: r.Priority}
	if stored := s.stored(r.Key()); stored != nil {
		record = *stored
	}
	record.Rule = r
	return record
}

func (s *Switch) stored(key flow.Key) *Record {
	if len(s.records.byRule) == 0 {
		return nil
	}
	return s.records.byRule[key]
}

// store keeps a record. It is taken back if the switch refuses the step that is being queued.
func (s *Switch) store(r Record) {
	if !r.Rule.Expires() {
		r.Stamp = Stamp{}
	} else if r.Added.IsZero() {
		r.Stamp = Stamp{s.now, s.now}
	}
	var next *Record
	if r.showsOtherwise() || r.Foreign || effects.Transient(r.Rule) {
		next = new(r)
	}
	s.setRecord(r.Rule.Key(), next)
	s.onRefusal(s.notices.follow(&r, s.now))
}

func (s *Switch) setRecord(key flow.Key, next *Record) {
	old := s.stored(key)
	if old == nil && next == nil {
		return
	}
	s.records.replace(key, old, next)
	if s.queue.open != nil {
		s.onRefusal(func() { s.records.replace(key, s.records.byRule[key], old) })
	}
}

// drop forgets the record of a rule whose entry has gone, or is about to.
func (s *Switch) drop(key flow.Key) {
	old := s.stored(key)
	if old == nil {
		return
	}
	s.setRecord(key, nil)
	s.onRefusal(s.notices.retire(old.heldKey(), Shown, s.now))
	s.unnumber(old)
}

// follow brings a record up to date with a change that the switch and the table have both made.
func (s *Switch) follow(c flow.Change) {
	switch {
	case c.New == nil:
		s.drop(c.Old.Key())
	case s.stored(c.New.Key()) != nil || effects.Transient(c.New):
		r := s.record(c.New)
		r.Written, r.Timeout = s.now, 0
		s.store(r)
	}
}

// confirm enters changes to distinct rules that the switch and the table have both made.
func (s *Switch) confirm(changes []flow.Change) {
	s.net.add(changes)
	for _, c := range changes {
		s.follow(c)
	}
}

// forget takes out a rule that the switch turns out to lack.
func (s *Switch) forget(r *flow.Rule) {
	s.result.Found = append(s.result.Found, Finding{s.record(r), true})
	s.result.Unrecorded = s.result.Unrecorded || !effects.Transient(r) // a recovery would bring it back
	s.table.Commit(flow.Change{Old: r})
	s.confirm([]flow.Change{{Old: r}})
}

// recordOfEntry returns the record of an entry as a switch reports it, if that is stored.
func (s *Switch) recordOfEntry(key flow.Key) *Record {
	if r := s.records.byEntry[key]; r != nil {
		return r
	}
	if r := s.stored(key); r != nil && r.Priority == key.Priority {
		return r
	}
	return nil
}
