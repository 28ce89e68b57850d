// Package ofp is the OpenFlow wire codec, for both ends of a connection.
//
// A [Message] is its bytes. The package decodes only the messages that tailor
// acts on, so all others pass through untouched. Each decoded kind has a ParseX
// function and an Encode method. Parsed values may alias the message, except
// for those of package flow, which own their memory. Malformed input gives an
// error and never a panic.
package ofp

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

// Version is the first byte of a message.
type Version uint8

// The versions that the codec knows. It does not read the rules of 1.1.
const (
	V10 Version = 1 + iota
	V11
	V12
	V13
	V14
	V15
)

func (v Version) String() string {
	if v < V10 || v > V15 {
		return fmt.Sprintf("OpenFlow version %#02x", uint8(v))
	}
	return fmt.Sprintf("OpenFlow 1.%d", v-V10)
}

// The sizes of a message, header included.
const (
	HeaderLen = 8
	MaxLen    = 0xffff
)

var be = binary.BigEndian

// Message is one whole message. Its methods need at least a header, which
// [Cut] and [Reader] guarantee.
type Message []byte

// New builds a message around a body, which must fit in [MaxLen]. A barrier, an
// echo or a features request needs no more than this.
func New(v Version, t Type, xid uint32, body []byte) Message {
	return finish(append(begin(make([]byte, 0, HeaderLen+len(body)), v, t, xid), body...))
}

// Version returns the message's protocol version.
func (m Message) Version() Version { return Version(m[0]) }

// XID returns the transaction id.
func (m Message) XID() uint32 { return be.Uint32(m[4:]) }

// SetXID changes the transaction id in place, but not that of a message within a bundle-add.
func (m Message) SetXID(xid uint32) { be.PutUint32(m[4:], xid) }

// Body returns what follows the header, and for an extension that [Type] names,
// what follows the experimenter id and subtype.
func (m Message) Body() []byte {
	if Type(m[1]) == TypeExperimenter && m.Type() != TypeExperimenter {
		return m[HeaderLen+8:]
	}
	return m[HeaderLen:]
}

// Reply builds an answer of type t, with m's version and transaction id.
func (m Message) Reply(t Type, body []byte) Message { return New(m.Version(), t, m.XID(), body) }

func (m Message) String() string {
	if len(m) < HeaderLen {
		return fmt.Sprintf("%d bytes", len(m))
	}
	return fmt.Sprintf("%v %v (xid %#x, %d bytes)", m.Version(), m.Type(), m.XID(), len(m))
}

// begin appends a header, whose length finish fills in.
func begin(b []byte, v Version, t Type, xid uint32) []byte {
	if x, ok := extensionFor(v, t); ok {
		b = begin(b, v, TypeExperimenter, xid)
		return be.AppendUint32(be.AppendUint32(b, x.vendor), x.subtype)
	}
	return be.AppendUint32(append(b, byte(v), t.code(v), 0, 0), xid)
}

func finish(b []byte) Message {
	be.PutUint16(b[2:], uint16(len(b)))
	return b
}

// ErrFraming means that a header's length is impossible, so the stream cannot
// be followed any further.
var ErrFraming = errors.New("not an OpenFlow message: its length is under 8 bytes")

// Cut splits the first message from b without copying. If b holds only part of
// one, the error is [io.ErrUnexpectedEOF].
func Cut(b []byte) (m Message, rest []byte, err error) {
	if len(b) < HeaderLen {
		return nil, b, io.ErrUnexpectedEOF
	}
	switch n := int(be.Uint16(b[2:])); {
	case n < HeaderLen:
		return nil, b, ErrFraming
	case n > len(b):
		return nil, b, io.ErrUnexpectedEOF
	default:
		return b[:n:n], b[n:], nil
	}
}

// Reader splits a stream into messages.
type Reader struct{ r *bufio.Reader }

// NewReader returns a Reader with a buffer of its own.
func NewReader(r io.Reader) *Reader { return &Reader{bufio.NewReaderSize(r, 2*MaxLen)} }

// Next returns the next message, which is valid until the next call. The error
// is [io.EOF] between messages and [io.ErrUnexpectedEOF] within one. Nothing is
// consumed on an error, so a read that timed out may be tried again.
func (r *Reader) Next() (Message, error) {
	b, err := r.r.Peek(HeaderLen)
	if err == nil {
		b, err = r.r.Peek(max(HeaderLen, int(be.Uint16(b[2:]))))
	}
	if errors.Is(err, io.EOF) && len(b) > 0 {
		err = io.ErrUnexpectedEOF
	}
	if err != nil {
		return nil, err
	}
	m, _, err := Cut(b)
	if err != nil {
		return nil, err
	}
	_, err = r.r.Discard(len(m))
	return m, err
}

// Ready reports whether Next can return without reading.
func (r *Reader) Ready() bool {
	b, _ := r.r.Peek(r.r.Buffered())
	_, _, err := Cut(b)
	return !errors.Is(err, io.ErrUnexpectedEOF)
}
