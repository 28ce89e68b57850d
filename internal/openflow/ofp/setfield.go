package ofp

import (
	"math/big"
	"strings"

	"tailor/flow"
)

// This file holds the actions that write to fields: set_field, load, move, push and pop.

// An assignment sets the bits of a field that are in the mask.
type assignment struct {
	field       *flow.Field
	value, mask *big.Int // the mask is nil for the whole field
	start       int      // where its bytes begin, once written
}

func whole(f *flow.Field, value uint64) assignment {
	return assignment{field: f, value: new(big.Int).SetUint64(value)}
}

func ones(bits uint16) *big.Int {
	one := big.NewInt(1)
	return new(big.Int).Sub(new(big.Int).Lsh(one, uint(bits)), one)
}

// bits returns the mask, also of a whole field.
func (a assignment) bits() *big.Int {
	if a.mask == nil {
		return ones(width(a.field))
	}
	return a.mask
}

// then returns the one assignment that does a and then b.
func (a assignment) then(b assignment) assignment {
	if b.mask == nil {
		return b
	}
	value := new(big.Int).AndNot(a.value, b.mask)
	return assignment{field: a.field, value: value.Or(value, b.value), mask: new(big.Int).Or(a.bits(), b.mask)}
}

func (a assignment) entry(h header) builder {
	var mask []byte
	if a.mask != nil {
		mask = a.mask.FillBytes(make([]byte, h.size))
	}
	return args().entry(h, a.value.FillBytes(make([]byte, h.size)), mask)
}

func (r *actionReader) setField() string {
	h := r.header()
	f, value := r.known(h), r.take(h.size)
	var mask []byte
	if h.masked {
		mask = r.take(h.size)
	}
	if r.err != nil {
		return ""
	}
	// Text drops the bits that a field does not have, and those outside the mask.
	text := f.Format(value, mask)
	if number, _, _ := strings.Cut(text, "/"); number == "0x0" { // as Open vSwitch prints it
		text = text[2:]
	}
	parsed, _, err := f.Parse(text)
	r.require(err == nil && new(big.Int).SetBytes(parsed).Cmp(new(big.Int).SetBytes(value)) == 0)
	return "set_field:" + text + "->" + f.Name()
}

func (w *actionWriter) arrow(arg string) (from, to string) {
	from, to, ok := strings.Cut(arg, "->")
	if !ok {
		w.failf(`%q lacks "->"`, arg)
	}
	return from, to
}

func (w *actionWriter) setField(arg string) {
	text, name := w.arrow(arg)
	f := w.field(name)
	value, mask, err := f.Parse(text)
	if err != nil {
		w.failf("%v", err)
		return
	}
	a := assignment{field: f, value: new(big.Int).SetBytes(value)}
	if mask != nil {
		a.mask = new(big.Int).SetBytes(mask)
		a.value.And(a.value, a.mask)
	}
	w.assign(a)
}

// assign writes an assignment in the most standard form that the version has.
func (w *actionWriter) assign(a assignment) {
	if w.merge && w.last != nil && w.last.field == a.field {
		w.b, a = w.b[:w.last.start], w.last.then(a)
	}
	if a.mask != nil && a.field != vlanVID && a.mask.Cmp(ones(width(a.field))) == 0 {
		a.mask = nil
	}
	a.start = len(w.b)
	switch {
	case w.version >= V15, w.version > V10 && a.mask == nil:
		w.put(opSetField, a.entry(oxmHeader(a.field, w.version)))
	case a.mask != nil || !w.assign10(a.field, a.value.Uint64()):
		w.loads(a)
	}
	if a.field == vlanVID || (a.field == vlanTCI && a.value.Uint64()&vlanPresent != 0) {
		w.packet.vlans = max(w.packet.vlans, 1)
	}
	w.last = &a
}

// actions10 names the OpenFlow 1.0 action that sets each field.
var actions10 = map[string]string{
	"eth_src": "mod_dl_src", "eth_dst": "mod_dl_dst", "ip_src": "mod_nw_src", "ip_dst": "mod_nw_dst",
	"tcp_src": "mod_tp_src", "udp_src": "mod_tp_src", "tcp_dst": "mod_tp_dst", "udp_dst": "mod_tp_dst",
	"vlan_pcp": "mod_vlan_pcp", "nw_tos": "mod_nw_tos",
}

