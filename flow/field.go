package flow

import (
	"fmt"
	"iter"
	"math/bits"
	"slices"
)

// A Field is a part of a packet or its metadata that a rule can match.
// Values and masks are big-endian and [Field.Size] bytes long, as on the wire.
type Field struct {
	name     string
	size     int
	bits     int // significant bits, counted from the right
	width    int // bits that a match keeps: more than the significant ones if the mask is padded
	format   format
	masking  masking
	needs    prerequisite
	role     role
	oxm, nxm OXM

	key   uint64 // the word that holds the field, or its most significant word
	shift int    // where in the word; zero for a field of several words
	rank  int    // place in the catalogue
}

// role tells apart fields that share their bits.
type role uint8

const (
	plain   role = iota // describes the bits, unless a variant does
	variant             // describes them when its prerequisite holds, as arp_spa does ip_src's
	view                // another way to write them, as xreg0 is for reg0 and reg1
)

// An OXM identifies a field on the wire. The zero OXM stands for none.
type OXM struct {
	Class        uint16
	Field        uint8
	Experimenter uint32 // for class 0xffff
	Name         string // as in "NXM_OF_ETH_SRC"
}

// Name returns the field's name in flow text.
func (f *Field) Name() string { return f.name }

// Size returns the length of the field's value on the wire, in bytes.
func (f *Field) Size() int { return f.size }

// Bits returns how many low bits of a value are significant.
func (f *Field) Bits() int { return f.bits }

// Maskable reports whether Open vSwitch lets a match take part of the field.
func (f *Field) Maskable() bool { return f.masking != exact }

// Headers returns the field's identity in OpenFlow's match format and in
// Nicira's. Either has an empty name if the field has none there.
func (f *Field) Headers() (oxm, nxm OXM) { return f.oxm, f.nxm }

// FieldByName finds a field by any of its names, in their own letter case:
// "eth_src", "dl_src" or "NXM_OF_ETH_SRC". It returns nil if there is none.
func FieldByName(name string) *Field {
	if f := catalogue.byName[name]; f != nil {
		return f
	}
	if f := onWire().byName[name]; f != nil {
		return f
	}
	var h OXM
	var size uint8
	if _, err := fmt.Sscanf(name, unknownName, &h.Class, &h.Experimenter, &h.Field, &size); err == nil {
		if f := FieldByOXM(h, int(size)); f.name == name {
			return f
		}
	}
	return nil
}

// FieldByOXM finds a field by its header, whose name does not matter. A header
// that tailor does not know gives a field of size bytes, at most 255, that
// matches, prints and parses like any other.
func FieldByOXM(h OXM, size int) *Field {
	h.Name = ""
	if f := onWire().byOXM[h]; f != nil {
		return f
	}
	id := uint64(h.Class)
	if h.Class == experimenterClass {
		id = 1<<32 | uint64(h.Experimenter)
	}
	return unknownField(unknownKey | id<<20 | uint64(h.Field&0x7f)<<13 | uint64(uint8(size))<<5)
}

// The key of an unknown field spells its header out, and leaves five bits to
// count its words.
const (
	unknownKey        = 1 << 63
	unknownName       = "oxm_%x_%x_%d_%d" // class, experimenter, field, size
	experimenterClass = 0xffff
)

func unknownField(key uint64) *Field {
	h, size := OXM{Class: uint16(key >> 20), Field: uint8(key>>13) & 0x7f}, int(uint8(key>>5))
	if key>>52&1 != 0 {
		h.Class, h.Experimenter = experimenterClass, uint32(key>>20)
	}
	h.Name = fmt.Sprintf(unknownName, h.Class, h.Experimenter, h.Field, size)
	return &Field{name: h.Name, size: size, bits: 8 * size, width: 8 * size, format: hexadecimal, masking: masked, oxm: h, key: key &^ 31, rank: 1 << 30}
}

