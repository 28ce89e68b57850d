package ofp

import (
	"math/bits"

	"tailor/flow"
)

// OpenFlow 1.0's match is a fixed structure, led by bits that say which fields to ignore.
const (
	match10Len = 40

	wildInPort   = 1 << 0
	wildVLAN     = 1 << 1
	wildEthSrc   = 1 << 2
	wildEthDst   = 1 << 3
	wildEthType  = 1 << 4
	wildProto    = 1 << 5
	wildTpSrc    = 1 << 6
	wildTpDst    = 1 << 7
	shiftIPSrc   = 8 // six bits count the low bits of the address to ignore
	shiftIPDst   = 14
	wildPriority = 1 << 20
	wildTOS      = 1 << 21
	wildAll      = 1<<22 - 1

	noVLAN      = 0xffff
	topPriority = 0xffff
)

// exact10 reports whether a match has no wildcard. Such a rule outranks all others.
func exact10(b []byte) bool { return be.Uint32(b)&wildAll == 0 }

// priority10 returns the priority of a rule with match b that gives p. That of
// an exact match means nothing, and a switch may report any.
func priority10(b []byte, p uint16) uint16 {
	if exact10(b) {
		return topPriority
	}
	return p
}

// sharpen10 makes b, which encodes m, an exact match if its only wildcards are
// on fields that m's packets lack. Open vSwitch holds both forms as one rule,
// but to other switches a strict mod must repeat the wildcards.
func sharpen10(b builder, m *flow.Match) {
	wild := be.Uint32(b)
	be.PutUint32(b, 0)
	if new(matchReader).read10(b) != Standard(V10, *m) {
		be.PutUint32(b, wild)
	}
}

// Unsure10 returns a field of m that fits in an OpenFlow 1.0 match but that a
// switch may ignore, or nil. The specification looks only into IPv4, with its
// TCP, UDP and ICMP, and into ARP, whose addresses are optional.
func Unsure10(m *flow.Match, sw Features) *flow.Field {
	const arpMatchIP, sctp = 1 << 7, 132
	var ignored []*flow.Field
	switch ether := small(m, ethType); {
	case ether == 0x0800 && small(m, ipProto) == sctp:
		ignored = []*flow.Field{tpSrc, tpDst}
	case ether == 0x86dd:
		ignored = []*flow.Field{ipDSCP, ipProto}
	case ether == 0x8035:
		ignored = []*flow.Field{arpOp, ipSrc, ipDst}
	case ether == 0x0806 && sw.Capabilities&arpMatchIP == 0:
		ignored = []*flow.Field{ipSrc, ipDst}
	}
	for _, f := range ignored {
		if value, _ := m.Get(f); value != nil {
			return f
		}
	}
	return nil
}

// read10 decodes an OpenFlow 1.0 match. As the specification says, it ignores
// the fields of protocols that the match does not name.
func (r *matchReader) read10(b []byte) flow.Match {
	m, wild := &r.builder, be.Uint32(b)
	m.Reset(flow.Match{})
	// set returns the value, or zero if it is ignored.
	set := func(bit uint32, f *flow.Field, value []byte) uint64 {
		if wild&bit != 0 {
			return 0
		}
		m.Set(f, value, nil)
		return uintOf(value)
	}
	set(wildInPort, inPort16, b[4:6])
	set(wildEthSrc, ethSrc, b[6:12])
	set(wildEthDst, ethDst, b[12:18])
	tci, mask := vlan10(wild, be.Uint16(b[18:]), b[20])
	m.Set(vlanTCI, args().u16(tci), args().u16(mask))

	ether := set(wildEthType, ethType, b[22:24])
	ip, ip6, arp := ether == 0x0800, ether == 0x86dd, ether == 0x0806 || ether == 0x8035
	if ip || arp {
		m.Set(ipSrc, b[28:32], args().u32(^uint32(0)<<(wild>>shiftIPSrc&63)))
		m.Set(ipDst, b[32:36], args().u32(^uint32(0)<<(wild>>shiftIPDst&63)))
	}
	if arp {
		set(wildProto, arpOp, b[25:26])
	}
	if ip || ip6 {
		set(wildTOS, ipTOS, b[24:25])
		switch proto := set(wildProto, ipProto, b[25:26]); {
		case transports[uint8(proto)] != "":
			set(wildTpSrc, tpSrc, b[36:38])
			set(wildTpDst, tpDst, b[38:40])
		case ip && proto == 1, ip6 && proto == 58:
			set(wildTpSrc, icmpType, b[37:38])
			set(wildTpDst, icmpCode, b[39:40])
		}
	}
	return m.Match()
}

func vlan10(wild uint32, id uint16, priority uint8) (tci, mask uint16) {
	if wild&wildVLAN == 0 {
		if id == noVLAN {
			return 0, 0xffff
		}
		mask |= vlanPresent | 0xfff
	}
	if wild&wildPriority == 0 {
		mask |= vlanPresent | 0xe000
	}
	return uint16(priority)<<13 | vlanPresent | id&0xfff, mask
}

// match10 encodes m for OpenFlow 1.0. It writes what it can and reads that
// back, so that whatever the structure cannot say is refused.
func match10(m *flow.Match) (builder, error) {
	m = new(Standard(V10, *m))
	b, wild := make(builder, match10Len), uint32(wildAll)
	put := func(bit uint32, f *flow.Field, at []byte) {
		if value, _ := m.Get(f); value != nil {
			copy(at, value)
			wild &^= bit
		}
	}
	address := func(shift int, f *flow.Field, at []byte) {
		put(63<<shift, f, at)
		if _, mask := m.Get(f); mask != nil {
			wild |= uint32(bits.TrailingZeros64(uintOf(mask))) << shift
		}
	}
	put(wildInPort, inPort16, b[4:6])
	put(wildEthSrc, ethSrc, b[6:12])
	put(wildEthDst, ethDst, b[12:18])
	if id, mask := m.Get(vlanVID); id != nil && mask == nil {
		be.PutUint16(b[18:], noVLAN)
		if be.Uint16(id)&vlanPresent != 0 {
			be.PutUint16(b[18:], be.Uint16(id)&^vlanPresent)
		}
		wild &^= wildVLAN
	}
	if tagOf(m) != untagged10 {
		put(wildPriority, vlanPCP, b[20:21])
	}
	put(wildEthType, ethType, b[22:24])
	put(wildTOS, ipTOS, b[24:25])
	put(wildProto, ipProto, b[25:26])
	address(shiftIPSrc, ipSrc, b[28:32])
	address(shiftIPDst, ipDst, b[32:36])
	put(wildTpSrc, tpSrc, b[36:38])
	put(wildTpDst, tpDst, b[38:40])
	be.PutUint32(b, wild)

	if back := new(matchReader).read10(b); back != *m {
		return b, malformed(BadField, "OpenFlow 1.0 cannot match %q, only %q; use OpenFlow 1.3", m, back)
	}
	return b, nil
}

// asReported10 spells the wildcards of an encoded match as Open vSwitch does in its reports:
// an address ignores at most its 32 bits, and the priority of an absent tag is exact.
func asReported10(b builder) {
	wild := be.Uint32(b)
	for _, shift := range []int{shiftIPSrc, shiftIPDst} {
		wild = wild&^(63<<shift) | min(wild>>shift&63, 32)<<shift
	}
	if wild&wildVLAN == 0 && be.Uint16(b[18:]) == noVLAN {
		wild &^= wildPriority
	}
	be.PutUint32(b, wild)
}
