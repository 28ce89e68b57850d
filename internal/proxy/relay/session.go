package relay

import (
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/backends/openflow"
	"tailor/flow"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// A Session is one connection of a controller. Its exported methods are for the
// goroutine that owns the switch, which calls them in the order of the stream.
type Session struct {
	// MergeBarriers says that the proxy lets waiting barriers share a batch.
	MergeBarriers bool

	relay   *Relay
	id      string
	version ofp.Version
	own     *openflow.Switch // its connection to the switch, or nil if it shares the relay's
	role    ofconn.Role
	nxm     atomic.Bool // the controller has asked for Nicira's flow format

	beat  chan struct{}
	ended chan struct{}
	once  sync.Once
	// passing is held while the line is in use. Closing it then would leave the
	// fate of the messages unknown.
	passing sync.Mutex

	mu   sync.Mutex // orders what is sent
	sent int
}

func (s *Session) shared() bool { return s.own == nil }

// line carries all but flow-mods and barriers.
func (s *Session) line() Line {
	if s.shared() {
		return s.relay.sw
	}
	return s.own
}

func (s *Session) start() {
	s.beat, s.ended = make(chan struct{}, 1), make(chan struct{})
	if !s.shared() {
		s.own.OnMessage(s.announce)
	}
	go s.watch()
}

// watch ends the session when either side falls away, and then closes its line.
func (s *Session) watch() {
	var lost <-chan struct{}
	if !s.shared() {
		lost = s.own.Done()
	}
	for {
		select {
		case <-s.beat:
		case <-time.After(Patience):
			s.end("the proxy has been silent for " + Patience.String())
		case <-lost:
			s.end(s.own.Err().Error())
			lost = nil
		case <-s.ended:
			s.passing.Lock()
			defer s.passing.Unlock()
			s.closeLine()
			return
		}
	}
}

func (s *Session) closeLine() {
	if !s.shared() {
		s.own.Close()
	}
}

// keep also repeats the offset, so that the loss of the very last reply shows.
func (s *Session) keep() {
	select {
	case s.beat <- struct{}{}:
	default:
	}
	s.send(nil)
}

// end tells the proxy the reason, unless that is empty.
func (s *Session) end(reason string) {
	s.once.Do(func() {
		r := s.relay
		r.mu.Lock()
		delete(r.sessions, s.id)
		r.mu.Unlock()
		close(s.ended)
		if reason != "" {
			s.publish(EndHeader, reason, nil)
		}
	})
}

func (s *Session) send(m []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.publish(OffsetHeader, strconv.Itoa(s.sent), m)
	s.sent += len(m)
}

// publish ignores a failure, which the proxy learns of by the next offset or by silence.
func (s *Session) publish(header, value string, data []byte) {
	_ = s.relay.nc.PublishMsg(&nats.Msg{Subject: ReplySubject(s.relay.name, s.id), Header: nats.Header{header: {value}}, Data: data})
}

// announce passes on what the switch sends unasked.
func (s *Session) announce(message []byte) {
	m := ofp.Message(message)
	switch t := m.Type(); {
	case !s.keepsRoles():
		s.role.Follow(m) // its flow-mods go by our connection, where the switch would not refuse them
	case s.role.Secondary() && t != ofp.TypePortStatus:
		return
	case t == ofp.TypeFlowRemoved && s.shared() && s.version == ofp.V10 && !s.nxm.Load():
		// Our connection may have Nicira's format on, which this controller does not know.
		if report, err := ofp.ParseFlowRemoved(m); err == nil {
			if plain, err := (&ofp.Encoder{Version: ofp.V10}).FlowRemoved(m.XID(), report); err == nil {
				m = plain
			}
		}
	}
	s.send(m)
}

// Screen takes a flow-mod out of the pipeline's way if the controller's role
// forbids it. The switch would see only our role. [Session.Pass] refuses it.
func (s *Session) Screen(e *trace.Event) {
	if e.Kind == trace.Mod && s.role.Secondary() {
		*e = trace.Event{Kind: trace.Message, Raw: e.Raw, Line: e.Line}
	}
}

// Answer tells the controller the outcome of a flow-mod or a barrier, once the
// switch has confirmed it. Other events have had their answers from [Session.Pass].
func (s *Session) Answer(e *trace.Event, refusal *flow.Error) {
	switch {
	case e.Kind == trace.Barrier:
		s.send(ofp.Message(e.Raw).Reply(ofp.TypeBarrierReply, nil))
	case e.Kind == trace.Mod && refusal != nil:
		s.send(errorFor(e.Raw, refusal))
	}
}

// errorFor returns the error that the switch would have sent for request. The
// one that it did send names our transaction id, and may quote a folded mod.
func errorFor(request ofp.Message, refusal *flow.Error) ofp.Message {
	e, err := ofp.ParseError(refusal.Wire)
	if err != nil {
		return request.Refuse(ofp.CodeOf(refusal))
	}
	const leastQuote = 64 // where many switches cut the request
	codes := refusal.Wire[ofp.HeaderLen : len(refusal.Wire)-len(e.Data)]
	room := ofp.MaxLen - ofp.HeaderLen - len(codes)
	if len(e.Data) == leastQuote {
		room = leastQuote
	}
	e.Data = request[:min(len(request), room)]
	if ofp.Message(refusal.Wire).Version() != request.Version() {
		return e.Encode(request.Version(), request.XID())
	}
	return request.Reply(ofp.TypeError, slices.Concat(codes, e.Data))
}
