package simulation

import (
	"maps"
	"slices"
	"sort"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

const (
	tableCount  = 64
	packetBytes = 100
)

// A modelSwitch is the tables of an OpenFlow 1.3 switch. Where the specification
// leaves a choice, it does as Open vSwitch does.
type modelSwitch struct {
	hardware
	now    *time.Time
	tables [tableCount][]*entry // from the highest priority down
	groups map[uint32]bool
	// changed has the packets whose rules may have changed, and removed the
	// flow-removed messages that are to be sent. The link takes both.
	changed []tablePackets
	removed []ofp.FlowRemoved
}

type tablePackets struct {
	table   int
	packets packets
}

// An entry is replaced and not changed by a mod, so that a bundle can be undone.
type entry struct {
	takes                   packets
	verdict                 verdict
	rule                    flow.Rule
	packets                 uint64
	created, modified, used time.Time
}

func (e *entry) stats(now time.Time) ofp.FlowStats {
	return ofp.FlowStats{Rule: e.rule, Duration: now.Sub(e.created), Packets: e.packets, Bytes: packetBytes * e.packets}
}

// screen returns the error that a mod gets whatever the switch holds.
func (s *modelSwitch) screen(m *flow.Mod) ofp.ErrorCode {
	switch {
	case m.Table >= tableCount && (m.Table != flow.AllTables || !m.Command.Deletes()):
		return ofp.BadTable
	case m.Command.Deletes():
		return noError
	case m.Command == flow.Add && s.maxPriority != 0 && int(m.Priority) > s.maxPriority:
		return badPriority
	case m.Command == flow.Add && s.noPlaceholders && needsOtherFields(&m.Match):
		return ofp.BadField
	}
	return actionOf(m.Actions).refusal()
}

// run carries out a mod that has passed screen.
func (s *modelSwitch) run(m *flow.Mod) ofp.ErrorCode {
	if m.Command.Deletes() {
		s.delete(*m)
		return noError
	}
	does := actionOf(m.Actions)
	if group := does.group(); group != 0 && !s.groups[uint32(group)] {
		return ofp.BadOutGroup
	}
	if m.Command == flow.Add {
		return s.add(m, does)
	}
	for i, old := range s.tables[m.Table] {
		if old.selectedBy(m) {
			e := *old
			e.rule.Actions, e.verdict.action, e.modified = m.Actions, int8(does), *s.now
			if m.Flags&flow.ResetCounts != 0 {
				e.packets, e.verdict.cookie = 0, anyCookie
			}
			s.tables[m.Table][i] = &e
			s.noteChange(&e)
		}
	}
	return noError
}

func (s *modelSwitch) add(m *flow.Mod, does action) ofp.ErrorCode {
	where, takes := space.locate(&m.Match)
	e := &entry{
		takes: takes, rule: m.Rule, created: *s.now, modified: *s.now, used: *s.now,
		verdict: verdict{cookie: uint32(m.Cookie), region: int16(where), action: int8(does), table: m.Table},
	}
	table, overlaps := s.tables[m.Table], false
	i := sort.Search(len(table), func(i int) bool { return table[i].rule.Priority <= m.Priority })
	for ; i < len(table) && table[i].rule.Priority == m.Priority; i++ {
		old := table[i]
		if old.rule.Match == m.Match {
			e.used, table[i] = old.used, e
			if m.Flags&flow.ResetCounts == 0 {
				e.packets = old.packets
			}
			s.noteChange(e)
			return noError
		}
		overlaps = overlaps || old.rule.Match.Overlaps(&m.Match)
	}
	switch {
	case overlaps && m.Flags&flow.CheckOverlap != 0:
		return ofp.Overlap
	case s.limit != 0 && len(table) >= s.limit:
		return ofp.TableFull
	}
	s.tables[m.Table] = slices.Insert(table, i, e)
	s.noteChange(e)
	return noError
}

func (s *modelSwitch) delete(m flow.Mod) {
	if s.looseDelete {
		m.Command = flow.Delete
	}
	selected := func(e *entry) bool { return e.selectedBy(&m) }
	if m.Table == flow.AllTables {
		s.removeEverywhere(selected, ofp.RemovedDelete)
	} else {
		s.remove(int(m.Table), selected, ofp.RemovedDelete)
	}
}

// selectedBy reports whether a modify or a delete reaches the entry, if it reaches its table.
func (e *entry) selectedBy(m *flow.Mod) bool {
	if m.Command == flow.ModifyStrict || m.Command == flow.DeleteStrict {
		if m.Priority != e.rule.Priority || m.Match != e.rule.Match {
			return false
		}
	} else if !m.Match.Covers(&e.rule.Match) {
		return false
	}
	does := action(e.verdict.action)
	wrongPort := m.OutPort.Set && int(m.OutPort.Value) != does.port()
	wrongGroup := m.OutGroup.Set && int(m.OutGroup.Value) != does.group()
	if m.Command.Deletes() && (wrongPort || wrongGroup) {
		return false
	}
	return (m.Cookie^e.rule.Cookie)&m.CookieMask == 0
}

func (s *modelSwitch) remove(table int, selected func(*entry) bool, reason uint8) {
	s.tables[table] = slices.DeleteFunc(s.tables[table], func(e *entry) bool {
		if !selected(e) {
			return false
		}
		s.noteChange(e)
		if e.rule.Flags&flow.SendFlowRemoved != 0 {
			s.removed = append(s.removed, ofp.FlowRemoved{FlowStats: e.stats(*s.now), Reason: reason})
		}
		return true
	})
}

func (s *modelSwitch) removeEverywhere(selected func(*entry) bool, reason uint8) {
	for table := range s.tables {
		if len(s.tables[table]) > 0 {
			s.remove(table, selected, reason)
		}
	}
}

func (s *modelSwitch) noteChange(e *entry) {
	if e.takes.empty() {
		return
	}
	for i := range s.changed {
		if c := &s.changed[i]; c.table == int(e.rule.Table) {
			c.packets = c.packets.or(e.takes)
			return
		}
	}
	s.changed = append(s.changed, tablePackets{int(e.rule.Table), e.takes})
}

// A part is one message in a bundle: a flow-mod or a group-mod.
type part struct {
	mod      *flow.Mod
	group    ofp.GroupMod
	addition ofp.Message
}

func (s *modelSwitch) runPart(p part) ofp.ErrorCode {
	if p.mod == nil {
		return s.runGroupMod(p.group)
	}
	return s.run(p.mod)
}

// runBundle carries out all of the parts or none. It returns the first that fails, and its error.
func (s *modelSwitch) runBundle(parts []part) (failed int, code ofp.ErrorCode) {
	before, groups := s.tables, maps.Clone(s.groups)
	for i := range before {
		before[i] = slices.Clone(before[i])
	}
	for i, p := range parts {
		if code := s.runPart(p); code != noError {
			s.tables, s.groups, s.changed, s.removed = before, groups, nil, nil
			return i, code
		}
	}
	return 0, noError
}

func (s *modelSwitch) runGroupMod(g ofp.GroupMod) ofp.ErrorCode {
	switch {
	case g.Command == ofp.CommandDelete:
		for _, id := range s.groupIDs() {
			if g.ID == id || g.ID == ofp.AllGroups {
				delete(s.groups, id)
				s.removeEverywhere(func(e *entry) bool { return action(e.verdict.action).group() == int(id) }, ofp.RemovedGroupDelete)
			}
		}
	case g.Command == ofp.CommandAdd && s.groups[g.ID]:
		return ofp.GroupExists
	case g.Command == ofp.CommandModify && !s.groups[g.ID]:
		return ofp.UnknownGroup
	default:
		s.groups[g.ID] = true
	}
	return noError
}

func (s *modelSwitch) groupIDs() []uint32 { return slices.Sorted(maps.Keys(s.groups)) }

// query returns the entries that a non-strict delete like q would remove.
func (s *modelSwitch) query(q flow.Mod) (found []*entry) {
	q.Command = flow.Delete
	for number := range s.tables {
		if q.Table != flow.AllTables && int(q.Table) != number {
			continue
		}
		for _, e := range s.tables[number] {
			if e.selectedBy(&q) {
				found = append(found, e)
			}
		}
	}
	return found
}

// lookUp is [oracle.lookUp] for the switch.
func (s *modelSwitch) lookUp(table int, p packets, meet func(*entry, packets)) (missed packets) {
	level, reaching := -1, p
	for _, e := range s.tables[table] {
		if e.takes.and(reaching).empty() {
			continue
		}
		if int(e.rule.Priority) != level {
			level, reaching = int(e.rule.Priority), p
		}
		if met := reaching.and(e.takes); !met.empty() {
			meet(e, met)
			p = p.without(met)
		}
	}
	return p
}

func timeoutEnd(start time.Time, seconds uint16) time.Time {
	if seconds == 0 {
		return never
	}
	return start.Add(time.Duration(seconds) * time.Second)
}

func (e *entry) hardEnd() time.Time { return timeoutEnd(e.modified, e.rule.HardTimeout) }

func (e *entry) idleEnd() time.Time { return timeoutEnd(e.used, e.rule.IdleTimeout) }

// nextExpiry returns when the first timeout ends.
func (s *modelSwitch) nextExpiry() time.Time {
	next := never
	for table := range s.tables {
		for _, e := range s.tables[table] {
			if e.rule.Expires() {
				next = earliest(next, earliest(e.hardEnd(), e.idleEnd()))
			}
		}
	}
	return next
}

func (s *modelSwitch) expire() {
	s.removeEverywhere(func(e *entry) bool { return !s.now.Before(e.hardEnd()) }, ofp.RemovedHardTimeout)
	s.removeEverywhere(func(e *entry) bool { return !s.now.Before(e.idleEnd()) }, ofp.RemovedIdleTimeout)
}

func (s *modelSwitch) reboot() {
	s.tables, s.groups = [tableCount][]*entry{}, map[uint32]bool{}
}
