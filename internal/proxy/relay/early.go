package relay

import (
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
)

// A proxy sends a short run of messages twice: over the durable stream, and straight to the
// relay. The switch can then act on it while the stream's copy is being synced.

// EarlyHeader marks the early copy. Its value is the session's id, a space, and the number of
// bytes that the session has published before.
const EarlyHeader = "Tailor-Early"

// An Early is a copy of what a session is about to publish.
type Early struct {
	Session string
	Offset  int
	Data    []byte
}

// Send sends the copy to a switch's relay. If it is lost, the stream's copy does.
func (e Early) Send(nc *nats.Conn, name string) {
	header := nats.Header{EarlyHeader: {e.Session + " " + strconv.Itoa(e.Offset)}}
	_ = nc.PublishMsg(&nats.Msg{Subject: RequestSubject(name), Header: header, Data: e.Data})
}

// Early yields the early copies. Those that nobody takes in time are dropped.
func (r *Relay) Early() <-chan Early { return r.early }

func (r *Relay) receiveEarly(m *nats.Msg) {
	session, digits, _ := strings.Cut(m.Header.Get(EarlyHeader), " ")
	offset, err := strconv.Atoi(digits)
	if err == nil {
		r.TakeEarly(Early{session, offset, m.Data})
	}
}

// TakeEarly is [Early.Send] for a proxy in the relay's own process.
func (r *Relay) TakeEarly(e Early) {
	select {
	case r.early <- e:
	default:
	}
}
