package relay

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/nats-io/nats.go"

	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/frontend"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// maxSessions bounds the controllers' connections to one switch.
const maxSessions = 256

// Options say what a relay starts from.
type Options struct {
	// Fenced says that tailor has claimed the master's role, which no controller may then take.
	Fenced bool
	// Generation is what [Relay.Generation] returned under the last owner.
	Generation *uint64
}

// A Relay holds the sessions on one connection to a switch.
type Relay struct {
	nc       *nats.Conn
	name     string
	front    *frontend.Front
	fenced   bool
	requests *nats.Subscription
	early    chan Early
	roles    ofconn.Roles // belongs to the goroutine that calls Pass

	mu       sync.Mutex
	sessions map[string]*Session // nil once closed
}

// Start takes requests for sessions with the switch of the given name.
func Start(nc *nats.Conn, name string, front *frontend.Front, o Options) (_ *Relay, err error) {
	r := &Relay{nc: nc, name: name, front: front, fenced: o.Fenced, sessions: map[string]*Session{}}
	r.early = make(chan Early, 16)
	r.roles.Remember(o.Generation)
	front.Listen(r.hear)
	r.requests, err = nc.Subscribe(RequestSubject(name), r.handle)
	if err != nil {
		return nil, err
	}
	// Whoever learns from now on that the switch is connected must find us.
	if err := nc.Flush(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// hear passes on what the switch sends unasked to the sessions on that connection.
func (r *Relay) hear(from device.Channel, m ofp.Message) {
	if from == nil && !isEvent(m) {
		r.routeLate(m)
		return
	}
	for _, s := range r.all() {
		if s.channel == from {
			s.announce(m)
		}
	}
}

// Generation returns that of the last role request that a controller was granted, or nil.
func (r *Relay) Generation() *uint64 { return r.roles.Generation() }

// Close ends every session.
func (r *Relay) Close() {
	_ = r.requests.Unsubscribe() // fails only if the bus is gone
	r.mu.Lock()
	sessions := r.sessions
	r.sessions = nil
	r.mu.Unlock()
	for _, s := range sessions {
		s.end("serve has lost or left the switch")
	}
}

// Session returns the session with the given id, or nil if it has ended.
func (r *Relay) Session(id string) *Session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sessions[id]
}

func (r *Relay) all() []*Session {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.sessions))
}

func (r *Relay) handle(m *nats.Msg) {
	if m.Header.Get(EarlyHeader) != "" {
		r.receiveEarly(m)
		return
	}
	if m.Header.Get(SilenceHeader) != "" {
		r.receiveSilence(m)
		return
	}
	var response Response
	var request Request
	err := json.Unmarshal(m.Data, &request)
	switch s := r.Session(request.Session); {
	case err != nil:
	case request.Op == Offer:
		response.Versions = r.offer()
	case request.Op == Open:
		err = r.open(request)
	case request.Op != Keep && request.Op != Close:
		err = fmt.Errorf("serve does not know the request %.20q; upgrade it", request.Op)
	case s == nil:
		err = errors.New("serve has ended the session")
	case request.Op == Keep:
		s.keep()
	default:
		s.end("")
	}
	if err != nil {
		response.Error = err.Error()
	}
	body, _ := json.Marshal(response) // cannot fail
	_ = m.Respond(body)               // the proxy times out
}

func (r *Relay) offer() (versions []int) {
	for _, v := range r.front.Versions() {
		versions = append(versions, int(v))
	}
	return versions
}

// open gives the session a connection of its own if it can. Much in OpenFlow
// belongs to a connection: its version, its bundles, which events it gets and
// in what format. Otherwise the session shares ours.
func (r *Relay) open(request Request) error {
	if bus.CheckName(request.Session) != nil {
		return errors.New("a session id is 1 to 64 letters and digits")
	}
	s := &Session{relay: r, id: request.Session, version: request.Version, events: request.Events, MergeBarriers: request.MergeBarriers}
	s.tellsSilence = request.TellsSilence
	var err error
	s.channel, err = r.front.Open(context.Background(), request.Version, request.Events)
	if own := r.front.Versions()[0]; err != nil && request.Version != own {
		return fmt.Errorf("serve speaks %v to the switch: %w", own, err)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.sessions == nil:
		err = errors.New("serve has lost or left the switch")
	case r.sessions[s.id] != nil:
		err = errors.New("the session is open already")
	case len(r.sessions) == maxSessions:
		err = fmt.Errorf("the switch has its limit of %d sessions", maxSessions)
	default:
		r.sessions[s.id] = s
		s.start()
		return nil
	}
	s.closeChannel()
	return err
}
