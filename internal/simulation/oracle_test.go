package simulation

import (
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// The oracle is a switch that the controller talks to directly. It shares no
// code with tailor or with the modelled switch.
type oracle struct {
	limit  int     // the most rules in a table, or zero
	rules  []*rule // from the highest priority down
	groups [3]bool
	// removed has the flow-removed messages that the controller is owed.
	removed []removal
}

// A rule is an add that has taken effect, and what has happened to it since.
type rule struct {
	mod
	packets             uint64
	born, written, used interval

	// Where tailor shows:
	inexact        bool // a crash may have lost the corrections of its counters, age and flags
	inexactRemoval bool // its flow-removed message may count from before a reload
	restored       bool // the switch has lost it, so one with a timeout comes back with less time, or not at all
}

// An interval is a time that is only known to lie between two others: a message takes
// effect after it was sent, and before its outcome.
type interval struct{ from, to time.Time }

type removal struct {
	rule
	reason uint8
	at     time.Time
}

func (r *rule) verdict() verdict {
	return verdict{cookie: uint32(r.cookie), region: int16(r.match), action: int8(r.action), table: uint8(r.table)}
}

// selects reports whether a modify, a delete or a request is about r.
func (s *step) selects(r *rule) bool {
	inTable := s.table == r.table || s.table == flow.AllTables
	if !inTable || (s.cookie^r.cookie)&s.cookieMask != 0 {
		return false
	}
	if deletes := s.verb == deleteAll || s.verb == deleteStrict; deletes && s.outPort != 0 && s.outPort != r.action.port() {
		return false
	}
	if s.verb == modifyStrict || s.verb == deleteStrict {
		return s.priority == r.priority && s.match == r.match
	}
	return s.match.covers(r.match)
}

// run carries out a flow-mod, as if the switch did not know the overlooked error.
func (o *oracle) run(s *step, at interval, overlooked ofp.ErrorCode) ofp.ErrorCode {
	if s.verb == deleteAll || s.verb == deleteStrict {
		o.remove(s.selects, ofp.RemovedDelete, at.to)
		return noError
	}
	if refusal := s.action.refusal(); refusal != noError && refusal != overlooked {
		return refusal
	}
	if group := s.action.group(); group != 0 && !o.groups[group] {
		return ofp.BadOutGroup
	}
	if s.verb == add {
		return o.add(&s.mod, at, overlooked)
	}
	for _, r := range o.rules {
		if s.selects(r) {
			r.action, r.written = s.action, at
			if s.resetCounts {
				r.packets = 0
			}
		}
	}
	return noError
}

func (o *oracle) add(m *mod, at interval, overlooked ofp.ErrorCode) ofp.ErrorCode {
	if old := o.find(m); old != nil {
		if old.idle == 0 && m.idle != 0 { // its entry may be older, where a delete and an add were folded
			old.used.from = epoch
		}
		old.mod, old.born, old.written, old.inexactRemoval, old.restored = *m, at, at, true, false
		if m.resetCounts {
			old.packets = 0
		}
		return noError
	}
	if m.checkOverlap && o.ties(m) {
		return ofp.Overlap
	}
	if o.limit > 0 && o.occupancy(m.table) >= o.limit && overlooked != ofp.TableFull {
		return ofp.TableFull
	}
	place := 0
	for place < len(o.rules) && o.rules[place].priority >= m.priority {
		place++
	}
	o.rules = slices.Insert(o.rules, place, &rule{mod: *m, born: at, written: at, used: at})
	return noError
}

func (o *oracle) find(m *mod) *rule {
	for _, r := range o.rules {
		if r.priority == m.priority && r.table == m.table && r.match == m.match {
			return r
		}
	}
	return nil
}

// ties reports whether another rule of m's priority overlaps it.
func (o *oracle) ties(m *mod) bool {
	for _, r := range o.rules {
		if r.priority == m.priority && r.table == m.table && r.match != m.match && !r.match.packets().and(m.match.packets()).empty() {
			return true
		}
	}
	return false
}

func (o *oracle) occupancy(table int) (n int) {
	for _, r := range o.rules {
		if r.table == table {
			n++
		}
	}
	return n
}

func (o *oracle) remove(selected func(*rule) bool, reason uint8, now time.Time) {
	o.rules = slices.DeleteFunc(o.rules, func(r *rule) bool {
		goes := selected(r)
		if goes && r.sendFlowRemoved {
			o.removed = append(o.removed, removal{*r, reason, now})
		}
		return goes
	})
}

// runBundle carries out all of the mods or none. It returns the first that fails, and its error.
func (o *oracle) runBundle(mods []*step, at interval, overlooked ofp.ErrorCode) (failed int, code ofp.ErrorCode) {
	trial := o.clone()
	for i, s := range mods {
		if code := trial.run(s, at, overlooked); code != noError {
			return i, code
		}
	}
	*o = *trial
	return 0, noError
}

func (o *oracle) runGroupMod(s *step, now time.Time) ofp.ErrorCode {
	if s.verb == addGroup && o.groups[s.n] {
		return ofp.GroupExists
	}
	o.groups[s.n] = s.verb == addGroup
	if s.verb == deleteGroup {
		o.remove(func(r *rule) bool { return r.action.group() == s.n }, ofp.RemovedGroupDelete, now)
	}
	return noError
}

func (o *oracle) clone() *oracle {
	c := *o
	c.rules, c.removed = make([]*rule, len(o.rules)), slices.Clone(o.removed)
	copies := make([]rule, len(o.rules))
	for i, r := range o.rules {
		copies[i], c.rules[i] = *r, &copies[i]
	}
	return &c
}

// lookUp shows each rule of a table to meet, with those of the packets that may meet
// it, and returns those that meet none. Of rules with one priority, any may win.
func (o *oracle) lookUp(table int, p packets, meet func(*rule, packets)) (missed packets) {
	level, reaching := -1, p
	for _, r := range o.rules {
		if r.table != table {
			continue
		}
		if r.priority != level {
			level, reaching = r.priority, p
		}
		if met := reaching.and(r.match.packets()); !met.empty() {
			meet(r, met)
			p = p.without(met)
		}
	}
	return p
}

// deadlines returns the times between which r's hard and its idle timeout end.
func (r *rule) deadlines() (hard, idle interval) {
	after := func(start interval, seconds int) interval {
		if seconds == 0 {
			return interval{never, never}
		}
		d := time.Duration(seconds) * time.Second
		return interval{start.from.Add(d), start.to.Add(d)}
	}
	return after(r.written, r.hard), after(r.used, r.idle)
}