// A tunnel option may be absent from a packet, and any match on it, even with a
// mask of zero, wants it present. That takes a spare bit of its first word.
const (
	optionSize    = 124
	optionWords   = (optionSize + 7) / 8
	optionKey     = 1 << 10 // of the first; past the words of all other known fields
	optionPresent = 1 << 63
)

func (f *Field) isOption() bool { return f.size == optionSize && f.key&unknownKey == 0 }

func (b *Builder) requirePresence(f *Field) {
	if f.isOption() {
		b.put(f.key, optionPresent, ternary{optionPresent, optionPresent})
	}
}

// words returns how many words the field touches.
func (f *Field) words() int { return (f.bits + 63) / 64 }

// ones returns the bits that a match keeps of the field's i'th word, before shifting.
func (f *Field) ones(i int) uint64 {
	if f == nwTOS {
		return 0xfc // the rest is nw_ecn's
	}
	if i > 0 {
		return 1<<64 - 1
	}
	return 1<<(f.width-64*(f.words()-1)) - 1
}

// significant returns the bits that a value may have in the field's i'th word.
func (f *Field) significant(i int) uint64 { return f.ones(i) >> (f.width - f.bits) }

// place returns the bits of its first word that the field occupies.
func (f *Field) place() uint64 { return f.ones(0) << f.shift }

// span returns the part of a value that the field's i'th word holds.
func (f *Field) span(b []byte, i int) []byte {
	end := len(b) - 8*(f.words()-1-i)
	return b[max(end-8, 0):max(end, 0)]
}

func readBig(b []byte) (v uint64) {
	for _, c := range b {
		v = v<<8 | uint64(c)
	}
	return v
}

func writeBig(b []byte, v uint64) {
	for i := len(b) - 1; i >= 0; i-- {
		b[i], v = byte(v), v>>8
	}
}

// Set makes the match take the given value of f, in place of what it said of f
// before. A nil mask takes the whole field. A short value or mask is aligned to
// the right. Bits that are not significant are ignored, except in the masks of
// tcp_flags, ipv6_label and tun_erspan_idx, where Open vSwitch keeps them.
func (b *Builder) Set(f *Field, value, mask []byte) { b.set(f, value, mask) }

// set is Set, and reports whether the match still says all that it did.
func (b *Builder) set(f *Field, value, mask []byte) bool {
	b.requirePresence(f)
	kept := true
	for i := range f.words() {
		t := ternary{readBig(f.span(value, i)), 1<<64 - 1}
		if mask != nil {
			t.mask = readBig(f.span(mask, i))
		}
		kept = b.setWord(f, i, t) && kept
	}
	return kept
}

// setWord is set for the i'th word of f.
func (b *Builder) setWord(f *Field, i int, t ternary) bool {
	if f == inPort16 {
		f, t = inPort, ternary{uint64(widenPort(uint16(t.value))), 1<<32 - 1}
	}
	t = ternary{t.value & f.significant(i) << f.shift, t.mask << f.shift}
	return b.put(f.key+uint64(i), f.ones(i)<<f.shift, t).excess(t) == 0
}

// small returns the value and mask of a field of at most 64 bits.
func (m *Match) small(f *Field) ternary {
	t := m.word(f.key)
	return ternary{t.value >> f.shift & f.ones(0), t.mask >> f.shift & f.ones(0)}
}

// Get returns what m says of f. The value is nil if m says nothing, and the
// mask is nil if m takes the whole field. A mask of zeros, which only a tunnel
// option has, wants just that the packet carries the field.
func (m Match) Get(f *Field) (value, mask []byte) {
	buf := make([]byte, 2*f.size)
	value, mask = buf[:f.size:f.size], buf[f.size:]
	some, all := f.isOption() && m.word(f.key).mask != 0, true
	for i := range f.words() {
		t := m.word(f.key + uint64(i))
		t = ternary{t.value >> f.shift & f.ones(i), t.mask >> f.shift & f.ones(i)}
		some, all = some || t.mask != 0, all && t.mask == f.ones(i)
		writeBig(f.span(value, i), t.value)
		writeBig(f.span(mask, i), t.mask)
	}
	if !some {
		return nil, nil
	}
	if all {
		return value, nil
	}
	return value, mask
}

