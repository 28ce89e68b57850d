package ofp

// Reserved ports, in the 32-bit numbering that the codec uses for every version.
const (
	PortIn         uint32 = 0xfffffff8
	PortTable      uint32 = 0xfffffff9
	PortController uint32 = 0xfffffffd
	PortAny        uint32 = 0xffffffff
)

// widePort converts a 16-bit port number, whose reserved values start at 0xff00.
func widePort(p uint16) uint32 {
	if p >= 0xff00 {
		return 0xffff0000 | uint32(p)
	}
	return uint32(p)
}

// narrowPort is the inverse of widePort, and reports whether there is one.
func narrowPort(p uint32) (uint16, bool) { return uint16(p), widePort(uint16(p)) == p }

// Features is a features reply, without the ports that OpenFlow 1.0 lists in it.
type Features struct {
	DatapathID   uint64
	Buffers      uint32
	Tables       uint8
	AuxiliaryID  uint8 // not zero on an auxiliary connection
	Capabilities uint32
}

// ParseFeatures decodes a features reply.
func ParseFeatures(m Message) (Features, error) {
	c := open(m, TypeFeaturesReply, TypeFeaturesReply)
	f := Features{DatapathID: c.u64(), Buffers: c.u32(), Tables: c.u8(), AuxiliaryID: c.u8()}
	c.skip(2)
	f.Capabilities = c.u32()
	c.skip(4)
	if c.err == nil && m.Version() == V10 {
		f.AuxiliaryID = 0 // padding
	}
	return f, c.err
}

// Encode builds the features reply.
func (f Features) Encode(v Version, xid uint32) Message {
	b := build(v, TypeFeaturesReply, xid).u64(f.DatapathID).u32(f.Buffers).u8(f.Tables).u8(f.AuxiliaryID).pad(2).u32(f.Capabilities)
	if v != V10 {
		return finish(b.pad(4))
	}
	const standardActions = 0xfff
	return finish(b.u32(standardActions))
}
