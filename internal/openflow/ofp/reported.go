package ofp

import (
	"bytes"
	"slices"

	"tailor/flow"
)

// A flow.Match is a match as Open vSwitch holds it. This file has the places where
// a message says more, or less, than that.

// The parts of vlan_tci. The id includes the bit that says that there is a tag.
const idBits, priorityBits = 0x1fff, 0xe000

// A tag is what a match says of vlan_tci.
type tag struct{ value, mask uint16 }

// The two ways to say "no VLAN header", which Open vSwitch holds as different rules.
var (
	untagged10 = tag{0, idBits | priorityBits} // OpenFlow 1.0's dl_vlan=0xffff
	untagged13 = tag{0, idBits}                // OXM's vlan_vid=0
)

func tagOf(m *flow.Match) tag {
	value, mask := vlanPlace.in(m)
	return tag{uint16(value), uint16(mask)}
}

// in returns m with t in place of its own tag.
func (t tag) in(m flow.Match) flow.Match {
	return m.With(vlanTCI, args().u16(t.value), args().u16(t.mask))
}

// A place is where a field of at most 64 bits lies in a match. Reading one does not allocate.
type place struct {
	key, bits uint64
}

var vlanPlace, packetTypePlace, ctProtoPlace = placeOf(vlanTCI), placeOf(packetType), placeOf(ctProto)

var ctPlaces = []place{ctProtoPlace, placeOf(ctSrcPort), placeOf(ctDstPort)}

func placeOf(f *flow.Field) place {
	word := slices.Collect(flow.Match{}.With(f, nil, nil).Words())[0]
	return place{word.Key, word.Mask}
}

func (p place) in(m *flow.Match) (value, mask uint64) {
	lowest := p.bits & -p.bits
	for w := range m.Words() {
		if w.Key == p.key {
			return w.Value & p.bits / lowest, w.Mask & p.bits / lowest
		}
	}
	return 0, 0
}

func (p place) usedBy(m *flow.Match) bool {
	_, mask := p.in(m)
	return mask != 0
}

// without returns m with nothing said of the fields.
func without(m flow.Match, fields ...*flow.Field) flow.Match {
	for _, f := range fields {
		m = m.With(f, nil, zeros[:0])
	}
	return m
}

// ethernetOnly returns m with packet_type=(0,0), which is m itself if its fields imply that.
func ethernetOnly(m flow.Match) flow.Match { return m.With(packetType, nil, nil) }

// Standard returns the match that takes the same packets as m on a switch of version v
// without the Nicira extensions. That has one way to say "no VLAN header", and
// before OpenFlow 1.5 knows only Ethernet frames.
func Standard(v Version, m flow.Match) flow.Match {
	kind, mask := packetTypePlace.in(&m)
	if v < V15 && mask != 0 && kind == 0 {
		m = without(m, packetType)
	}
	switch t := tagOf(&m); {
	case v == V10 && t == untagged13:
		return untagged10.in(m)
	case v != V10 && t == untagged10:
		return untagged13.in(m)
	}
	return m
}

// Reported returns a match as a switch of version v reports it, where that is not
// as it holds it. Several matches may share one report, which may also be another
// rule's own match. So look for a rule with exactly the reported match first.
func Reported(v Version, m flow.Match) flow.Match {
	if v == V10 {
		m = inFixedStructure(m)
	} else {
		m = withReportedTag(m)
	}
	if HidesTrackedPorts(&m) && slices.ContainsFunc(ctPlaces, func(p place) bool { return p.usedBy(&m) }) {
		m = ethernetOnly(without(m, ctProto, ctSrcPort, ctDstPort))
	}
	return withWholeOptions(m)
}

// inFixedStructure tells m as OpenFlow 1.0's own match does, if that can. NXM needs no such change.
func inFixedStructure(m flow.Match) flow.Match {
	standard := Standard(V10, m)
	if standard == m {
		return m
	}
	if _, err := match10(new(standard)); err != nil {
		return m
	}
	return standard
}

