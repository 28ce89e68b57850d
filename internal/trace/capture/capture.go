// Package capture finds the OpenFlow messages in a pcap or pcapng file.
//
// It goes by content and not by port: file.go reads frames, packet.go strips
// their headers, stream.go puts each direction of each TCP connection in order,
// and framer.go finds where messages begin, even if the capture starts in the
// middle of one.
package capture

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"time"

	"tailor/internal/openflow/ofp"
)

// Limits on what is remembered between packets.
const (
	maxStreams  = 100_000  // directions of TCP connections
	maxBuffered = 64 << 20 // bytes that await a retransmission or the rest of their message
)

// A Message is an OpenFlow message in either direction. It owns its bytes.
type Message struct {
	ofp.Message
	From, To string    // address and port
	Time     time.Time // of the packet that completed it
	Packet   int       // that packet's number, from 1, as Wireshark counts
}

// A Reader returns messages in the order in which their receivers could read them.
type Reader struct {
	packets  *packets
	streams  map[route]*stream
	buffered int // the sum of the streams' sizes
	ready    []Message
	taken    int // how many of ready were returned
	warn     func(packet int, text string)
	err      error

	found     bool   // some stream held OpenFlow
	encrypted string // the likeliest stream to hold OpenFlow over TLS
}

type route struct{ from, to netip.AddrPort }

// NewReader reads the capture in r, and calls warn for each part of a
// controller's messages that the capture lacks.
func NewReader(r io.Reader, warn func(packet int, text string)) (*Reader, error) {
	f, err := openFile(r)
	if err != nil {
		return nil, fmt.Errorf("the capture's header is damaged: %w", err)
	}
	return &Reader{packets: &packets{file: f}, streams: map[route]*stream{}, warn: warn}, nil
}

// Packet returns the number of the last packet read.
func (r *Reader) Packet() int { return r.packets.number }

// Next returns the next message, or io.EOF. A capture with no OpenFlow in it
// ends with an error that gives the likely cause.
func (r *Reader) Next() (Message, error) {
	for r.taken == len(r.ready) {
		if r.err != nil {
			return Message{}, r.err
		}
		r.ready, r.taken = r.ready[:0], 0
		r.err = r.advance()
	}
	r.taken++
	return r.ready[r.taken-1], nil
}

func (r *Reader) advance() error {
	seg, err := r.packets.next()
	switch {
	case errors.Is(err, io.ErrUnexpectedEOF):
		// What tcpdump leaves when it is killed. Only whole messages are used.
		r.warn(r.Packet(), "the file ends in the middle of this packet")
		return r.finish()
	case errors.Is(err, io.EOF):
		return r.finish()
	case err != nil:
		return fmt.Errorf("the capture is damaged: %w", err)
	}
	// The acknowledgement goes first: what it covers was sent before this segment.
	if peer := r.streams[route{seg.to, seg.from}]; peer != nil && seg.acks {
		r.buffered -= peer.size()
		peer.acknowledge(seg.ack)
		r.buffered += peer.size()
	}
	s := r.streamOf(seg)
	r.buffered -= s.size()
	s.receive(seg)
	r.buffered += s.size()
	return r.shed()
}

func (r *Reader) streamOf(seg segment) *stream {
	s := r.streams[seg.route]
	if s != nil && s.continuedBy(seg) {
		return s
	}
	if s != nil {
		r.buffered -= s.size()
		s.close()
	}
	s = newStream(r, seg)
	r.streams[seg.route] = s
	return s
}

// shed keeps the streams within the limits, at the cost of other traffic first.
func (r *Reader) shed() error {
	if r.buffered <= maxBuffered && len(r.streams) <= maxStreams {
		return nil
	}
	r.buffered = 0
	for _, s := range r.ordered() {
		if !s.openflow || s.ended {
			s.close()
			delete(r.streams, s.route)
			continue
		}
		s.skipHoles()
		r.buffered += s.size()
	}
	if r.buffered > maxBuffered/2 || len(r.streams) > maxStreams/2 {
		return fmt.Errorf("too many OpenFlow sessions are open at once (the limits are %d, and %d MiB of unfinished messages); filter the capture by host",
			maxStreams/4, maxBuffered/2>>20)
	}
	return nil
}

// ordered returns the streams from the one that has been quiet for longest.
func (r *Reader) ordered() []*stream {
	return slices.SortedFunc(maps.Values(r.streams), func(a, b *stream) int { return a.last - b.last })
}

func (r *Reader) finish() error {
	for _, s := range r.ordered() {
		s.close()
	}
	switch p := r.packets; {
	case r.found:
		return io.EOF
	case r.encrypted != "":
		return errors.New(encryptedSession(r.encrypted))
	case p.cut > 0:
		return fmt.Errorf(`no OpenFlow message found, and %d packets were cut to the snap length; capture again with "tcpdump -s 0"`, p.cut)
	case p.unknownLink != "":
		return fmt.Errorf("cannot read %s; capture on an Ethernet or loopback interface, or on \"any\"", p.unknownLink)
	default:
		return fmt.Errorf("no OpenFlow session found in the capture's %d packets", p.number)
	}
}

// foundTLS reports an encrypted stream at once if its port is OpenFlow's.
// Any other is suspected only if the capture holds nothing better.
func (r *Reader) foundTLS(s *stream) {
	name := s.from + " > " + s.to
	usual := func(a netip.AddrPort) bool { return a.Port() == 6653 || a.Port() == 6633 }
	if usual(s.route.from) {
		r.warn(r.Packet(), encryptedSession(name))
	}
	if r.encrypted == "" || usual(s.route.from) || usual(s.route.to) {
		r.encrypted = name
	}
}

func encryptedSession(name string) string {
	return fmt.Sprintf(`the session %s is encrypted with TLS, so its messages cannot be read; record them with "ovs-ofctl snoop" or "tailor record", or capture a session over plain TCP`, name)
}
