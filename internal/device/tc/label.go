package tc

import (
	"encoding/binary"

	"tailor/flow"
)

// A label is what a rule says beyond its filter's keys and actions. It is kept
// in the kernel, as the 16-byte cookie of the filter's first action, so that
// rules can be read back whole. Its format is big-endian:
//
//	6 bits   labelVersion1
//	1 bit    the rule has the upper of the two priorities that share a pref
//	1 bit    it is for tagged packets
//	3 bits   its mask of vlan_tci has the priority, the present bit, the id
//	5 bits   OpenFlow's flags
//	16 bits  each for the idle timeout, the hard timeout and the importance
//	64 bits  OpenFlow's cookie
type label struct {
	upper, tagged          bool
	vlanMask               uint16
	flags                  flow.Flags
	idle, hard, importance uint16
	cookie                 uint64
}

const (
	labelSize        = 16
	labelVersion1    = 0b101001 << 10
	labelVersionBits = 0b111111 << 10
	labelUpper       = 1 << 9
	labelTagged      = 1 << 8
	labelFlagBits    = 1<<5 - 1
)

// vlanMaskBits pairs bits of a label with the parts of vlan_tci.
var vlanMaskBits = [...]struct{ bit, part uint16 }{{1 << 7, tciPrio}, {1 << 6, tciPresent}, {1 << 5, tciID}}

func labelOf(r *flow.Rule) label {
	vlan := vlanOf(&r.Match)
	return label{
		upper: r.Priority == sharedUpper, tagged: vlan.tagged(), vlanMask: vlan.mask, flags: r.Flags,
		idle: r.IdleTimeout, hard: r.HardTimeout, importance: r.Importance, cookie: r.Cookie,
	}
}

func (l label) encode() []byte {
	bits := labelVersion1 | uint16(l.flags)&labelFlagBits
	if l.upper {
		bits |= labelUpper
	}
	if l.tagged {
		bits |= labelTagged
	}
	for _, v := range vlanMaskBits {
		if l.vlanMask&v.part != 0 {
			bits |= v.bit
		}
	}
	b := make([]byte, 0, labelSize)
	for _, word := range [...]uint16{bits, l.idle, l.hard, l.importance} {
		b = binary.BigEndian.AppendUint16(b, word)
	}
	return binary.BigEndian.AppendUint64(b, l.cookie)
}

// decodeLabel reports false for a cookie that is not a label.
func decodeLabel(b []byte) (label, bool) {
	be := binary.BigEndian
	if len(b) != labelSize || be.Uint16(b)&labelVersionBits != labelVersion1 {
		return label{}, false
	}
	bits := be.Uint16(b)
	l := label{
		upper: bits&labelUpper != 0, tagged: bits&labelTagged != 0, flags: flow.Flags(bits & labelFlagBits),
		idle: be.Uint16(b[2:]), hard: be.Uint16(b[4:]), importance: be.Uint16(b[6:]), cookie: be.Uint64(b[8:]),
	}
	for _, v := range vlanMaskBits {
		if bits&v.bit != 0 {
			l.vlanMask |= v.part
		}
	}
	return l, true
}
