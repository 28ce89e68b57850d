package ofp

import "iter"

// This file has quick looks at messages that are otherwise passed on unread.

// Each yields the whole messages that lie end to end in b.
func Each(b []byte) iter.Seq[Message] {
	return func(yield func(Message) bool) {
		for m, rest, err := Cut(b); err == nil && yield(m); {
			m, rest, err = Cut(rest)
		}
	}
}

// FlowModTable returns the table of a flow-mod, even if the rest of it cannot be read.
func FlowModTable(m Message) (table uint8, ok bool) {
	c := open(m, TypeFlowMod, TypeFlowMod)
	switch {
	case c.err != nil:
		return 0, false
	case m.extended():
		c.skip(8)
	case m.Version() == V10:
		c.skip(match10Len + 8)
	default:
		c.skip(16)
	}
	table = c.u8()
	return table, c.err == nil
}

// EnablesEviction returns the table in which a table-mod lets the switch evict rules.
func EnablesEviction(m Message) (table uint8, ok bool) {
	const eviction = 1 << 2
	c := open(m, TypeTableMod, TypeTableMod)
	table = c.u8()
	c.skip(3)
	config := c.u32()
	return table, c.err == nil && m.Version() >= V14 && config&eviction != 0
}

// AsyncMasks returns the six masks with which m chooses its connection's events,
// if it does so as OpenFlow 1.3 does, or as Nicira's extension did before.
func AsyncMasks(m Message) (masks []byte, ok bool) {
	const size, nxtSetAsync = 24, 19
	c := cursor{b: m.Body()}
	standard := m.Type() == TypeSetAsync && m.Version() == V13
	extension := m.Type() == TypeExperimenter && c.u32() == nicira && c.u32() == nxtSetAsync
	masks = c.rest()
	return masks, (standard || extension) && len(masks) == size
}

// EventReason returns the reason in a packet-in, a port status or a flow-removed message.
func EventReason(m Message) (reason uint8, ok bool) {
	c := cursor{b: m.Body()}
	switch t, v := m.Type(), m.Version(); {
	case t == TypePortStatus:
	case t == TypePacketIn && v == V10:
		c.skip(8)
	case t == TypePacketIn:
		c.skip(6)
	case t == TypeFlowRemoved:
		report, err := ParseFlowRemoved(m)
		return report.Reason, err == nil
	default:
		return 0, false
	}
	reason = c.u8()
	return reason, c.err == nil
}

// FlushesConnections reports whether m makes Open vSwitch forget tracked connections.
func FlushesConnections(m Message) bool {
	const nxtFlushZone, nxtFlush = 29, 32
	c := cursor{b: m.Body()}
	vendor, subtype := c.u32(), c.u32()
	return m.Type() == TypeExperimenter && vendor == nicira && (subtype == nxtFlushZone || subtype == nxtFlush)
}

// CountQuery builds a request for the number of rules in all tables.
func CountQuery(v Version, xid uint32) Message {
	m, _ := (&Encoder{Version: v}).FlowQuery(xid, nil) // every version can ask for all
	be.PutUint16(m[HeaderLen:], uint16(MultipartAggregate))
	return m
}

// AsksForAggregate reports whether m is a request for aggregate statistics.
func AsksForAggregate(m Message) bool {
	p, err := ParseMultipart(m)
	if err != nil || m.Type() != TypeMultipartRequest {
		return false
	}
	c := cursor{b: p.Body}
	nxm := p.Kind == MultipartExperimenter && c.u32() == nicira && c.u32() == nxstAggregate
	return nxm || p.Kind == MultipartAggregate
}

// RuleCount reads the answer to a [CountQuery].
func RuleCount(m Message) (count int, ok bool) {
	sums, ok := ParseAggregate(m)
	return int(sums.Rules), ok
}

// An Aggregate is the sums over the rules that a request has selected.
type Aggregate struct {
	Packets, Bytes uint64
	Rules          uint32
}

// aggregateFields returns where a reply has each sum. A field that it lacks is nil.
func aggregateFields(m Message) (packets, bytes, rules []byte) {
	p, err := ParseMultipart(m)
	if err != nil || m.Type() != TypeMultipartReply {
		return nil, nil, nil
	}
	c := cursor{b: p.Body}
	nxm := p.Kind == MultipartExperimenter && c.u32() == nicira && c.u32() == nxstAggregate
	switch {
	case nxm:
		c.skip(4)
	case p.Kind != MultipartAggregate:
		return nil, nil, nil
	case m.Version() >= V15:
		fields := c.statisticFields()
		return fields[oxsPackets], fields[oxsBytes], fields[oxsRules]
	}
	packets, bytes, rules = c.take(8), c.take(8), c.take(4)
	if c.err != nil {
		return nil, nil, nil
	}
	return packets, bytes, rules
}

// ParseAggregate decodes the reply to a request for aggregate statistics.
func ParseAggregate(m Message) (sums Aggregate, ok bool) {
	packets, bytes, rules := aggregateFields(m)
	return Aggregate{uintOf(packets), uintOf(bytes), uint32(uintOf(rules))}, rules != nil
}

// statisticFields returns the values in a list of OpenFlow 1.5's extensible statistics, by their headers.
func (c *cursor) statisticFields() map[uint32][]byte {
	values := map[uint32][]byte{}
	_, n := c.u16(), int(c.u16())
	for fields := (cursor{b: c.take(n - 4)}); fields.more(); {
		header := fields.u32()
		if value := fields.take(int(header & 0xff)); fields.err == nil {
			values[header] = value
		}
	}
	c.skip(padding(n))
	return values
}
