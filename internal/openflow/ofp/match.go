package ofp

import (
	"bytes"
	"slices"
	"strings"
	"sync"

	"tailor/flow"
)

// A footprint is the bits of a match that a field covers. Aliases, such as
// reg0 and xreg0, have footprints that overlap.
type footprint struct {
	field       *flow.Field
	significant []byte // the bits that a value may have
	words       []flow.Word
	// variant says that another field has these bits under other prerequisites, as
	// udp_dst has tcp_dst's.
	variant bool
	// option says that even a mask of zero matches something: the field's presence.
	option bool
	// dependent says that the field has a prerequisite, and enables that it can be one.
	dependent, enables bool
	// ofFrame says that the field implies packet_type=(0,0).
	ofFrame bool
}

func footprintOf(f *flow.Field) *footprint {
	m := flow.Match{}.With(f, bytes.Repeat([]byte{0xff}, f.Size()), nil)
	p := &footprint{field: f, words: slices.Collect(m.Words())}
	p.significant, _ = m.Get(f)
	p.option = flow.Match{}.With(f, nil, zeros[:0]) != flow.Match{}
	p.dependent = m.Check() != nil
	p.ofFrame = p.dependent || ethernetOnly(m) == m
	p.enables = slices.Contains([]*flow.Field{ethType, ipProto, icmpv6Type, ctState}, f)
	return p
}

func (p *footprint) overlaps(q *footprint) bool {
	for _, a := range p.words {
		for _, b := range q.words {
			if a.Key == b.Key && a.Mask&b.Mask != 0 {
				return true
			}
		}
	}
	return false
}

// footprints has the known fields of the four common classes, by [footprintIndex].
var footprints = sync.OnceValue(func() *[4 << 7]*footprint {
	all := new([4 << 7]*footprint)
	for _, class := range []uint16{0, 1, classBasic, classBasic + 1} {
		for field := range uint8(1 << 7) {
			h := flow.OXM{Class: class, Field: field}
			if f := flow.FieldByOXM(h, 0); f.Size() > 0 {
				all[footprintIndex(h)] = footprintOf(f)
			}
		}
	}
	shared := []*footprint{footprintOf(ipSrc), footprintOf(ipDst), footprintOf(ipProto), footprintOf(tpSrc), footprintOf(tpDst)}
	for _, p := range all {
		if p != nil {
			p.variant = slices.ContainsFunc(shared, p.overlaps)
		}
	}
	return all
})

func footprintIndex(h flow.OXM) int { return int(h.Class>>15<<1|h.Class&1)<<7 | int(h.Field) }

// A matchReader decodes NXM and OXM. It keeps its memory from one match to the next.
type matchReader struct {
	builder flow.Builder
	seen    []*footprint
	fields  []*flow.Field
	known   *[4 << 7]*footprint

	// reported says that the match is a switch's account of a rule that it holds.
	// Bits outside a mask are then ignored, as that switch ignores them.
	reported bool

	// NXM carries a mod's cookie filter as if it were a field.
	cookie, cookieMask uint64
}

var nxmCookie = header{OXM: flow.OXM{Class: 1, Field: 30}, size: 8}

// read decodes the fields of a match, and refuses what a switch would.
func (r *matchReader) read(fields []byte) (flow.Match, error) {
	r.builder.Reset(flow.Match{})
	r.seen, r.cookie, r.cookieMask = r.seen[:0], 0, 0
	for c := (cursor{b: fields, what: "the match"}); c.more(); {
		h := c.header()
		var value, mask []byte
		value = c.take(h.size)
		if h.masked {
			mask = c.take(h.size)
		}
		if c.err != nil {
			return flow.Match{}, malformed(BadMatchLength, "%v", c.err)
		}
		if err := r.field(h, value, mask); err != nil {
			return flow.Match{}, err
		}
	}
	m := r.builder.Match()
	return m, r.check(&m)
}

func (r *matchReader) footprint(h header) *footprint {
	if r.known == nil {
		r.known = footprints()
	}
	if h.Class&^(classBasic|1) == 0 && r.known[footprintIndex(h.OXM)] != nil {
		return r.known[footprintIndex(h.OXM)]
	}
	return footprintOf(flow.FieldByOXM(h.OXM, h.size))
}

func (r *matchReader) field(h header, value, mask []byte) error {
	if h.OXM == nxmCookie.OXM && h.size == nxmCookie.size {
		r.cookie, r.cookieMask = uintOf(value), ^uint64(0)
		if mask != nil {
			r.cookieMask = uintOf(mask)
		}
		return nil
	}
	p := r.footprint(h)
	name := p.field.Name()
	if !h.fits(p.field) {
		return malformed(BadMatchLength, "%s has %d bytes, not %d", name, h.size, p.field.Size())
	}
	if h.size == 0 {
		mask = zeros[:0] // no bit is wanted, only the option
	}
	all, none := true, mask != nil
	for i, significant := range p.significant[p.field.Size()-h.size:] {
		if value[i]&^significant != 0 {
			return malformed(BadValue, "%s does not fit in its %d bits", name, p.field.Bits())
		}
		if mask != nil {
			if value[i]&^mask[i] != 0 && !r.reported {
				return malformed(BadWildcards, "%s has bits set outside its mask", name)
			}
			all, none = all && mask[i]&significant == significant, none && mask[i] == 0
		}
	}
	switch {
	case none && !p.option:
		return nil
	case !all && !p.field.Maskable():
		return malformed(BadMask, "%s has a mask, which this field does not allow", name)
	case slices.ContainsFunc(r.seen, p.overlaps):
		return malformed(DuplicateField, "%s repeats bits that the match already has", name)
	case !r.reported && r.comesLate(p):
		return malformed(BadPrerequisite, "%s must come before the fields that need it", name)
	}
	r.seen = append(r.seen, p)
	r.builder.Set(p.field, value, mask)
	return nil
}

