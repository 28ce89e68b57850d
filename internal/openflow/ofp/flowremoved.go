package ofp

import "tailor/flow"

// Why a rule was removed.
const (
	RemovedIdleTimeout uint8 = iota
	RemovedHardTimeout
	RemovedDelete
	RemovedGroupDelete
	RemovedMeterDelete
	RemovedEviction
)

// FlowRemoved says that a rule has left a switch. The rule has no actions or
// flags. Plain OpenFlow 1.0 does not give the table, which is then [flow.AllTables].
type FlowRemoved struct {
	FlowStats
	Reason uint8
}

// ParseFlowRemoved decodes a flow-removed message.
func ParseFlowRemoved(m Message) (f FlowRemoved, err error) {
	d := Decoder{match: matchReader{reported: true}}
	c, r := openRules(m, TypeFlowRemoved), &f.Rule
	switch {
	case c.err != nil:
	case m.extended():
		// The table is stored plus one, and zero means unknown.
		r.Cookie, r.Priority, f.Reason, r.Table, f.Duration, r.IdleTimeout = c.u64(), c.u16(), c.u8(), c.u8()-1, c.duration(), c.u16()
		n := c.u16()
		f.Packets, f.Bytes = c.u64(), c.u64()
		d.readMatch(&c, c.nxm(n), &r.Match)
	case m.Version() == V10:
		match := c.take(match10Len)
		r.Match, r.Table = d.match.read10(match), flow.AllTables
		r.Cookie, r.Priority, f.Reason, _, f.Duration = c.u64(), priority10(match, c.u16()), c.u8(), c.u8(), c.duration()
		r.IdleTimeout, _, f.Packets, f.Bytes = c.u16(), c.u16(), c.u64(), c.u64()
	case m.Version() < V15:
		r.Cookie, r.Priority, f.Reason, r.Table, f.Duration = c.u64(), c.u16(), c.u8(), c.u8(), c.duration()
		r.IdleTimeout, r.HardTimeout, f.Packets, f.Bytes = c.u16(), c.u16(), c.u64(), c.u64()
		d.readMatch(&c, c.oxms(), &r.Match)
	default:
		r.Table, f.Reason, r.Priority, r.IdleTimeout, r.HardTimeout, r.Cookie = c.u8(), c.u8(), c.u16(), c.u16(), c.u16(), c.u64()
		d.readMatch(&c, c.oxms(), &r.Match)
		c.statistics(&f.FlowStats)
	}
	return f, c.err
}

// FlowRemoved builds a flow-removed message.
func (e *Encoder) FlowRemoved(xid uint32, f FlowRemoved) (Message, error) {
	var (
		r, b  = e.reported(f.Rule), e.begin(nil, TypeFlowRemoved, nxtFlowRemoved, xid)
		match builder
		err   error
	)
	fixed := func(b builder, table uint8, last uint16) builder {
		return b.u64(r.Cookie).u16(r.Priority).u8(f.Reason).u8(table).duration(f.Duration).u16(r.IdleTimeout).u16(last).u64(f.Packets).u64(f.Bytes)
	}
	switch {
	case e.nxm():
		match, err = nxm(&r.Match, 0, 0)
		b = fixed(b, r.Table+1, uint16(len(match))).bytes(match.align(0))
	case e.Version == V10:
		match, err = match10(&r.Match)
		asReported10(match)
		b = fixed(b.bytes(match), 0, 0)
	case e.Version < V15:
		b, err = appendOXM(fixed(b, r.Table, r.HardTimeout), &r.Match, e.Version)
	default:
		b, err = appendOXM(b.u8(r.Table).u8(f.Reason).u16(r.Priority).u16(r.IdleTimeout).u16(r.HardTimeout).u64(r.Cookie), &r.Match, e.Version)
		b = b.statistics(&f.FlowStats)
	}
	return finish(b), err
}
