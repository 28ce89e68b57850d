package tc

import (
	"encoding/binary"
	"fmt"
	"slices"

	"tailor/flow"
)

// Every filter has the tc protocol "all", and names its Ethernet type as a
// flower key. So one tc priority can hold rules of any type, and the type is
// the one behind a VLAN tag, as in OpenFlow. A filter of protocol "ip" would
// miss tagged packets.

// A key is a field that flower spells as OpenFlow does: a big-endian value, and
// a mask unless the field is always exact.
type key struct {
	field       *flow.Field
	value, mask uint16 // attributes
}

var keys = []key{
	{flow.FieldByName("eth_dst"), 4, 5},
	{flow.FieldByName("eth_src"), 6, 7},
	{flow.FieldByName("nw_proto"), 9, 0},
	{flow.FieldByName("ip_src"), 10, 11},
	{flow.FieldByName("ip_dst"), 12, 13},
	{flow.FieldByName("ipv6_src"), 14, 15},
	{flow.FieldByName("ipv6_dst"), 16, 17},
	{flow.FieldByName("tcp_src"), 18, 35},
	{flow.FieldByName("tcp_dst"), 19, 36},
	{flow.FieldByName("udp_src"), 20, 37},
	{flow.FieldByName("udp_dst"), 21, 38},
	{flow.FieldByName("sctp_src"), 41, 39},
	{flow.FieldByName("sctp_dst"), 42, 40},
	{flow.FieldByName("icmp_code"), 49, 50},
	{flow.FieldByName("icmp_type"), 51, 52},
	{flow.FieldByName("icmpv6_code"), 53, 54},
	{flow.FieldByName("icmpv6_type"), 55, 56},
	{flow.FieldByName("tcp_flags"), 71, 72},
	{flow.FieldByName("nw_ttl"), 75, 76},
}

// The fields that need more than a copy.
var (
	ethType  = flow.FieldByName("eth_type")
	vlanTCI  = flow.FieldByName("vlan_tci")
	inPort   = flow.FieldByName("in_port_oxm")
	ipDSCP   = flow.FieldByName("ip_dscp")
	ipECN    = flow.FieldByName("nw_ecn")
	ipProto  = flow.FieldByName("nw_proto")
	tcpFlags = flow.FieldByName("tcp_flags")
)

const (
	firstEthType = 0x0600 // anything less is a length
	etherIPv4    = 0x0800
	etherIPv6    = 0x86dd
	dot1Q        = 0x8100
	dot1AD       = 0x88a8

	tciID, tciPresent, tciPrio = 0x0fff, 0x1000, 0xe000
	tciPrioShift               = 13

	tosDSCP, tosECN = 0xfc, 0x03

	protoTCP = 6
)

// A vlanMatch is what a rule says of the VLAN tag, as the value and mask of vlan_tci.
type vlanMatch struct{ value, mask uint16 }

func vlanOf(m *flow.Match) vlanMatch {
	value, mask := m.Get(vlanTCI)
	switch {
	case value == nil:
		return vlanMatch{}
	case mask == nil:
		return vlanMatch{binary.BigEndian.Uint16(value), 0xffff}
	}
	return vlanMatch{binary.BigEndian.Uint16(value), binary.BigEndian.Uint16(mask)}
}

// tagged reports whether only tagged packets match: an untagged one has a vlan_tci of zero.
func (v vlanMatch) tagged() bool { return v.value != 0 }

func (v vlanMatch) untagged() bool { return v.value == 0 && v.mask&tciPresent != 0 }

// sayable reports whether flower can take exactly these packets. It has no masks for VLANs.
func (v vlanMatch) sayable() bool {
	wholeOrNone := func(bits uint16) bool { return v.mask&bits == 0 || v.mask&bits == bits }
	if !wholeOrNone(tciID) || !wholeOrNone(tciPrio) {
		return false
	}
	wantsNoTag := v.mask&^v.value&tciPresent != 0
	return v.mask == 0 || v.tagged() != wantsNoTag
}

// encodeMatch appends a match as flower keys. If it is for tagged packets,
// tagType says which kind of tag.
func (t *translator) encodeMatch(e *encoder, m *flow.Match, tagType uint16) *flow.Error {
	// Flower ignores a key whose prerequisite is missing, which would widen the rule.
	if err := m.Check(); err != nil {
		return refuse("bad_match/bad_prereq", "%v", err)
	}
	return t.encodeFields(e, m, tagType)
}

