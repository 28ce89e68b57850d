package ofp

import (
	"cmp"
	"strconv"
	"strings"

	"tailor/flow"
)

const (
	// none is the buffer, port or group of a message that names none.
	none = 0xffffffff

	flags10  = flow.SendFlowRemoved | flow.CheckOverlap
	flagsAll = flags10 | flow.ResetCounts | flow.NoPacketCounts | flow.NoByteCounts

	// keepCookie, as the cookie of an OpenFlow 1.0 modify, makes Open vSwitch run it as
	// later versions do: it changes no cookie and adds no rule.
	keepCookie = ^uint64(0)

	// Where an OpenFlow 1.0 flow-mod has the high byte of its command, which an
	// extension uses for the table.
	tableAt10, tableAtNX = HeaderLen + match10Len + 8, HeaderLen + 8 + 8
)

func option(n uint32) flow.Option {
	if n == none {
		return flow.Option{}
	}
	return flow.Option{Value: n, Set: true}
}

func orNone(o flow.Option) uint32 {
	if o.Set {
		return o.Value
	}
	return none
}

// FlowMod decodes a flow-mod. The mod's Wire is m itself, not a copy.
func (d *Decoder) FlowMod(m Message) (flow.Mod, error) {
	c := openRules(m, TypeFlowMod)
	if c.err != nil {
		return flow.Mod{}, c.err
	}
	d.match.reported = false
	mod, known := flow.Mod{Version: uint8(m.Version()), Wire: m}, flagsAll
	if m.Version() == V10 || m.extended() {
		known = flags10
		d.flowMod10(&c, &mod, m.extended())
	} else {
		d.flowMod(&c, &mod)
	}
	switch {
	case c.err != nil:
	case mod.Command > flow.DeleteStrict:
		c.fail(BadCommand, "has the unknown command "+itoa(uint8(mod.Command)))
	case mod.Flags&^known != 0:
		c.fail(BadFlags, "has the unsupported flags "+hexNumber(uint64(mod.Flags&^known)))
	case mod.Command.Deletes():
		mod.Buffer = flow.Option{}
	default:
		mod.OutPort, mod.OutGroup = flow.Option{}, flow.Option{}
		d.readActions(&c, m.Version(), &mod.Actions)
		if c.err == nil && !leadsOnward(&mod.Rule) {
			c.fail(BadGoto, "has a goto_table that does not name a later table")
		}
	}
	if c.err != nil {
		return flow.Mod{}, c.err
	}
	if mod.Command == flow.Add {
		mod.CookieMask = 0
	}
	return mod, nil
}

// leadsOnward reports whether a decoded rule's goto_table, which its text has last, is allowed.
func leadsOnward(r *flow.Rule) bool {
	text := r.Actions.String()
	target, jumps := strings.CutPrefix(text[strings.LastIndexByte(text, ',')+1:], "goto_table:")
	if !jumps {
		return true
	}
	table, _ := strconv.Atoi(target)
	return table > int(r.Table)
}

func (d *Decoder) flowMod(c *cursor, m *flow.Mod) {
	m.Cookie, m.CookieMask, m.Table, m.Command = c.u64(), c.u64(), c.u8(), flow.Command(c.u8())
	m.IdleTimeout, m.HardTimeout, m.Priority = c.u16(), c.u16(), c.u16()
	m.Buffer, m.OutPort, m.OutGroup, m.Flags = option(c.u32()), option(c.u32()), option(c.u32()), flow.Flags(c.u16())
	if importance := c.u16(); Version(m.Version) >= V14 {
		m.Importance = importance
	}
	d.readMatch(c, c.oxms(), &m.Match)
	if d.match.cookieMask != 0 {
		c.fail(BadField, "has a cookie among its fields, as only OpenFlow 1.0 may")
	}
}

func (d *Decoder) flowMod10(c *cursor, m *flow.Mod, extended bool) {
	var match []byte
	if !extended {
		match = c.take(match10Len)
	}
	m.Cookie, m.Table, m.Command = c.u64(), c.u8(), flow.Command(c.u8())
	m.IdleTimeout, m.HardTimeout, m.Priority = c.u16(), c.u16(), c.u16()
	m.Buffer, m.OutPort, m.Flags = option(c.u32()), option(c.port(V10)), flow.Flags(c.u16())
	if m.Table == 0 && !d.tableIDs {
		m.Table = flow.AllTables
	}
	if m.Command == flow.Add && m.Table == flow.AllTables { // the switch chooses
		m.Table = 0
	}
	if m.Command != flow.Add && !m.Command.Deletes() && m.Cookie == keepCookie {
		m.Version, m.Cookie = 0, 0
	}
	if !extended {
		m.Match, m.Priority = d.match.read10(match), priority10(match, m.Priority)
		return
	}
	n := c.u16()
	c.skip(6)
	d.readMatch(c, c.nxm(n), &m.Match)
	if d.match.cookieMask != 0 && m.Command != flow.Add {
		if Version(m.Version) == V10 && !m.Command.Deletes() {
			m.NewCookie = new(m.Cookie)
		}
		m.Cookie, m.CookieMask = d.match.cookie, d.match.cookieMask
	}
}

