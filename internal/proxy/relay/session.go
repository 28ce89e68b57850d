package relay

import (
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// A Session is one connection of a controller. Its exported methods are for the
// goroutine that owns the switch, which calls them in the order of the stream.
type Session struct {
	// MergeBarriers says that the proxy lets waiting barriers share a batch.
	MergeBarriers bool
	// Stored counts the bytes that the queue has delivered of the session, to place an [Early].
	Stored int
	// AboutRules counts those of its messages of which [AboutRules] holds.
	AboutRules uint64

	relay    *Relay
	id       string
	version  ofp.Version
	events   bool           // the controller gets events without asking, as from a switch that dials it
	channel  device.Channel // its connection to the switch, or nil if it shares tailor's own
	settings settings
	asked    requests
	role     ofconn.Role
	nxm      atomic.Bool // the controller has asked for Nicira's flow format

	tellsSilence bool
	silences     chan Silence
	unanswered   time.Duration // for how long the proxy has not said how silent it is

	beat  chan struct{}
	ended chan struct{}
	once  sync.Once
	// passing is held while the channel is in use. Closing it then would leave the
	// fate of the messages unknown.
	passing sync.Mutex

	mu   sync.Mutex // orders what is sent
	sent int
}

func (s *Session) shared() bool { return s.channel == nil }

func (s *Session) start() {
	s.beat, s.ended, s.silences = make(chan struct{}, 1), make(chan struct{}), make(chan Silence, 1)
	go s.watch()
}

// watch ends the session when either side falls away, and then closes its channel.
func (s *Session) watch() {
	var lost <-chan struct{}
	if !s.shared() {
		lost = s.channel.Done()
	}
	for {
		select {
		case <-s.beat:
		case <-time.After(Patience):
			s.end("the proxy has been silent for " + Patience.String())
		case <-lost:
			s.end(s.channel.Err().Error())
			lost = nil
		case <-s.ended:
			s.passing.Lock()
			defer s.passing.Unlock()
			s.closeChannel()
			return
		}
	}
}

func (s *Session) closeChannel() {
	if !s.shared() {
		s.channel.Close()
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
	for first := true; first || len(m) > 0; first = false {
		n := min(len(m), bus.MaxData(s.relay.nc))
		s.publish(OffsetHeader, strconv.Itoa(s.sent), m[:n])
		s.sent, m = s.sent+n, m[n:]
	}
}

// publish ignores a failure, which the proxy learns of by the next offset or by silence.
func (s *Session) publish(header, value string, data []byte) {
	m := &nats.Msg{Subject: ReplySubject(s.relay.name, s.id), Header: nats.Header{header: {value}}, Data: data}

	_ = s.relay.nc.PublishMsg(m)
}

// announce passes on what the switch sends unasked.
func (s *Session) announce(m ofp.Message) {
	switch t := m.Type(); {
	case t == ofp.TypeGetConfigReply: // to a request that was relayed
		m = s.settings.reported(m)
	case !s.keepsRoles():
		s.role.Follow(m) // its flow-mods go by our connection, where the switch would not refuse them
	case isEvent(m) && !s.settings.wants(m, s.role.Secondary()):
		return
	case t == ofp.TypeFlowRemoved && s.shared() && s.version == ofp.V10 && !s.nxm.Load():
		m = inPlain10(m)
	}
	s.send(m)
}

// inPlain10 restates a flow-removed message for a controller that does not know
// Nicira's format, which tailor's own connection may have on.
func inPlain10(m ofp.Message) ofp.Message {
	report, err := ofp.ParseFlowRemoved(m)
	if isPlain := ofp.Type(m[1]) == ofp.TypeFlowRemoved; err != nil || isPlain {
		return m
	}
	plain, err := (&ofp.Encoder{Version: ofp.V10}).FlowRemoved(m.XID(), report)
	if err != nil {
		return m
	}
	return plain
}

// Screen returns how many of the first events come under the controller's present role. If that
// forbids flow-mods it makes messages of them, for [Session.Pass] to refuse: the switch would see only our role.
func (s *Session) Screen(events []event.Event) (n int) {
	secondary := s.role.Secondary()
	for n < len(events) {
		e := &events[n]
		n++
		if e.Kind == event.Mod && secondary {
			*e = event.Event{Kind: event.Message, Raw: e.Raw, Line: e.Line, Switch: e.Switch}
		} else if e.Kind == event.Message && ofp.Message(e.Raw).Type() == ofp.TypeRoleRequest {
			break
		}
	}
	return n
}

// Answer tells the controller the outcome of an event that a flush has applied, and
// the replies that were kept for it. [Session.Pass] gives its own answers.
func (s *Session) Answer(e *event.Event, refusal *flow.Error, replies []ofp.Message) {
	for _, reply := range replies {
		s.send(reply)
	}
	switch {
	case e.Kind == event.Barrier:
		s.send(ofp.Message(e.Raw).Reply(ofp.TypeBarrierReply, nil))
	case e.Kind == event.Mod && refusal != nil:
		s.send(errorFor(e.Raw, refusal))
	case e.Kind == event.Mod:
		s.asked.note(e.Raw)
	}
}

// errorFor returns the error that the switch would have sent for request. The
// one that it did send names our transaction id, and may quote a folded mod.
func errorFor(request ofp.Message, refusal *flow.Error) ofp.Message {
	if restated, ok := ofp.Restate(refusal.Wire, request); ok {
		return restated
	}
	return request.Refuse(ofp.CodeOf(refusal))
}
