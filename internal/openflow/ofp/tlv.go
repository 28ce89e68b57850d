package ofp

// The commands of a TLV-table mod.
const (
	TLVAdd uint16 = iota
	TLVDelete
	TLVClear
)

// TLVTableMod changes which Geneve options Open vSwitch's tun_metadata fields stand for.
type TLVTableMod struct {
	Command uint16
	Maps    []TLVMap
}

// A TLVMap gives a Geneve option the field tun_metadata<Index>.
type TLVMap struct {
	Class        uint16
	Type, Length uint8
	Index        uint16
}

// ParseTLVTableMod decodes a TLV-table mod.
func ParseTLVTableMod(m Message) (TLVTableMod, error) {
	c := open(m, TypeTLVTableMod, TypeTLVTableMod)
	t := TLVTableMod{Command: c.u16()}
	c.skip(6)
	for c.more() {
		t.Maps = append(t.Maps, TLVMap{c.u16(), c.u8(), c.u8(), c.u16()})
		c.skip(2)
	}
	return t, c.err
}

// Encode builds the message.
func (t TLVTableMod) Encode(v Version, xid uint32) Message {
	b := build(v, TypeTLVTableMod, xid).u16(t.Command).pad(6)
	for _, m := range t.Maps {
		b = b.u16(m.Class).u8(m.Type).u8(m.Length).u16(m.Index).pad(2)
	}
	return finish(b)
}

const nxtTLVTableRequest, nxtTLVTableReply = 25, 26

// TLVTableRequest asks for the TLV table. Only Open vSwitch, from 2.5 on, answers it.
func TLVTableRequest(v Version, xid uint32) Message {
	return New(v, TypeExperimenter, xid, args().u32(nicira).u32(nxtTLVTableRequest))
}

// IsTLVTableReply reports whether m answers a [TLVTableRequest].
func IsTLVTableReply(m Message) bool {
	c := cursor{b: m[HeaderLen:]}
	return m.Type() == TypeExperimenter && c.u32() == nicira && c.u32() == nxtTLVTableReply
}