// With returns m with f set as by [Builder.Set].
func (m Match) With(f *Field, value, mask []byte) Match {
	var b Builder
	b.Reset(m)
	b.Set(f, value, mask)
	return b.Match()
}

// Fields yields the fields that together describe m, each after its
// prerequisites. Of fields that share bits it picks the one that fits the
// match: udp_dst under udp, arp_spa under arp, vlan_tci, and registers of 32 bits.
func (m Match) Fields() iter.Seq[*Field] {
	return func(yield func(*Field) bool) {
		for _, f := range m.appendFields(make([]*Field, 0, 24)) {
			if !yield(f) {
				return
			}
		}
	}
}

func (m *Match) appendFields(fields []*Field) []*Field {
	for w := range m.Words() {
		for f := range m.fieldsAt(w.Key, w.Mask) {
			if n := len(fields); n == 0 || f.words() == 1 || fields[n-1].key != f.key {
				fields = append(fields, f)
			}
		}
	}
	slices.SortStableFunc(fields, func(f, g *Field) int { return f.rank - g.rank })
	return fields
}

// describes reports whether f is a fit name for its bits in m. A variant is
// that only under its own protocol.
func (f *Field) describes(m *Match) bool { return f.role != variant || f.needs.holds(m) }

// fieldsAt yields the fields that describe the given bits of one word of m.
func (m *Match) fieldsAt(key, left uint64) iter.Seq[*Field] {
	return func(yield func(*Field) bool) {
		if key&unknownKey != 0 {
			yield(unknownField(key))
			return
		}
		for _, f := range catalogue.describing(key) {
			place := f.ones(int(key-f.key)) << f.shift
			if f.isOption() {
				place |= optionPresent
			}
			if left&place == 0 || !f.describes(m) {
				continue
			}
			left &^= place
			if !yield(f) || left == 0 {
				return
			}
		}
	}
}

// Distance returns RuleTailor's match field distance: the number of fields in
// which m and o differ, in value or in mask. Fields that share their bits, such
// as tcp_dst and udp_dst, count as one.
func (m *Match) Distance(o *Match) int {
	n := 0
	for key := range uint64(headWords) {
		n += catalogue.countFields(key, m.head[key].differ(o.head[key]))
	}
	if m.tail == o.tail {
		return n
	}
	last := uint64(0) // the last field of several words that was counted
	for a, b := m.tail, o.tail; a != "" || b != ""; {
		bIsNext := a == "" || (b != "" && firstWord(b).Key < firstWord(a).Key)
		if bIsNext {
			a, b = b, a
		}
		var t ternary
		w := firstWord(a)
		a = a[wordSize:]
		t, b = seek(b, w.Key)
		diff := t.differ(w.ternary())
		if first, wide := catalogue.wideField(w.Key); !wide {
			n += catalogue.countFields(w.Key, diff)
		} else if diff != 0 && first != last {
			n, last = n+1, first
		}
	}
	return n
}

// differ has a one wherever t and u are not the same.
func (t ternary) differ(u ternary) uint64 { return (t.value ^ u.value) | (t.mask ^ u.mask) }

// countFields counts the fields of one word that have a bit in diff. Adding
// ones to all but the top bit of each field carries into that bit.
func (c *fieldCatalogue) countFields(key, diff uint64) int {
	tops := c.tops[key]
	return bits.OnesCount64(((diff&^tops + ^tops) | diff) & tops)
}

// wideField reports whether a word belongs to a field of several, and which.
func (c *fieldCatalogue) wideField(key uint64) (first uint64, ok bool) {
	if key&unknownKey != 0 {
		return key &^ 31, true
	}
	f := c.describing(key)[0]
	return f.key, f.words() > 1
}
