package ofp

import (
	"cmp"
	"fmt"
	"strings"

	"tailor/flow"
)

// The fields that the codec treats specially.
var (
	inPort   = flow.FieldByName("in_port_oxm")
	inPort16 = flow.FieldByName("in_port")
	ethSrc   = flow.FieldByName("eth_src")
	ethDst   = flow.FieldByName("eth_dst")
	ethType  = flow.FieldByName("eth_type")
	vlanTCI  = flow.FieldByName("vlan_tci")
	vlanVID  = flow.FieldByName("vlan_vid")
	vlanPCP  = flow.FieldByName("vlan_pcp")
	ipSrc    = flow.FieldByName("ip_src")
	ipDst    = flow.FieldByName("ip_dst")
	ipProto  = flow.FieldByName("nw_proto")
	ipDSCP   = flow.FieldByName("ip_dscp")
	ipTOS    = flow.FieldByName("nw_tos")
	arpOp    = flow.FieldByName("arp_op")
	tpSrc    = flow.FieldByName("tp_src")
	tpDst    = flow.FieldByName("tp_dst")
	icmpType = flow.FieldByName("icmp_type")
	icmpCode = flow.FieldByName("icmp_code")

	icmpv6Type = flow.FieldByName("icmpv6_type")
	ctState    = flow.FieldByName("ct_state")
	ctProto    = flow.FieldByName("ct_nw_proto")
	ctSrcPort  = flow.FieldByName("ct_tp_src")
	ctDstPort  = flow.FieldByName("ct_tp_dst")
	packetType = flow.FieldByName("packet_type")
)

const (
	classBasic        = 0x8000
	classExperimenter = 0xffff
)

// A header introduces a field in a match or an action, in NXM or OXM.
type header struct {
	flow.OXM
	size   int // of the value
	masked bool
}

// nxmHeader returns the header that Nicira's messages and actions prefer for f.
func nxmHeader(f *flow.Field) header {
	oxm, nxm := f.Headers()
	return header{OXM: cmp.Or(nxm, oxm), size: f.Size()}
}

// oxmHeader returns the header that version v prefers for f.
func oxmHeader(f *flow.Field, v Version) header {
	oxm, nxm := f.Headers()
	if v >= V15 && oxm.Experimenter == onf { // 1.5 took the ONF's fields over, numbers and all
		oxm.Class, oxm.Experimenter = classBasic, 0
	}
	return header{OXM: cmp.Or(oxm, nxm), size: f.Size()}
}

func (c *cursor) header() header {
	h := header{OXM: flow.OXM{Class: c.u16()}}
	field, n := c.u8(), int(c.u8())
	if h.Class == classExperimenter {
		h.Experimenter, n = c.u32(), n-4
	}
	h.Field, h.masked, h.size = field>>1, field&1 != 0, n
	if h.masked {
		h.size /= 2
	}
	if n < 0 || (h.masked && n%2 != 0) {
		c.fail(BadMatchLength, "has a field of an impossible length")
	}
	return h
}

func (b builder) header(h header) builder {
	field, n := h.Field<<1, h.size
	if h.masked {
		field, n = field|1, 2*n
	}
	if h.Class == classExperimenter {
		return b.u16(h.Class).u8(field).u8(uint8(n + 4)).u32(h.Experimenter)
	}
	return b.u16(h.Class).u8(field).u8(uint8(n))
}

// entry appends a header, a value, and a mask unless it is nil. A field of
// variable length loses its leading zeros.
func (b builder) entry(h header, value, mask []byte) builder {
	if h.size == variableSize {
		for len(value) > 1 && value[0] == 0 && (mask == nil || mask[0] == 0) {
			value = value[1:]
			if mask != nil {
				mask = mask[1:]
			}
		}
	}
	h.size, h.masked = len(value), mask != nil
	return b.header(h).bytes(value).bytes(mask)
}

// variableSize is the size of Open vSwitch's tunnel options, the only fields
// whose values may be shorter on the wire, or empty.
const variableSize = 124

