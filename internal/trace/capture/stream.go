package capture

import (
	"fmt"
	"slices"

	"tailor/internal/openflow/ofp"
)

// maxWindow is more than a controller session ever has in flight. A hole with
// so much behind it will not be filled, and a segment so far back is not a
// retransmission but a new connection.
const maxWindow = 16 << 20

// A stream is one direction of a TCP connection. It gives its framer each byte
// once and in order, and tells it of the bytes that the capture lacks.
type stream struct {
	framer
	reader   *Reader
	route    route
	from, to string

	first     uint32  // sequence number of the first byte
	next      uint32  // and of the next byte for the framer
	acked     uint32  // the receiver has all before this
	held      []chunk // what came early, in order
	heldBytes int

	last       int  // number of the latest packet
	ended      bool // by FIN or RST
	fromSwitch bool // so it holds no mods, and its losses do not matter
}

type chunk struct {
	seq  uint32
	data []byte
}

// after returns how far a is past b, in arithmetic that wraps as TCP's does.
func after(a, b uint32) int { return int(int32(a - b)) }

// start returns the sequence number of the segment's first byte of data.
func (seg segment) start() uint32 {
	if seg.syn {
		return seg.seq + 1
	}
	return seg.seq
}

func newStream(r *Reader, seg segment) *stream {
	seq := seg.start()
	s := &stream{reader: r, route: seg.route, from: seg.from.String(), to: seg.to.String(), first: seq, next: seq, acked: seq}
	s.framer = framer{emit: s.emit, lose: s.warn, opening: seg.syn}
	return s
}

// continuedBy reports whether seg is of this connection, and not of a later one
// between the same ports.
func (s *stream) continuedBy(seg segment) bool {
	if seg.syn {
		return seg.start() == s.first
	}
	return seg.rst || after(s.next, seg.seq) < maxWindow
}

func (s *stream) size() int { return s.heldBytes + len(s.buf) }

func (s *stream) receive(seg segment) {
	s.last = s.reader.Packet()
	s.ended = s.ended || seg.fin || seg.rst
	if len(seg.payload) == 0 || seg.rst || s.foreign {
		return
	}
	c := chunk{seg.start(), seg.payload}
	if !s.openflow && IsTLS(c.data) {
		s.giveUp()
		s.reader.foundTLS(s)
		return
	}
	if after(c.seq, s.next) <= 0 {
		s.deliver(c)
	} else {
		c.data = slices.Clone(c.data)
		at, _ := slices.BinarySearchFunc(s.held, c.seq, func(h chunk, seq uint32) int { return after(h.seq, seq) })
		s.held = slices.Insert(s.held, at, c)
		s.heldBytes += len(c.data)
	}
	s.drain()
}

// IsTLS reports whether data starts with a TLS record of a possible length.
func IsTLS(data []byte) bool {
	return len(data) > 5 && data[0] >= 0x14 && data[0] <= 0x17 && data[1] == 3 && data[2] <= 3 && data[3] <= 0x48 && data[3]|data[4] != 0
}

// deliver passes on what is new in c, which starts at or before s.next.
func (s *stream) deliver(c chunk) {
	if old := s.next - c.seq; old < uint32(len(c.data)) {
		s.next += uint32(len(c.data)) - old
		s.write(c.data[old:])
	}
}

func (s *stream) acknowledge(seq uint32) {
	if after(seq, s.acked) > 0 {
		s.acked = seq
		s.drain()
	}
}

// drain delivers the held chunks that have nothing left to wait for. A hole
// that the receiver has acknowledged was missed only by the capture, and will
// never be sent again.
func (s *stream) drain() {
	for len(s.held) > 0 {
		seq := s.held[0].seq
		if after(seq, s.next) > 0 && after(seq, s.acked) > 0 && s.heldBytes <= maxWindow {
			return
		}
		s.release()
	}
}

func (s *stream) skipHoles() {
	for len(s.held) > 0 {
		s.release()
	}
}

// release delivers the first held chunk, over any hole before it.
func (s *stream) release() {
	c := s.held[0]
	s.held[0] = chunk{}
	s.held, s.heldBytes = s.held[1:], s.heldBytes-len(c.data)
	s.skipTo(c.seq)
	s.deliver(c)
}

func (s *stream) skipTo(seq uint32) {
	if missing := after(seq, s.next); missing > 0 {
		s.next = seq
		s.interrupt()
		s.warn(fmt.Sprintf("the capture lacks %d bytes, so the messages in them are left out", missing))
	}
}

// close delivers all that can be, since nothing more will come.
func (s *stream) close() {
	s.skipHoles()
	if after(s.acked, s.next) > 1 { // a FIN counts as one byte
		s.skipTo(s.acked)
	}
	if s.interrupt() {
		s.warn("the last message is incomplete, and is left out")
	}
}

func (s *stream) emit(m ofp.Message) {
	switch m.Type() {
	case ofp.TypeFeaturesReply, ofp.TypePacketIn, ofp.TypeBarrierReply, ofp.TypeMultipartReply:
		s.fromSwitch = true
	}
	r := s.reader
	r.found = true
	r.ready = append(r.ready, Message{m, s.from, s.to, r.packets.time, r.Packet()})
}

func (s *stream) warn(text string) {
	if s.openflow && !s.fromSwitch {
		s.reader.warn(s.reader.Packet(), s.from+" > "+s.to+": "+text)
	}
}
