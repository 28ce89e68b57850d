package ofp

import (
	"cmp"
	"slices"
	"time"

	"tailor/flow"
)

// FlowStats is a rule as a switch reports it.
type FlowStats struct {
	Rule           flow.Rule
	Duration       time.Duration
	Packets, Bytes uint64
	// Unreadable says that tailor does not understand the rule's match or actions.
	Unreadable bool
}

// The subtypes of Nicira's multipart messages, whose bodies start with its
// experimenter id, a subtype and 4 bytes of padding.
const nxstFlow, nxstAggregate = 0, 1

// openFlows returns a cursor on the body of a flow (or aggregate) statistics message.
func openFlows(m Message, t Type) (c cursor, nxm, more bool) {
	c = openRules(m, t)
	if c.err != nil {
		return c, false, false
	}
	p, err := ParseMultipart(m)
	c = cursor{b: p.Body, what: "flow statistics message", err: err}
	switch p.Kind {
	case MultipartFlow:
	case MultipartAggregate:
		if t == TypeMultipartReply {
			c.fail(BadMultipart, "lists no rules")
		}
	default:
		nxm = p.Kind == MultipartExperimenter && len(c.b) >= 12 && c.u32() == nicira &&
			slices.Contains([]uint32{nxstFlow, nxstAggregate}, c.u32())
		if !nxm {
			c.fail(BadMultipart, "is of another kind")
		}
		c.skip(4)
	}
	return c, nxm, p.More
}

func (e *Encoder) beginFlows(t Type, xid uint32) builder {
	if e.nxm() {
		return beginMultipart(V10, t, xid, MultipartExperimenter).u32(nicira).u32(nxstFlow).pad(4)
	}
	return beginMultipart(e.Version, t, xid, MultipartFlow)
}

// FlowQuery builds a request for the rules that a non-strict delete like q
// would remove. A nil q asks for all.
func (e *Encoder) FlowQuery(xid uint32, q *flow.Mod) (Message, error) {
	q = cmp.Or(q, &flow.Mod{Rule: flow.Rule{Table: flow.AllTables}})
	var (
		b     = e.beginFlows(TypeMultipartRequest, xid)
		match builder
		err   error
	)
	switch {
	case e.nxm():
		match, err = nxm(&q.Match, q.Cookie, q.CookieMask)
		b = b.u16(uint16(orNone(q.OutPort))).u16(uint16(len(match))).u8(q.Table).pad(3).bytes(match.align(0))
	case e.Version == V10:
		match, err = match10(&q.Match)
		b = b.bytes(match).u8(q.Table).pad(1).u16(uint16(orNone(q.OutPort)))
	default:
		b = b.u8(q.Table).pad(3).u32(orNone(q.OutPort)).u32(orNone(q.OutGroup)).pad(4).u64(q.Cookie).u64(q.CookieMask)
		b, err = appendOXM(b, &q.Match, e.Version)
	}
	filters := flow.Mod{OutPort: q.OutPort, OutGroup: q.OutGroup, CookieMask: q.CookieMask}
	return finish(b), cmp.Or(e.expressible(&filters), err)
}

// ParseFlowQuery decodes a request for flow or aggregate statistics, as the
// non-strict delete that would remove the rules that it asks for.
func ParseFlowQuery(m Message) (flow.Mod, error) {
	var d Decoder
	q := flow.Mod{Command: flow.Delete}
	c, nxm, _ := openFlows(m, TypeMultipartRequest)
	switch {
	case c.err != nil:
	case nxm:
		port, n := c.port(V10), c.u16()
		q.OutPort, q.Table = option(port), c.take(4)[0]
		d.readMatch(&c, c.nxm(n), &q.Match)
		q.Cookie, q.CookieMask = d.match.cookie, d.match.cookieMask
	case m.Version() == V10:
		q.Match, q.Table, q.OutPort = d.match.read10(c.take(match10Len)), c.take(2)[0], option(c.port(V10))
	default:
		q.Table, q.OutPort, q.OutGroup = c.take(4)[0], option(c.u32()), option(c.u32())
		c.skip(4)
		q.Cookie, q.CookieMask = c.u64(), c.u64()
		d.readMatch(&c, c.oxms(), &q.Match)
	}
	return q, c.err
}

// FlowStats decodes one page of a reply, and reports whether another follows.
// An entry that cannot be understood is marked, and does no harm to the others.
func (d *Decoder) FlowStats(m Message) (page []FlowStats, more bool, err error) {
	c, nxm, more := openFlows(m, TypeMultipartReply)
	d.match.reported = true
	for c.err == nil && c.more() {
		entry := cursor{b: c.take(int(c.u16()) - 2), what: c.what}
		s := d.flowStats(&entry, m.Version(), nxm)
		d.readActions(&entry, m.Version(), &s.Rule.Actions)
		s.Unreadable = entry.err != nil
		page = append(page, s)
	}
	if c.err != nil {
		return nil, more, c.err
	}
	return page, more, nil
}