// withReportedTag tells the tag as OXM does: an id, and unless that is zero a whole priority.
func withReportedTag(m flow.Match) flow.Match {
	t := tagOf(&m)
	if t.mask&priorityBits == 0 {
		return m
	}
	if t.value&idBits == 0 {
		return ethernetOnly(tag{0, t.mask & idBits}.in(m))
	}
	return tag{t.value, t.mask | priorityBits}.in(m)
}

// HidesTrackedPorts reports whether Open vSwitch leaves ct_nw_proto, ct_tp_src and
// ct_tp_dst out of its report of m. It does unless the protocol is other than zero.
func HidesTrackedPorts(m *flow.Match) bool {
	proto, _ := ctProtoPlace.in(m)
	return proto == 0
}

// firstOption is the key of the first word of tun_metadata0. Those of other options follow.
var firstOption = placeOf(flow.FieldByName("tun_metadata0")).key

// withWholeOptions drops each mask that may cover the whole of a tunnel option. Only
// the switch knows an option's length, which is a multiple of four bytes.
func withWholeOptions(m flow.Match) flow.Match {
	hasOption := false
	for w := range m.Words() {
		hasOption = w.Key >= firstOption
	}
	if !hasOption {
		return m
	}
	for f := range m.Fields() {
		value, mask := m.Get(f)
		mask = bytes.TrimLeft(mask, "\x00")
		allOnes := len(mask) > 0 && bytes.Count(mask, []byte{0xff}) == len(mask)
		if f.Size() == variableSize && allOnes && len(mask)%4 == 0 {
			m = m.With(f, value, nil)
		}
	}
	return m
}

// Implied returns the match under which Open vSwitch holds a mod from the wire.
// To name a field of an Ethernet frame there is to match packet_type=(0,0), even if
// the field has a mask of zero, or is one that OpenFlow 1.0 ignores. POX does the latter.
func Implied(m *flow.Mod) flow.Match {
	if m.Wire == nil || packetTypePlace.usedBy(&m.Match) || !namesIgnoredField(m.Wire) {
		return m.Match
	}
	return ethernetOnly(m.Match)
}

// namesIgnoredField reports whether a flow-mod may name a field of a frame that its decoded match lacks.
func namesIgnoredField(m Message) bool {
	const matchAt, nxmLengthAt = 48, 40
	if len(m) < matchAt {
		return false
	}
	c := cursor{b: m[matchAt:]}
	switch {
	case m.extended():
		return hasEmptyFrameField(c.nxm(be.Uint16(m[nxmLengthAt:])))
	case m.Version() != V10:
		return hasEmptyFrameField(c.oxms())
	}
	const network = wildProto | wildTOS | wildTpSrc | wildTpDst | 32<<shiftIPSrc | 32<<shiftIPDst
	return be.Uint32(m[HeaderLen:])&network != network
}

func hasEmptyFrameField(fields []byte) bool {
	for c := (cursor{b: fields}); c.more(); {
		h := c.header()
		c.skip(h.size)
		if !h.masked {
			continue
		}
		empty := len(bytes.TrimLeft(c.take(h.size), "\x00")) == 0
		if empty && new(matchReader).footprint(h).ofFrame {
			return true
		}
	}
	return false
}

// Upgraded returns the match of a rule in a checkpoint of version 1 or 2. Those spell
// "no VLAN header" one way, and the version in which the rule went to the switch
// decided which the switch holds. versions are the switch's, its own connection's first.
func Upgraded(r *flow.Rule, versions []Version) flow.Match {
	wire, _ := r.Actions.Wire()
	sentIn := Version(wire)
	if len(versions) > 0 && !slices.Contains(versions, sentIn) {
		sentIn = versions[0]
	}
	if sentIn == V10 && tagOf(&r.Match) == untagged13 {
		return untagged10.in(r.Match)
	}
	return r.Match
}
