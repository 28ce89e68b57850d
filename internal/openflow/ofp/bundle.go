package ofp

import "fmt"

// BundleOp is what a bundle-control message asks or answers. A reply is its request plus one.
type BundleOp uint16

// The operations on a bundle.
const (
	BundleOpen BundleOp = iota
	BundleOpenReply
	BundleClose
	BundleCloseReply
	BundleCommit
	BundleCommitReply
	BundleDiscard
	BundleDiscardReply
)

// Bundle flags. Every message of one bundle must carry the same.
const (
	BundleAtomic  uint16 = 1
	BundleOrdered uint16 = 2
)

// BundleControl opens, closes, commits or discards a bundle. In OpenFlow 1.3 it
// travels as the ONF extension.
type BundleControl struct {
	ID    uint32
	Op    BundleOp
	Flags uint16
}

// ParseBundleControl decodes either form.
func ParseBundleControl(m Message) (BundleControl, error) {
	c := open(m, TypeBundleControl, TypeBundleControl)
	b := BundleControl{c.u32(), BundleOp(c.u16()), c.u16()}
	return b, c.err
}

// Encode builds the message.
func (b BundleControl) Encode(v Version, xid uint32) Message {
	return finish(build(v, TypeBundleControl, xid).u32(b.ID).u16(uint16(b.Op)).u16(b.Flags))
}

// BundleAdd puts a message in a bundle.
type BundleAdd struct {
	ID      uint32
	Flags   uint16
	Message Message
}

// ParseBundleAdd decodes either form.
func ParseBundleAdd(m Message) (BundleAdd, error) {
	c := open(m, TypeBundleAdd, TypeBundleAdd)
	a := BundleAdd{ID: c.u32()}
	c.skip(2)
	a.Flags = c.u16()
	inner, _, err := Cut(c.rest())
	if err != nil {
		c.fail(BadLength, "does not hold a whole message")
	}
	a.Message = inner
	return a, c.err
}

// Append appends the message to dst, with the version and transaction id of the one inside.
func (a BundleAdd) Append(dst []byte) ([]byte, error) {
	b := builder(begin(dst, a.Message.Version(), TypeBundleAdd, a.Message.XID()))
	b = b.u32(a.ID).pad(2).u16(a.Flags).bytes(a.Message)
	if len(b)-len(dst) > MaxLen {
		return dst, fmt.Errorf("%v is too long for a bundle", a.Message)
	}
	finish(b[len(dst):])
	return b, nil
}