// comesLate reports whether p could be the prerequisite of a field that was read without it.
func (r *matchReader) comesLate(p *footprint) bool {
	for _, q := range r.seen {
		switch {
		case q.field == vlanPCP && p.field == vlanVID:
			return true
		case p.field == ipProto && (q.field == ipSrc || q.field == ipDst): // a common order, spared the work below
		case !p.enables || !q.dependent:
		case p.field == ethType && strings.HasPrefix(q.field.Name(), "ct_"): // only ct_state must precede these
		default:
			return r.builder.Match().Check() != nil
		}
	}
	return false
}

// check makes sure that each field that was read has its prerequisites.
func (r *matchReader) check(m *flow.Match) error {
	if err := m.Check(); err != nil {
		return malformed(BadPrerequisite, "%v", err)
	}
	r.fields = r.fields[:0]
	for _, p := range r.seen {
		switch {
		case p.field == vlanPCP && !r.reported && small(m, vlanVID)&vlanPresent == 0:
			return malformed(BadPrerequisite, "vlan_pcp needs a vlan_vid that is present")
		case !p.variant:
			continue
		case len(r.fields) == 0:
			for f := range m.Fields() {
				r.fields = append(r.fields, f)
			}
		}
		if !slices.Contains(r.fields, p.field) {
			return malformed(BadPrerequisite, "%s does not belong to the protocol that the match names", p.field.Name())
		}
	}
	return nil
}

// small returns the value that m wants in a field of at most 64 bits, or zero.
func small(m *flow.Match, f *flow.Field) uint64 {
	value, _ := m.Get(f)
	return uintOf(value)
}

// appendFields appends m as OXM, or for OpenFlow 1.0 as NXM. A field that only
// the other format has goes with that format's header, for the switch to judge.
func appendFields(b builder, m *flow.Match, v Version) (builder, error) {
	for f := range m.Fields() {
		value, mask := m.Get(f)
		h := oxmHeader(f, v)
		if v == V10 {
			f, value, mask = inNXM(f, value, mask)
			h = nxmHeader(f)
		}
		switch {
		case h.Name == "" && f.Name() == "in_port_name":
			return b, malformed(BadValue, "in_port=%s is a name, and OpenFlow needs the port's number", f.Format(value, nil))
		case h.Name == "" || len(value)+len(mask) > 0xff-4:
			return b, malformed(BadField, "OpenFlow cannot match %s", f.Name())
		case f == vlanTCI && v != V10:
			b = appendVLAN(b, value, mask)
		default:
			b = b.entry(h, value, mask)
		}
	}
	return b, nil
}

// inNXM restates the fields that NXM has in another form.
func inNXM(f *flow.Field, value, mask []byte) (*flow.Field, []byte, []byte) {
	switch _, narrow := narrowPort(uint32(uintOf(value))); {
	case f == inPort && narrow:
		return inPort16, value[2:], nil
	case f == ipDSCP:
		return ipTOS, []byte{value[0] << 2}, nil
	}
	return f, value, mask
}

// appendVLAN splits the tag into OXM's id and priority, where they can say the same.
func appendVLAN(b builder, value, mask []byte) builder {
	tci, bits := be.Uint16(value), uint16(0xffff)
	if mask != nil {
		bits = be.Uint16(mask)
	}
	if bits&priorityBits != 0 && (bits&priorityBits != priorityBits || tci&vlanPresent == 0) {
		return b.entry(nxmHeader(vlanTCI), value, mask)
	}
	mask = nil
	if bits&idBits != idBits {
		mask = args().u16(bits & idBits)
	}
	b = b.entry(oxmHeader(vlanVID, V13), args().u16(tci&idBits), mask)
	if bits&priorityBits != 0 {
		b = b.entry(oxmHeader(vlanPCP, V13), args().u8(uint8(tci>>13)), nil)
	}
	return b
}

// appendOXM appends an ofp_match.
func appendOXM(b builder, m *flow.Match, v Version) (builder, error) {
	start := len(b)
	b, err := appendFields(b.u16(matchOXM).u16(0), m, v)
	return b.length(start+2, start).align(start), err
}

// nxm returns m as NXM, with a cookie filter if the mask is not zero. It has no padding.
func nxm(m *flow.Match, cookie, cookieMask uint64) (builder, error) {
	b, err := appendFields(nil, m, V10)
	if cookieMask != 0 {
		b = b.entry(nxmCookie, args().u64(cookie&cookieMask), args().u64(cookieMask))
	}
	return b, err
}

// nxm reads n bytes of NXM and their padding.
func (c *cursor) nxm(n uint16) []byte {
	fields := c.take(int(n))
	c.skip(padding(int(n)))
	return fields
}