// assign10 sets a whole field by standard OpenFlow 1.0 actions, if there are any for it.
func (w *actionWriter) assign10(f *flow.Field, n uint64) bool {
	write := func(name string, n uint64) {
		a := simpleByName[name]
		w.put(a.old, args().u64(n)[8-a.arg.size:])
	}
	switch name := actions10[f.Name()]; {
	case name != "":
		write(name, n)
	case f == ipDSCP:
		write("mod_nw_tos", n<<2)
	case f == vlanVID:
		write("mod_vlan_vid", n&0xfff)
	case f == vlanTCI && n&vlanPresent == 0:
		write("strip_vlan", 0)
	case f == vlanTCI:
		write("mod_vlan_vid", n&0xfff)
		write("mod_vlan_pcp", n>>13)
	default:
		return false
	}
	return true
}

// loads writes an assignment as one load for each run of up to 64 bits.
func (w *actionWriter) loads(a assignment) {
	if h := nxmHeader(a.field); h.Class == classExperimenter || h.size == variableSize {
		w.put(opLoad2, a.entry(h))
		return
	}
	mask, end := a.bits(), width(a.field)
	for at := uint16(0); at < end; at++ {
		s := subfield{a.field, at, 0}
		var value uint64
		for ; s.bits < 64 && at < end && mask.Bit(int(at)) == 1; at, s.bits = at+1, s.bits+1 {
			value |= uint64(a.value.Bit(int(at))) << s.bits
		}
		if s.bits > 0 {
			w.put(opLoad, w.packed(s).u64(value))
			at--
		}
	}
}

func (r *actionReader) load() string {
	s, value := r.packedSubfield(), r.u64()
	r.require(value>>s.bits == 0)
	return "load:" + hexNumber(value) + "->" + s.String()
}

// bigNumber reads a number that fits in s.
func (w *actionWriter) bigNumber(text string, s subfield) *big.Int {
	if len(text) <= 4*variableSize {
		if n, ok := new(big.Int).SetString(text, 0); ok && n.Sign() >= 0 && n.BitLen() <= int(s.bits) {
			return n
		}
	}
	w.failf("%q is not a number that fits in %v", text, s)
	return new(big.Int)
}

func (w *actionWriter) load(arg string) {
	text, to := w.arrow(arg)
	s := w.subfield(to)
	value, mask := w.bigNumber(text, s), ones(s.bits)
	a := assignment{field: s.field, value: value.Lsh(value, uint(s.offset)), mask: mask.Lsh(mask, uint(s.offset))}
	// OpenFlow 1.5 can say the same in a standard action, where the field takes a mask.
	hasOwnEncoding := s.field == vlanVID || s.field == ipTOS
	if w.version >= V15 && !hasOwnEncoding && (s.whole() || s.field.Maskable()) {
		w.assign(a)
	} else {
		w.loads(a)
	}
}

func (r *actionReader) move(pad int) string {
	bits, fromOffset, toOffset := r.u16(), r.u16(), r.u16()
	r.skip(pad)
	from := r.subfield(r.field(), fromOffset, bits)
	return "move:" + from.String() + "->" + r.subfield(r.field(), toOffset, bits).String()
}

func (w *actionWriter) move(arg string) {
	source, target := w.arrow(arg)
	from, to := w.subfield(source), w.subfield(target)
	if from.bits != to.bits {
		w.failf("%s has %d bits but %s has %d", source, from.bits, target, to.bits)
	}
	b := args().u16(from.bits).u16(from.offset).u16(to.offset)
	if w.version >= V15 {
		w.put(opCopyField, b.pad(2).header(oxmHeader(from.field, w.version)).header(oxmHeader(to.field, w.version)))
	} else {
		w.put(opMove, b.header(nxmHeader(from.field)).header(nxmHeader(to.field)))
	}
}

func (r *actionReader) stack() string {
	offset, f := r.u16(), r.field()
	return r.subfield(f, offset, r.u16()).String()
}

func (w *actionWriter) stack(op opcode, arg string) {
	s := w.subfield(arg)
	w.put(op, args().u16(s.offset).header(nxmHeader(s.field)).u16(s.bits))
}