func (t *translator) encodeFields(e *encoder, m *flow.Match, tagType uint16) *flow.Error {
	var tos, tosMask byte
	typeKey := uint16(flowerEthType)
	for f := range m.Fields() { // vlan_tci comes before eth_type
		value, mask := m.Get(f)
		needsWholeField := f == ethType || f == inPort || f == ipDSCP || f == ipECN
		if mask != nil && (needsWholeField || !f.Maskable()) {
			return refuse(badMask, "tc cannot match part of %s", f.Name())
		}
		var refusal *flow.Error
		switch f {
		case vlanTCI:
			vlan := vlanOf(m)
			refusal = t.encodeVLAN(e, vlan, tagType)
			if vlan.tagged() {
				typeKey = flowerVLANEthType
			}
		case ethType:
			refusal = encodeEthType(e, typeKey, value)
		case inPort:
			refusal = t.encodeInPort(e, binary.BigEndian.Uint32(value))
		case ipDSCP:
			tos, tosMask = tos|value[0]<<2, tosMask|tosDSCP
		case ipECN:
			tos, tosMask = tos|value[0], tosMask|tosECN
		default:
			refusal = encodeKey(e, f, value, mask)
		}
		if refusal != nil {
			return refusal
		}
	}
	if tosMask != 0 {
		e.bytes(flowerIPTOS, tos)
		e.bytes(flowerIPTOSMask, tosMask)
	}
	return nil
}

func encodeKey(e *encoder, f *flow.Field, value, mask []byte) *flow.Error {
	i := slices.IndexFunc(keys, func(k key) bool { return k.field == f })
	if i < 0 {
		return refuse(badField, "tc cannot match %s", f.Name())
	}
	e.bytes(keys[i].value, value...)
	if mask != nil {
		e.bytes(keys[i].mask, mask...)
	}
	return nil
}

func encodeEthType(e *encoder, attribute uint16, value []byte) *flow.Error {
	switch number := binary.BigEndian.Uint16(value); {
	case number == dot1Q || number == dot1AD:
		return refuse("bad_match/bad_value", "tc cannot match eth_type=%#04x, since it looks behind every VLAN tag: match the tag with vlan_tci", number)
	case number < firstEthType:
		return refuse("bad_match/bad_value", "tc cannot match eth_type=%#04x: a frame with a length has no Ethernet type there", number)
	}
	e.bytes(attribute, value...)
	return nil
}

func (t *translator) encodeVLAN(e *encoder, v vlanMatch, tagType uint16) *flow.Error {
	switch {
	case !v.sayable():
		return refuse(badMask, "tc cannot match vlan_tci=%#04x/%#04x: it takes no tag, or a tag with a whole id, a whole priority, both or neither", v.value, v.mask)
	case v.untagged() && !t.countsVLANs:
		return refuse(badField, "tc cannot match the absence of a VLAN tag (vlan_tci=0) before Linux 5.19")
	case v.untagged():
		e.bytes(flowerVLANCount, 0)
		return nil
	}
	e.bytes(flowerEthType, byte(tagType>>8), byte(tagType))
	if v.mask&tciID != 0 {
		e.bytes(flowerVLANID, host.AppendUint16(nil, v.value&tciID)...)
	}
	if v.mask&tciPrio != 0 {
		e.bytes(flowerVLANPrio, byte(v.value>>tciPrioShift))
	}
	return nil
}

func (t *translator) encodeInPort(e *encoder, port uint32) *flow.Error {
	link, ok := t.ports[port]
	if !ok {
		return refuse("bad_match/bad_value", "in_port=%d has no device: add %[1]d=DEVICE to the switch's address", port)
	}
	e.string(flowerInDevice, link.name)
	return nil
}

// decodeMatch is the inverse of encodeMatch. The keys do not tell apart the
// ways to write one VLAN match, so the label does.
func (t *translator) decodeMatch(options attributes, l label) flow.Match {
	var b flow.Builder
	for _, k := range keys {
		if value, ok := options[k.value]; ok {
			b.Set(k.field, value, options[k.mask])
		}
	}
	// A dump gives the type behind the tag under either attribute.
	for _, attribute := range []uint16{flowerEthType, flowerVLANEthType} {
		number := binary.BigEndian.Uint16(options.padded(attribute, 2))
		if number != 0 && number != dot1Q && number != dot1AD {
			b.Set(ethType, options[attribute], nil)
		}
	}
	tos, tosMask := options.padded(flowerIPTOS, 1)[0], options.padded(flowerIPTOSMask, 1)[0]
	b.Set(ipDSCP, []byte{tos >> 2}, []byte{tosMask >> 2})
	b.Set(ipECN, []byte{tos}, []byte{tosMask})
	if _, ok := options[flowerInDevice]; ok {
		port := t.portWhere(func(l link) bool { return l.name == options.string(flowerInDevice) })
		b.Set(inPort, binary.BigEndian.AppendUint32(nil, port), nil)
	}
	tci := host.Uint16(options.padded(flowerVLANID, 2)) | uint16(options.padded(flowerVLANPrio, 1)[0])<<tciPrioShift
	if l.tagged {
		tci |= tciPresent
	}
	b.Set(vlanTCI, binary.BigEndian.AppendUint16(nil, tci), binary.BigEndian.AppendUint16(nil, l.vlanMask))
	return b.Match()
}

func refuse(code, format string, args ...any) *flow.Error {
	return &flow.Error{Code: code, Message: fmt.Sprintf(format, args...)}
}
