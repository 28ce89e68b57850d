package trace

import (
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// Limits on what is remembered of connections. A decoder has a cache of actions.
const (
	maxConnections = 1 << 16
	maxDecoders    = 1 << 12
)

// An origin says where and when a message was seen.
type origin struct {
	from, to   string // the two ends, if the source shows them
	connection string // or else its name for the connection, if it has one
	line       int
	time       time.Time
}

// reversed returns the origin of a message in the other direction.
func (at origin) reversed() origin {
	at.from, at.to = at.to, at.from
	return at
}

// A link identifies a connection, seen from the controller.
type link struct{ from, to, connection string }

func (at origin) link() link { return link{at.from, at.to, at.connection} }

// sessions turns the messages of OpenFlow connections, in both directions, into
// what the switches were told. Binary and printed sources share it.
type sessions struct {
	*Reader
	bundles
	decoders map[link]*ofp.Decoder
	names    map[string]string // of switches, by address and by datapath id
}

func newSessions(r *Reader) *sessions { return &sessions{Reader: r} }

// message takes one message, which it may keep.
func (s *sessions) message(m ofp.Message, at origin) error {
	switch t := m.Type(); t {
	case ofp.TypeHello:
		s.restart(at)
	case ofp.TypeFeaturesReply:
		if f, err := ofp.ParseFeatures(m); err == nil {
			s.identify(at.from, f.DatapathID)
		}
	case ofp.TypeError:
		const quotedType = 5 // after the error's type and code, and the version
		body := m.Body()
		s.refused(at, m.XID(), len(body) > quotedType && ofp.Type(body[quotedType]) == ofp.TypeFlowMod)
	case ofp.TypeBundleControl:
		c, err := ofp.ParseBundleControl(m)
		if err != nil {
			s.fail(at, err)
			return nil
		}
		s.control(at, c, m.XID())
	case ofp.TypeBundleAdd:
		add, err := ofp.ParseBundleAdd(m)
		if err != nil {
			return s.add(at, add.ID, entry{err: err})
		}
		return s.add(at, add.ID, s.decode(add.Message, at))
	default:
		if s.wanted(t, at) {
			s.deliver(at, s.decode(m, at))
		}
	}
	return nil
}

// decode returns the entry for a message to a switch. Controllers do send
// malformed flow-mods, and a session goes on after one, so its trace does too.
func (s *sessions) decode(m ofp.Message, at origin) (e entry) {
	switch m.Type() {
	case ofp.TypeFlowMod:
		e.Mod, e.err = s.decoder(at).FlowMod(m)
		if e.err != nil && !s.strict && ofp.CodeOf(e.err) != ofp.BadVersion {
			return s.malformed(at, e.err.Error())
		}
	case ofp.TypeBarrierRequest:
		e.Kind, e.Raw = Barrier, m
	default:
		s.decoder(at).Observe(m)
		e.Kind, e.Raw = Message, m
	}
	return e
}

func (s *sessions) malformed(at origin, cause string) entry {
	s.warnf(at.line, "a flow-mod is malformed, so it changes nothing: %s", cause)
	return entry{Event: Event{Kind: Message, Refusal: &flow.Error{Code: "malformed", Message: cause}}}
}

// wanted reports whether a message of type t is an event. It must go to a
// switch, and if it changes nothing, to one that is already known: until a
// switch has answered the features request it has no name.
func (s *sessions) wanted(t ofp.Type, at origin) bool {
	switch t {
	case ofp.TypeFlowMod, ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypeFlowModTableID:
		return true
	case ofp.TypeEchoRequest, ofp.TypeEchoReply, ofp.TypeGetConfigReply, ofp.TypePacketIn, ofp.TypeFlowRemoved,
		ofp.TypePortStatus, ofp.TypeMultipartReply, ofp.TypeBarrierReply, ofp.TypeQueueConfigReply, ofp.TypeRoleReply,
		ofp.TypeGetAsyncReply, ofp.TypeRoleStatus, ofp.TypeTableStatus, ofp.TypeRequestForward, ofp.TypeControllerStatus:
		return false
	}
	return at.to == "" || s.names[at.to] != ""
}

// restart forgets a connection, because another begins under its name.
func (s *sessions) restart(at origin) {
	delete(s.decoders, at.link())
	s.abandon(at.link())
}

func (s *sessions) decoder(at origin) *ofp.Decoder {
	d := s.decoders[at.link()]
	if d == nil {
		d = new(ofp.Decoder)
		remember(&s.decoders, at.link(), d, maxDecoders)
	}
	return d
}

// remember sets a key in a map that starts afresh when it holds limit keys.
func remember[K comparable, V any](m *map[K]V, key K, value V, limit int) {
	if *m == nil || len(*m) >= limit {
		*m = map[K]V{}
	}
	(*m)[key] = value
}

// identify notes the datapath id of the switch at an address. A switch keeps
// the name that it first had, so that its events stay together.
func (s *sessions) identify(address string, dpid uint64) {
	if address == "" {
		return
	}
	id := datapathName(dpid)
	if s.names[id] == "" {
		name := id
		if s.names[address] == address {
			name = address
		}
		remember(&s.names, id, name, maxConnections)
	}
	remember(&s.names, address, s.names[id], maxConnections)
}

// stamp gives an entry its origin.
func (s *sessions) stamp(at origin, e entry) entry {
	if at.to != "" && s.names[at.to] == "" {
		remember(&s.names, at.to, at.to, maxConnections)
	}
	e.Line, e.Time, e.Switch = at.line, at.time, s.names[at.to]
	return e
}

func (s *sessions) deliver(at origin, e entry) { s.send(s.stamp(at, e)) }

// fail emits a bad entry.
func (s *sessions) fail(at origin, err error) { s.deliver(at, entry{err: err}) }

// send emits an entry, after any bundle that was committed before it.
func (s *sessions) send(e entry) {
	s.emitCommitted()
	s.emit(e.Event, e.err)
}

// refused takes an error that a switch sent in answer to xid.
func (s *sessions) refused(at origin, xid uint32, flowMod bool) {
	if !s.cancel(at.reversed().link(), xid, at.line) && flowMod {
		s.warnf(at.line, "the switch refused the flow-mod with xid %#x, which is replayed all the same", xid)
	}
}

func (s *sessions) end() error {
	s.emitCommitted()
	for len(s.open) > 0 {
		s.abandon(s.open[0].link)
	}
	return nil
}
