package ofp

import "bytes"

// A cursor reads big-endian fields. Past the end it gives zeros and sets err,
// so a decoder reads a whole structure and checks once.
type cursor struct {
	b    []byte
	what string // names the structure in errors
	err  error
}

var zeros [256]byte

// take returns the next n bytes. When they are missing it returns zeros,
// enough for any field of fixed size.
func (c *cursor) take(n int) []byte {
	if n < 0 || n > len(c.b) {
		c.fail(BadLength, "is cut short, or a length in it is wrong")
		return zeros[:min(max(n, 0), len(zeros))]
	}
	b := c.b[:n:n]
	c.b = c.b[n:]
	return b
}

func (c *cursor) fail(code ErrorCode, reason string) {
	if c.err == nil {
		c.err = malformed(code, "%s %s", c.what, reason)
	}
	c.b = nil
}

func (c *cursor) skip(n int)   { c.take(n) }
func (c *cursor) u8() uint8    { return c.take(1)[0] }
func (c *cursor) u16() uint16  { return be.Uint16(c.take(2)) }
func (c *cursor) u32() uint32  { return be.Uint32(c.take(4)) }
func (c *cursor) u64() uint64  { return be.Uint64(c.take(8)) }
func (c *cursor) rest() []byte { return c.take(len(c.b)) }
func (c *cursor) more() bool   { return len(c.b) > 0 }

// text reads a string that is padded with NULs to n bytes.
func (c *cursor) text(n int) string {
	s, _, _ := bytes.Cut(c.take(n), []byte{0})
	return string(s)
}

// port reads a port number of the width that version v uses.
func (c *cursor) port(v Version) uint32 {
	if v == V10 {
		return widePort(c.u16())
	}
	return c.u32()
}

// A builder appends big-endian fields.
type builder []byte

func (b builder) u8(x uint8) builder     { return append(b, x) }
func (b builder) u16(x uint16) builder   { return be.AppendUint16(b, x) }
func (b builder) u32(x uint32) builder   { return be.AppendUint32(b, x) }
func (b builder) u64(x uint64) builder   { return be.AppendUint64(b, x) }
func (b builder) bytes(x []byte) builder { return append(b, x...) }
func (b builder) pad(n int) builder      { return append(b, zeros[:n]...) }

// align pads what begins at start to a multiple of 8 bytes.
func (b builder) align(start int) builder { return b.pad(padding(len(b) - start)) }

// text appends s in a field of n bytes that ends in a NUL.
func (b builder) text(s string, n int) builder {
	s = s[:min(len(s), n-1)]
	return append(b, s...).pad(n - len(s))
}

// length stores at offset at the size of what begins at start.
func (b builder) length(at, start int) builder {
	be.PutUint16(b[at:], uint16(len(b)-start))
	return b
}

func padding(n int) int { return -n & 7 }

func build(v Version, t Type, xid uint32) builder { return begin(make([]byte, 0, 64), v, t, xid) }
