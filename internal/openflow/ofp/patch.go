package ofp

import (
	"slices"

	"tailor/flow"
)

// This file changes what a switch says of its rules, and leaves every other byte as it is.

// multipartFlowCounters is OpenFlow 1.5's request for rules' counters without their actions.
const multipartFlowCounters MultipartKind = 17

// fields are the places in a message of what a patch may change. One that the message lacks is nil.
type fields struct{ priority, hardTimeout, flags, duration, packets, bytes []byte }

func (f fields) write(s *FlowStats) {
	put := func(at []byte, value uint64) {
		copy(at, args().u64(value)[8-len(at):])
	}
	put(f.priority, uint64(s.Rule.Priority))
	put(f.hardTimeout, uint64(s.Rule.HardTimeout))
	if f.flags != nil {
		put(f.flags, uintOf(f.flags)&^uint64(flagsAll)|uint64(s.Rule.Flags))
	}
	copy(f.duration, args().duration(s.Duration))
	put(f.packets, s.Packets)
	put(f.bytes, s.Bytes)
}

// withStatistics adds the fields that follow the match at the start of b, in OpenFlow 1.5.
func (f fields) withStatistics(b []byte) fields {
	c := cursor{b: b}
	c.oxms()
	values := c.statisticFields()
	f.duration, f.packets, f.bytes = values[oxsDuration], values[oxsPackets], values[oxsBytes]
	return f
}

// entryFields takes an entry of a flow statistics reply that has been read without error.
func entryFields(e []byte, v Version, nxm bool) fields {
	switch {
	case nxm:
		return fields{duration: e[4:12], priority: e[12:14], hardTimeout: e[16:18], packets: e[32:40], bytes: e[40:48]}
	case v == V10:
		return fields{duration: e[44:52], priority: e[52:54], hardTimeout: e[56:58], packets: e[72:80], bytes: e[80:88]}
	case v < V15:
		return fields{duration: e[4:12], priority: e[12:14], hardTimeout: e[16:18], flags: e[18:20], packets: e[32:40], bytes: e[40:48]}
	}
	return fields{priority: e[6:8], hardTimeout: e[10:12], flags: e[12:14]}.withStatistics(e[24:])
}

// PatchFlows returns a page of flow statistics in which patch has changed each rule's
// priority, hard timeout, flags, duration or counters, or has left the rule out by
// returning false. patch is not given the actions. Any other message is returned as it is.
func PatchFlows(m Message, patch func(*FlowStats) (keep bool)) Message {
	if m.Type() != TypeMultipartReply {
		return m
	}
	c, nxm, _ := openFlows(m, TypeMultipartReply)
	page, _ := ParseMultipart(m)
	countersOnly := page.Kind == multipartFlowCounters && m.Version() >= V15
	if countersOnly {
		c = cursor{b: page.Body}
	}
	if _, isAggregate := ParseAggregate(m); c.err != nil || isAggregate {
		return m
	}
	d := Decoder{match: matchReader{reported: true}}
	out := slices.Clone(m[:len(m)-len(c.b)])
	for rest := c.b; len(rest) > 0; {
		n := 0
		if len(rest) >= 2 {
			n = int(be.Uint16(rest))
		}
		if n < 8 || n > len(rest) {
			return m
		}
		start := len(out)
		out, rest = append(out, rest[:n]...), rest[n:]
		s, places, ok := d.patchable(out[start:], m.Version(), nxm, countersOnly)
		switch {
		case !ok:
		case patch(&s):
			places.write(&s)
		default:
			out = out[:start]
		}
	}
	return finish(out)
}

func (d *Decoder) patchable(entry []byte, v Version, nxm, countersOnly bool) (s FlowStats, places fields, ok bool) {
	c := cursor{b: entry[2:]}
	if countersOnly {
		s.Rule.Table, s.Rule.Priority = c.take(4)[2], c.u16()
		d.readMatch(&c, c.oxms(), &s.Rule.Match)
		c.statistics(&s)
		return s, fields{priority: entry[6:8]}.withStatistics(entry[8:]), c.err == nil
	}
	s = d.flowStats(&c, v, nxm)
	if c.err != nil {
		return s, places, false
	}
	return s, entryFields(entry, v, nxm), true
}

// PatchRemoved returns a copy of a flow-removed message, which [ParseFlowRemoved] has
// read, with the priority, hard timeout, duration, counters and reason of f.
func PatchRemoved(m Message, f FlowRemoved) Message {
	m = slices.Clone(m)
	b := m.Body()
	if m.Version() >= V15 {
		b[1] = f.Reason
		fields{priority: b[2:4], hardTimeout: b[6:8]}.withStatistics(b[16:]).write(&f.FlowStats)
		return m
	}
	if m.Version() == V10 && !m.extended() {
		b = b[match10Len:]
	}
	places := fields{priority: b[8:10], duration: b[12:20], packets: b[24:32], bytes: b[32:40]}
	if m.Version() != V10 && !m.extended() {
		places.hardTimeout = b[22:24]
	}
	b[10] = f.Reason
	places.write(&f.FlowStats)
	return m
}

// PatchAggregate returns a reply with aggregate statistics whose sums patch has
// changed. Any other message is returned as it is.
func PatchAggregate(m Message, patch func(*Aggregate)) Message {
	sums, ok := ParseAggregate(m)
	if !ok {
		return m
	}
	patch(&sums)
	m = slices.Clone(m)
	packets, bytes, rules := aggregateFields(m)
	copy(packets, args().u64(sums.Packets))
	copy(bytes, args().u64(sums.Bytes))
	copy(rules, args().u32(sums.Rules))
	return m
}

// PatchTables returns a reply with table statistics that counts so many rules
// fewer in each table. Any other message is returned as it is.
func PatchTables(m Message, hidden func(table uint8) int) Message {
	page, err := ParseMultipart(m)
	if err != nil || m.Type() != TypeMultipartReply || page.Kind != MultipartTable {
		return m
	}
	size, countAt := 24, 4
	if m.Version() == V10 {
		size, countAt = 64, 44
	}
	m = slices.Clone(m)
	for entry := m[len(m)-len(page.Body):]; len(entry) >= size; entry = entry[size:] {
		count := be.Uint32(entry[countAt:])
		be.PutUint32(entry[countAt:], count-min(count, uint32(hidden(entry[0]))))
	}
	return m
}

// PatchFlowMod returns a copy of a flow-mod that [Decoder.FlowMod] has read, with
// another priority and without the given flags.
func PatchFlowMod(m Message, priority uint16, without flow.Flags) Message {
	m = slices.Clone(m)
	b := m.Body()
	priorityAt, flagsAt := 22, 36
	if m.extended() {
		priorityAt, flagsAt = 14, 22
	} else if m.Version() == V10 {
		priorityAt, flagsAt = match10Len+14, match10Len+22
	}
	be.PutUint16(b[priorityAt:], priority)
	be.PutUint16(b[flagsAt:], be.Uint16(b[flagsAt:])&^uint16(without))
	return m
}

// MonitorsFlows reports whether m asks the switch to report every change to its rules.
func MonitorsFlows(m Message) bool {
	const standard, nxstMonitor, onfMonitor = 16, 2, 1870
	page, err := ParseMultipart(m)
	if err != nil || m.Type() != TypeMultipartRequest {
		return false
	}
	c := cursor{b: page.Body}
	vendor, subtype := c.u32(), c.u32()
	extension := (vendor == nicira && subtype == nxstMonitor) || (vendor == onf && subtype == onfMonitor)
	return (page.Kind == standard && m.Version() >= V14) || (page.Kind == MultipartExperimenter && extension)
}
