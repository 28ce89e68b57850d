package capture

import (
	"encoding/binary"
	"slices"

	"tailor/internal/openflow/ofp"
)

// maxHunt is how far into a stream its first message must start. Four of the
// longest messages fit.
const maxHunt = 4 * ofp.MaxLen

// A framer cuts a byte stream into messages.
//
// OpenFlow has no mark between messages, so at first, and after a hole, the
// framer hunts. Every place that looks like a header is a candidate, and earns
// a point for each whole message that follows from it, one for starting a
// segment and one for ending with a segment. The first to have three wins.
type framer struct {
	emit func(ofp.Message)
	lose func(why string)

	buf      []byte
	locked   bool // buf starts at a message
	opening  bool // buf starts at the connection's first byte
	openflow bool // the stream has been locked at some time
	foreign  bool // the stream is some other protocol

	candidates []candidate
	scanned    int // the places in buf before this have been considered
	hunted     int // bytes seen without a lock
}

type candidate struct{ at, points int }

const winningPoints = 3

func (f *framer) write(data []byte) {
	if f.foreign {
		return
	}
	segmentStart := len(f.buf)
	f.buf = append(f.buf, data...)
	for (f.locked || f.hunt(segmentStart, winningPoints)) && !f.cut() {
		f.lose("the stream stops being OpenFlow, and is skipped up to the next message")
		f.locked, segmentStart = false, -1
	}
	f.hunted += len(data)
	if !f.openflow && f.hunted > maxHunt {
		f.giveUp()
	}
}

func (f *framer) giveUp() { f.foreign, f.buf, f.candidates, f.scanned = true, nil, nil, 0 }

// interrupt ends the run of bytes, and reports whether that cut a message short.
// No more evidence will come, so a candidate needs a point less.
func (f *framer) interrupt() bool {
	if !f.locked && f.hunt(-1, winningPoints-1) {
		f.cut()
	}
	short := f.locked && len(f.buf) > 0
	f.buf, f.candidates, f.scanned, f.locked, f.opening = nil, nil, 0, false, false
	return short
}

// cut emits the whole messages in buf, and reports whether the rest could start another.
func (f *framer) cut() bool {
	for len(f.buf) >= ofp.HeaderLen {
		if !IsHeader(f.buf) {
			return false
		}
		m, rest, err := ofp.Cut(f.buf)
		if err != nil {
			break
		}
		f.buf = rest
		f.emit(slices.Clone(m))
	}
	return true
}

// hunt locks on the first candidate that has enough points, if there is one.
func (f *framer) hunt(segmentStart, enough int) bool {
	for ; f.scanned+ofp.HeaderLen <= len(f.buf); f.scanned++ {
		if c := (candidate{at: f.scanned}); likelyHeader(f.buf[c.at:]) {
			switch {
			case f.opening && c.at == 0 && ofp.Message(f.buf).Type() == ofp.TypeHello:
				c.points = winningPoints
			case c.at == segmentStart:
				c.points = 1
			}
			f.candidates = append(f.candidates, c)
		}
	}
	alive := f.candidates[:0]
	for _, c := range f.candidates {
		points, possible := follow(f.buf[c.at:], enough)
		if c.points+points >= enough {
			f.buf, f.candidates, f.scanned = f.buf[c.at:], nil, 0
			f.locked, f.openflow, f.opening = true, true, false
			return true
		}
		if possible {
			alive = append(alive, c)
		}
	}
	f.keep(alive)
	return false
}

// keep drops the other candidates, and the bytes before the first one kept.
func (f *framer) keep(alive []candidate) {
	drop := f.scanned
	if len(alive) > 0 {
		drop = alive[0].at
	}
	for i := range alive {
		alive[i].at -= drop
	}
	f.buf, f.candidates, f.scanned = f.buf[drop:], alive, f.scanned-drop
	f.opening = f.opening && drop == 0
}

// follow counts the points that the messages at the start of b earn, up to
// enough. They are impossible if one is followed by something else.
func follow(b []byte, enough int) (points int, possible bool) {
	for ; points < enough; points++ {
		m, rest, err := ofp.Cut(b)
		switch {
		case err != nil:
			return points, true
		case len(rest) == 0:
			return points + 2, true
		case len(rest) >= ofp.HeaderLen && !likelyNext(m, rest):
			return 0, false
		}
		b = rest
	}
	return points, true
}

// IsHeader reports whether b starts with a known version and a possible length.
func IsHeader(b []byte) bool {
	return len(b) >= ofp.HeaderLen && ofp.Version(b[0]) >= ofp.V10 && ofp.Version(b[0]) <= ofp.V15 &&
		binary.BigEndian.Uint16(b[2:]) >= ofp.HeaderLen
}

// likelyHeader also wants a known type, with a length that suits it.
func likelyHeader(b []byte) bool {
	if !IsHeader(b) {
		return false
	}
	switch n := binary.BigEndian.Uint16(b[2:]); ofp.Message(b).Type() {
	case ofp.TypeUnknown:
		return false
	case ofp.TypeHello:
		return n <= 64 && n%4 == 0
	case ofp.TypeFeaturesRequest, ofp.TypeGetConfigRequest, ofp.TypeBarrierRequest, ofp.TypeBarrierReply:
		return n == ofp.HeaderLen
	case ofp.TypeFlowMod:
		return n >= 48 && n%8 == 0
	}
	return true
}

// likelyNext reports whether b could follow m. The version changes only when a
// hello is negotiated down.
func likelyNext(m ofp.Message, b []byte) bool {
	return likelyHeader(b) && (b[0] == m[0] || (b[0] < m[0] && m.Type() == ofp.TypeHello))
}
