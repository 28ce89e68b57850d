package flow

import "strconv"

// A Rule is a flow entry. Once a [Table] holds it, it must not change.
type Rule struct {
	Match       Match
	Actions     Actions
	Cookie      uint64
	Priority    uint16
	IdleTimeout uint16 // seconds; zero means never
	HardTimeout uint16
	Importance  uint16
	Flags       Flags
	Table       uint8
}

const (
	// DefaultPriority is the priority of a rule whose text gives none.
	DefaultPriority = 32768
	// AllTables, as the table of a modify or delete, selects every table. From
	// OpenFlow 1.2 on, a switch allows it only for a delete.
	AllTables = 255
)

// Flags are a flow-mod's flags, with the values that OpenFlow 1.3 gives them.
type Flags uint16

// The flags of OpenFlow 1.3.
const (
	SendFlowRemoved Flags = 1 << iota
	CheckOverlap
	ResetCounts
	NoPacketCounts
	NoByteCounts
)

// modOnlyFlags say how a mod is run. The entry that it leaves does not keep them.
const modOnlyFlags = CheckOverlap | ResetCounts

var flagNames = [...]string{"send_flow_rem", "check_overlap", "reset_counts", "no_packet_counts", "no_byte_counts"}

// A Key is what identifies a rule: a switch holds at most one rule for each.
type Key struct {
	Match    Match
	Priority uint16
	Table    uint8
}

// Key returns the rule's identity.
func (r *Rule) Key() Key { return Key{r.Match, r.Priority, r.Table} }

// Equal reports whether a switch would hold the same entry for r and o. Flags
// that only steer the mod, check_overlap and reset_counts, do not count.
func (r *Rule) Equal(o *Rule) bool {
	return r.Key() == o.Key() && r.Cookie == o.Cookie && r.Actions.Equal(o.Actions) &&
		r.IdleTimeout == o.IdleTimeout && r.HardTimeout == o.HardTimeout &&
		r.Importance == o.Importance && (r.Flags^o.Flags)&^modOnlyFlags == 0
}

// Expires reports whether the rule has a timeout.
func (r *Rule) Expires() bool { return r.IdleTimeout != 0 || r.HardTimeout != 0 }

// A Command says what a mod does.
type Command uint8

// The commands, with their values on the wire.
const (
	Add Command = iota
	Modify
	ModifyStrict
	Delete
	DeleteStrict
)

var commandNames = [...]string{"add", "modify", "modify_strict", "delete", "delete_strict"}

// String returns the command's keyword in flow text.
func (c Command) String() string {
	if int(c) < len(commandNames) {
		return commandNames[c]
	}
	return "command(" + strconv.Itoa(int(c)) + ")"
}

// Deletes reports whether c is [Delete] or [DeleteStrict].
func (c Command) Deletes() bool { return c == Delete || c == DeleteStrict }

// An Option is a number that a mod may leave out. The zero Option is absent.
type Option struct {
	Value uint32
	Set   bool
}

// A Mod is a flow-mod. For an add, its Rule is the entry to install. Otherwise
// the Rule's table, match and, if strict, priority select the entries.
type Mod struct {
	Rule
	Command Command
	// Version is the OpenFlow version on the wire: 1 for 1.0, 4 for 1.3. It is
	// zero for text, which has the meaning of 1.3.
	Version uint8
	// OutPort and OutGroup narrow a delete to rules that output there. Ports
	// have the 32-bit numbers of OpenFlow 1.1 and later.
	OutPort, OutGroup Option
	// Buffer is a packet that the switch holds and runs through the new rule.
	Buffer Option
	// CookieMask narrows a modify or delete to rules whose cookie agrees with
	// Cookie in these bits.
	CookieMask uint64
	// NewCookie, if not nil, is the cookie that a modify with a CookieMask gives
	// its rules. Only Open vSwitch's extension of OpenFlow 1.0 can say that.
	NewCookie *uint64
	// Wire is the message as it came, or nil. Whoever changes a mod clears it.
	Wire []byte
}

const openFlow10, openFlow12 = 1, 3

// Wildcard reports whether the mod can touch rules other than the one with its key.
func (m *Mod) Wildcard() bool {
	spansTables := m.Command != Add && m.Table == AllTables
	return m.Command == Modify || m.Command == Delete || spansTables
}

// Filtered reports whether the mod's effect depends on the cookie or the
// actions of the rules that it reaches.
func (m *Mod) Filtered() bool {
	byCookie := m.Command != Add && m.CookieMask != 0
	byOutput := m.Command.Deletes() && (m.OutPort.Set || m.OutGroup.Set)
	return byCookie || byOutput
}

// Reaches reports whether the mod selects a rule with r's key, filters aside.
func (m *Mod) Reaches(r *Rule) bool {
	if m.Table != r.Table && (m.Table != AllTables || m.Command == Add) {
		return false
	}
	if m.Command == Modify || m.Command == Delete {
		return m.Match.Covers(&r.Match)
	}
	return m.Priority == r.Priority && m.Match == r.Match
}

// passes reports whether r gets through the mod's filters.
func (m *Mod) passes(r *Rule) bool {
	if (m.Cookie^r.Cookie)&m.CookieMask != 0 {
		return false
	}
	if !m.Command.Deletes() {
		return true
	}
	if m.OutPort.Set && !r.Actions.outputsTo(m.OutPort.Value) {
		return false
	}
	return !m.OutGroup.Set || r.Actions.uses("group", m.OutGroup.Value)
}

// Upserts reports whether the mod is a modify that adds its rule when it
// selects none, as in OpenFlow 1.0.
func (m *Mod) Upserts() bool {
	return m.Version == openFlow10 && m.CookieMask == 0 && (m.Command == Modify || m.Command == ModifyStrict)
}

// An Error is a switch's reason for rejecting a mod.
type Error struct {
	// Code names the error as OpenFlow 1.3 does: a flow-mod error by its code,
	// such as [TableFull] or "overlap", and another as "bad_action/bad_out_port".
	// It is "unsupported" for a mod that the connection cannot express.
	Code    string
	Message string
	// Wire is the switch's own OpenFlow error message, if it sent one.
	Wire []byte
}

// TableFull is the Code with which a switch rejects an add for lack of room.
const TableFull = "table_full"

// The other codes that a [Table] gives.
const (
	overlap  = "overlap"
	badTable = "bad_table_id"
)

// Error returns the Message.
func (e *Error) Error() string { return e.Message }
