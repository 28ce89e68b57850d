package tc

import (
	"bytes"
	"encoding/binary"
	"strings"

	"tailor/flow"
)

// A regionKey is the set of keyParts that a region of a chip's TCAM can match.
type regionKey uint32

// A keyPart is some bits of a header that a key has whole or not at all.
type keyPart struct {
	name  string
	field *flow.Field // TCP's ports stand for UDP's too, as in a flow.Match
	bits  []byte
}

// keyParts follows Spectrum's elements (core_acl_flex_keys.h). An anchor's
// cookie stores indexes into this list, so it may only grow at its end.
var keyParts = []keyPart{
	wholeField("nw_proto"), wholeField("tcp_src"), wholeField("tcp_dst"),
	addressWord("ipv6_src", 0), addressWord("ipv6_src", 1), addressWord("ipv6_src", 2), addressWord("ipv6_src", 3),
	addressWord("ipv6_dst", 0), addressWord("ipv6_dst", 1), addressWord("ipv6_dst", 2), addressWord("ipv6_dst", 3),
	{"in_port", inPort, bytes.Repeat([]byte{0xff}, 4)},
	wholeField("eth_src"), wholeField("eth_dst"),
	{"dl_vlan", vlanTCI, binary.BigEndian.AppendUint16(nil, tciID)},
	{"dl_vlan_pcp", vlanTCI, binary.BigEndian.AppendUint16(nil, tciPrio)},
	{"tcp_flags", tcpFlags, []byte{0x01, 0xff}},
	wholeField("ip_dscp"), wholeField("nw_ecn"), wholeField("nw_ttl"),
}

// fiveTuple is the protocol, the ports and both addresses. It is the driver's
// own key for IPv6 (spectrum_acl_tcam.c:1650), so every Spectrum can hold it.
const fiveTuple regionKey = 1<<11 - 1

func wholeField(name string) keyPart {
	f := flow.FieldByName(name)
	return keyPart{strings.Replace(name, "tcp_", "tp_", 1), f, bytes.Repeat([]byte{0xff}, f.Size())}
}

func addressWord(name string, word int) keyPart {
	bits := make([]byte, 16)
	binary.BigEndian.PutUint32(bits[4*word:], 0xffffffff)
	return keyPart{name, flow.FieldByName(name), bits}
}

// keyOf returns the least key for a match that IPv6 packets can meet.
func keyOf(m *flow.Match) (k regionKey) {
	for i, part := range keyParts {
		if matchesBits(m, part.field, part.bits) {
			k |= 1 << i
		}
	}
	return k
}

func (k regionKey) has(other regionKey) bool { return other&^k == 0 }

func (k regionKey) String() string {
	var names []string
	for i, part := range keyParts {
		repeated := len(names) > 0 && names[len(names)-1] == part.name
		if k.has(1<<i) && !repeated {
			names = append(names, part.name)
		}
	}
	return strings.Join(names, ", ")
}

// encodeAnchorMatch appends flower keys that need all of k, and are for IPv4 packets only.
func (t *translator) encodeAnchorMatch(e *encoder, k regionKey) *flow.Error {
	masks := map[*flow.Field][]byte{}
	for i, part := range keyParts {
		if !k.has(1 << i) {
			continue
		}
		mask := bytes.Clone(part.bits)
		for j, earlier := range masks[part.field] {
			mask[j] |= earlier
		}
		masks[part.field] = mask
	}
	var b flow.Builder
	b.Set(ethType, binary.BigEndian.AppendUint16(nil, etherIPv4), nil)
	for f, mask := range masks {
		value := make([]byte, len(mask))
		switch f {
		case inPort:
			e.string(flowerInDevice, t.ingress.name)
			continue
		case ipProto:
			value[0] = protoTCP // or flower would drop the ports and the flags
		case vlanTCI:
			value[0], mask[0] = tciPresent>>8, mask[0]|tciPresent>>8
		}
		b.Set(f, value, mask)
	}
	m := b.Match()
	return t.encodeFields(e, &m, dot1Q)
}