// AppendFlowMod appends a flow-mod to dst, which it returns unchanged on an
// error. A mod whose Wire has this version goes as it came.
func (e *Encoder) AppendFlowMod(dst []byte, xid uint32, m *flow.Mod) ([]byte, error) {
	if wire := Message(m.Wire); len(wire) >= HeaderLen && wire.Version() == e.Version {
		return e.appendAsItCame(dst, xid, m), nil
	}
	b, err := e.begin(dst, TypeFlowMod, nxtFlowMod, xid), e.expressible(m)
	switch {
	case err != nil:
	case e.Version == V10:
		b, err = e.flowMod10(b, m)
	default:
		b = b.u64(m.Cookie).u64(m.CookieMask).u8(m.Table).u8(uint8(m.Command)).u16(m.IdleTimeout).u16(m.HardTimeout).u16(m.Priority).
			u32(orNone(m.Buffer)).u32(orNone(m.OutPort)).u32(orNone(m.OutGroup)).u16(uint16(m.Flags)).u16(m.Importance)
		b, err = appendOXM(b, &m.Match, e.Version)
	}
	if err == nil && !m.Command.Deletes() {
		b, err = e.appendActions(b, &m.Rule)
	}
	if err = cmp.Or(err, fits(len(b)-len(dst), MaxLen)); err != nil {
		return dst, err
	}
	finish(b[len(dst):])
	return b, nil
}

func fits(n, limit int) error {
	if n > limit {
		return malformed(BadLength, "the rule takes %d bytes, and OpenFlow allows %d", n, limit)
	}
	return nil
}

func (e *Encoder) appendAsItCame(dst []byte, xid uint32, m *flow.Mod) []byte {
	b := append(dst, m.Wire...)
	wire := Message(b[len(dst):])
	wire.SetXID(xid)
	// This connection has table ids on, and the sender's may not have had.
	at := tableAt10
	if wire.extended() {
		at = tableAtNX
	}
	if e.nxm() && at < len(wire) {
		wire[at] = m.Table
	}
	return b
}

// expressible checks all of a mod but its match and its actions.
func (e *Encoder) expressible(m *flow.Mod) error {
	_, narrow := narrowPort(orNone(m.OutPort))
	lacks := ""
	switch {
	case !e.Version.hasRules():
		return malformed(BadVersion, "tailor does not write the rules of %v; use OpenFlow 1.0 or 1.3 to 1.5", e.Version)
	case m.Importance != 0 && e.Version < V14:
		lacks = "importance"
	case e.Version != V10:
		if m.Upserts() {
			lacks = "OpenFlow 1.0's modify, which adds an absent rule"
		} else if m.NewCookie != nil {
			lacks = "OpenFlow 1.0's modify, which sets the cookie"
		}
	case m.OutGroup.Set:
		lacks = "out_group"
	case !narrow:
		lacks = "port numbers above 65279"
	case e.Nicira:
	case m.CookieMask != 0:
		lacks = "cookie masks"
	case m.Table != 0 && m.Table != flow.AllTables:
		lacks = "a choice of table"
	}
	if lacks != "" {
		return malformed(FlowModUnknown, "%v does not have %s", e.Version, lacks)
	}
	return nil
}

func (e *Encoder) flowMod10(b builder, m *flow.Mod) (builder, error) {
	cookie := m.Cookie
	if m.NewCookie != nil {
		cookie = *m.NewCookie
	} else if m.Command != flow.Add && !m.Upserts() {
		cookie = keepCookie
	}
	fixed := func(b builder, table uint8) builder {
		return b.u64(cookie).u8(table).u8(uint8(m.Command)).u16(m.IdleTimeout).u16(m.HardTimeout).u16(m.Priority).
			u32(orNone(m.Buffer)).u16(uint16(orNone(m.OutPort))).u16(uint16(m.Flags & flags10))
	}
	if e.Nicira {
		fields, err := nxm(&m.Match, m.Cookie, m.CookieMask)
		return fixed(b, m.Table).u16(uint16(len(fields))).pad(6).bytes(fields.align(0)), err
	}
	match, err := match10(&m.Match)
	switch {
	case err != nil || m.Command == flow.Modify || m.Command == flow.Delete:
	case m.Priority == topPriority:
		sharpen10(match, &m.Match)
	case exact10(match):
		err = malformed(FlowModUnknown, "in OpenFlow 1.0 a rule that matches every field outranks all others; give it priority=65535")
	}
	return fixed(b.bytes(match), 0), err
}
