package flow

// This file makes two matches equal exactly when Open vSwitch holds them as one
// rule. That is mostly when they take the same packets, with these exceptions:
//
//   - It compares masks bit by bit, also where a bit cannot matter. So
//     vlan_tci=0 is not vlan_tci=0/0x1fff, nor tcp_flags=2 tcp_flags=2/0xfff.
//   - It takes the value of an ERSPAN or GTP-U header field for its mask too.
//   - It keeps only the eight bits of ct_state that have a meaning.
//   - A field of an Ethernet frame implies packet_type=(0,0).

// A masking says what Open vSwitch keeps of a field's mask.
type masking uint8

const (
	exact    masking = iota // the field takes no mask
	masked                  // the significant bits
	padded                  // all its bits, even those above the significant ones
	onesOnly                // nothing: the bits that are one in the value are matched
)

// ethernetOnly is the word of packet_type=(0,0).
var ethernetOnly = ternary{0, packetKind.place()}

// frameFields imply an Ethernet frame, and need no Ethernet type.
var frameFields = []*Field{
	vlanTCI, catalogue.byName["eth_src"], catalogue.byName["eth_dst"],
	catalogue.byName["ct_nw_proto"], catalogue.byName["ct_tp_src"], catalogue.byName["ct_tp_dst"],
}

// canonical returns the one spelling of a word.
func canonical(w Word) Word {
	if w.Key < uint64(len(catalogue.onesOnly)) {
		w.Mask &^= catalogue.onesOnly[w.Key] &^ w.Value
	}
	const labelBits = 1<<20 - 1
	if w.Key == ipv6Label.key && w.Mask>>ipv6Label.shift&labelBits == labelBits {
		w.Mask |= ipv6Label.place() // its padding counts only in a partial mask
	}
	return w
}

// saysEthernet reports whether a word has packet_type=(0,0).
func saysEthernet(w Word) bool {
	return w.Key == packetKind.key && ternary{w.Value & ethernetOnly.mask, w.Mask & ethernetOnly.mask} == ethernetOnly
}

// impliesEthernet reports whether m takes only Ethernet frames without naming a packet type.
func (m *Match) impliesEthernet() bool {
	if m.small(packetKind).mask != 0 {
		return false
	}
	for _, f := range frameFields {
		if m.small(f).mask != 0 {
			return true
		}
	}
	return m.small(ethType).mask != 0
}

// withoutImpliedType returns what b holds, less packet_type=(0,0) if the other fields imply it.
func (b *Builder) withoutImpliedType() Match {
	m := b.assemble(ethernetOnly.mask)
	if m.impliesEthernet() {
		return m
	}
	return b.assemble(0)
}