// flowStats reads an entry from after its length up to its actions.
func (d *Decoder) flowStats(c *cursor, v Version, nxm bool) (s FlowStats) {
	r := &s.Rule
	timeouts := func() { r.Priority, r.IdleTimeout, r.HardTimeout = c.u16(), c.u16(), c.u16() }
	counters := func() { r.Cookie, s.Packets, s.Bytes = c.u64(), c.u64(), c.u64() }
	switch {
	case nxm:
		r.Table, s.Duration = c.take(2)[0], c.duration()
		timeouts()
		n, _ := c.u16(), c.u32()
		counters()
		d.readMatch(c, c.nxm(n), &r.Match)
	case v == V10:
		r.Table = c.take(2)[0]
		match := c.take(match10Len)
		s.Duration = c.duration()
		timeouts()
		r.Match, r.Priority = d.match.read10(match), priority10(match, r.Priority)
		c.skip(6)
		counters()
	case v < V15:
		r.Table, s.Duration = c.take(2)[0], c.duration()
		timeouts()
		r.Flags, r.Importance, _ = flow.Flags(c.u16())&flagsAll, c.u16(), c.u16()
		counters()
		d.readMatch(c, c.oxms(), &r.Match)
	default:
		r.Table = c.take(4)[2]
		timeouts()
		r.Flags, r.Importance, r.Cookie = flow.Flags(c.u16())&flagsAll, c.u16(), c.u64()
		d.readMatch(c, c.oxms(), &r.Match)
		c.statistics(&s)
	}
	if v < V14 {
		r.Importance = 0 // padding
	}
	return s
}

// FlowStats builds the pages of a reply.
func (e *Encoder) FlowStats(xid uint32, stats []FlowStats) ([]Message, error) {
	head := e.beginFlows(TypeMultipartReply, xid)
	entries := make([][]byte, len(stats))
	for i := range stats {
		b, err := e.flowStats(&stats[i])
		if err == nil {
			b, err = e.appendActions(b, &stats[i].Rule)
		}
		if err = cmp.Or(err, fits(len(b), MaxLen-len(head))); err != nil {
			return nil, err
		}
		entries[i] = b.length(0, 0)
	}
	return paginate(head, entries), nil
}

// reported returns r for a report, in which OXM has one way to say "no VLAN header".
func (e *Encoder) reported(r flow.Rule) *flow.Rule {
	if e.Version != V10 && tagOf(&r.Match) == untagged10 {
		r.Match = untagged13.in(r.Match)
	}
	return &r
}

func (e *Encoder) flowStats(s *FlowStats) (builder, error) {
	r, b := e.reported(s.Rule), make(builder, 2, 128)
	timeouts := args().u16(r.Priority).u16(r.IdleTimeout).u16(r.HardTimeout)
	counters := args().u64(r.Cookie).u64(s.Packets).u64(s.Bytes)
	switch {
	case e.nxm():
		match, err := nxm(&r.Match, 0, 0)
		return b.u8(r.Table).pad(1).duration(s.Duration).bytes(timeouts).u16(uint16(len(match))).pad(4).bytes(counters).bytes(match.align(0)), err
	case e.Version == V10:
		match, err := match10(&r.Match)
		return b.u8(r.Table).pad(1).bytes(match).duration(s.Duration).bytes(timeouts).pad(6).bytes(counters), err
	case e.Version < V15:
		b = b.u8(r.Table).pad(1).duration(s.Duration).bytes(timeouts).u16(uint16(r.Flags)).u16(r.Importance).pad(2).bytes(counters)
		return appendOXM(b, &r.Match, e.Version)
	default:
		b = b.pad(2).u8(r.Table).pad(1).bytes(timeouts).u16(uint16(r.Flags)).u16(r.Importance).u64(r.Cookie)
		b, err := appendOXM(b, &r.Match, e.Version)
		return b.statistics(s), err
	}
}

func (c *cursor) duration() time.Duration {
	return time.Duration(c.u32())*time.Second + time.Duration(c.u32())
}

func (b builder) duration(d time.Duration) builder {
	return b.u32(uint32(d / time.Second)).u32(uint32(d % time.Second))
}

// The headers of OpenFlow 1.5's extensible statistics.
const oxsDuration, oxsRules, oxsPackets, oxsBytes = 0x80020008, 0x80020604, 0x80020808, 0x80020a08

func (c *cursor) statistics(s *FlowStats) {
	_, n := c.u16(), int(c.u16())
	for fields := (cursor{b: c.take(n - 4)}); fields.more(); {
		switch h := fields.u32(); h {
		case oxsDuration:
			s.Duration = fields.duration()
		case oxsPackets:
			s.Packets = fields.u64()
		case oxsBytes:
			s.Bytes = fields.u64()
		default:
			fields.skip(int(h & 0xff))
		}
	}
	c.skip(padding(n))
}

func (b builder) statistics(s *FlowStats) builder {
	return b.u16(0).u16(40).u32(oxsDuration).duration(s.Duration).u32(oxsPackets).u64(s.Packets).u32(oxsBytes).u64(s.Bytes)
}