func (h header) fits(f *flow.Field) bool {
	return (h.size == f.Size() && h.size > 0) || (f.Size() == variableSize && h.size < variableSize)
}

// field reads the header by which an action names a field.
func (r *actionReader) field() *flow.Field {
	h := r.header()
	r.require(!h.masked)
	return r.known(h)
}

// known returns h's field, which must have a name that Open vSwitch knows.
// Like everything that fails here it returns something harmless.
func (r *actionReader) known(h header) *flow.Field {
	f := flow.FieldByOXM(h.OXM, 0)
	if h.size == 0 || f.Size() == 0 || !h.fits(f) {
		r.require(false)
		return inPort
	}
	return f
}

// lookUpField finds a field by its name in flow text, or its NXM or OXM name, in any case.
func lookUpField(name string) *flow.Field {
	name = strings.TrimSpace(name)
	return cmp.Or(flow.FieldByName(strings.ToLower(name)), flow.FieldByName(strings.ToUpper(name)))
}

func isField(name string) bool { return lookUpField(name) != nil }

func (w *actionWriter) field(name string) *flow.Field {
	f := lookUpField(name)
	if f == nil || nxmHeader(f).Name == "" {
		w.failf("%q is not a field that OpenFlow can name", name)
		return inPort
	}
	return f
}

// shortHeader returns f's header for the actions that have only 32 bits for one.
func (w *actionWriter) shortHeader(f *flow.Field) uint32 {
	b := args().header(nxmHeader(f))
	if len(b) > 4 {
		w.failf("cannot take the experimenter field %s", f.Name())
	}
	return be.Uint32(b)
}

// A subfield is a run of a field's bits, counted from the least significant.
type subfield struct {
	field        *flow.Field
	offset, bits uint16
}

// width returns how many bits of f an action can address. The bit that says a
// VLAN header is present is not among them.
func width(f *flow.Field) uint16 {
	if f == vlanVID {
		return 12
	}
	return uint16(f.Bits())
}

func (s subfield) valid() bool { return s.bits > 0 && int(s.offset)+int(s.bits) <= int(width(s.field)) }
func (s subfield) whole() bool { return s.bits == width(s.field) }

func (s subfield) String() string {
	switch name := nxmHeader(s.field).Name; {
	case s.whole():
		return name + "[]"
	case s.bits == 1:
		return fmt.Sprintf("%s[%d]", name, s.offset)
	default:
		return fmt.Sprintf("%s[%d..%d]", name, s.offset, s.offset+s.bits-1)
	}
}

func (r *actionReader) subfield(f *flow.Field, offset, bits uint16) subfield {
	s := subfield{f, offset, bits}
	r.require(s.valid())
	return s
}

// packedSubfield reads an offset and a length of up to 64 in 16 bits, and a short header.
func (r *actionReader) packedSubfield() subfield { return r.unpack(r.u16(), r.u32()) }

func (r *actionReader) unpack(packed uint16, short uint32) subfield {
	c := cursor{b: args().u32(short)}
	h := c.header()
	r.require(c.err == nil && !h.masked)
	return r.subfield(r.known(h), packed>>6, packed&63+1)
}

// packed is the inverse of packedSubfield.
func (w *actionWriter) packed(s subfield) builder {
	if s.bits > 64 {
		w.failf("%v is wider than 64 bits", s)
	}
	return args().u16(s.offset<<6 | (s.bits - 1)).u32(w.shortHeader(s.field))
}

// subfield reads FIELD, FIELD[], FIELD[BIT] or FIELD[LOW..HIGH].
func (w *actionWriter) subfield(text string) subfield {
	name, span, _ := strings.Cut(strings.TrimSuffix(text, "]"), "[")
	f := w.field(name)
	if span == "" {
		return subfield{f, 0, width(f)}
	}
	low, high, _ := strings.Cut(span, "..")
	from, to := w.u16(low), w.u16(cmp.Or(high, low))
	s := subfield{f, from, to - from + 1}
	if !s.valid() {
		w.failf("%s is not within the %d bits of %s", text, width(f), name)
		return subfield{f, 0, 1}
	}
	return s
}
