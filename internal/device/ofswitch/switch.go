package ofswitch

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"tailor/internal/device"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// A Switch is one connection to a switch. It is a [device.Device], and those
// that [Switch.Dial] makes are its channels.
type Switch struct {
	at          *ofconn.Endpoint
	conn        *ofconn.Conn
	timeout     time.Duration
	description ofp.Desc
	encoder     ofp.Encoder
	xid         uint32
	// nicira says that the switch has the extensions of Open vSwitch, in whatever version.
	nicira bool
	// observes says that a controller's messages may be relayed on this connection, which must then be as that expects.
	observes bool

	claimed uint64 // the generation with which we are master, or zero
	recent  recent

	profile *profiles.Profile
	lag     time.Duration
	bundles bool
	// siblings carry the messages that were written in another version. A nil
	// sibling records that the switch offers no such connection.
	siblings map[ofp.Version]*Switch

	life     context.Context // ends with the connection
	end      context.CancelCauseFunc
	listener atomic.Pointer[device.Listener]
	heard    atomic.Bool // since probe last looked

	mu      sync.Mutex // guards the rest against the reader
	pending *exchange
	// abandoned is the transaction id of a request whose answer is no longer awaited, or zero.
	abandoned uint32
}

func newSwitch(at *ofconn.Endpoint, conn *ofconn.Conn, timeout time.Duration) *Switch {
	s := &Switch{at: at, conn: conn, timeout: timeout, xid: firstXID, encoder: ofp.Encoder{Version: conn.Version()}, siblings: map[ofp.Version]*Switch{}}
	s.life, s.end = context.WithCancelCause(context.Background())
	context.AfterFunc(s.life, conn.Close)
	return s
}

// introduce learns what the switch is, and readies the connection for our own use.
func (s *Switch) introduce(ctx context.Context) error {
	err := s.exchange(ctx, ofp.MultipartRequest(s.conn.Version(), s.nextXID(), ofp.MultipartDesc, nil), func(m ofp.Message) {
		if d, err := ofp.ParseDesc(m); err == nil {
			s.description = d
		}
	})
	if err == nil && !s.observes {
		err = s.subscribe(ctx)
	}
	if err == nil {
		err = s.extend(ctx)
	}
	return err
}

// subscribe asks for events. Open vSwitch sends a peer that dialled it none, not
// even flow-removed messages, until that peer sets the length of its packet-ins.
func (s *Switch) subscribe(ctx context.Context) error {
	var config []byte
	err := s.exchange(ctx, ofp.New(s.conn.Version(), ofp.TypeGetConfigRequest, s.nextXID(), nil), func(m ofp.Message) {
		if m.Type() == ofp.TypeGetConfigReply {
			config = m.Body()
		}
	})
	if err != nil || len(config) != 4 || binary.BigEndian.Uint16(config[2:]) != 0 {
		return err
	}
	const defaultLength = 128
	binary.BigEndian.PutUint16(config[2:], defaultLength) // the flags belong to the whole switch, so they stay
	return s.exchange(ctx, ofp.New(s.conn.Version(), ofp.TypeSetConfig, s.nextXID(), config), func(ofp.Message) {})
}

// extend finds out whether the switch has the Nicira extensions. In OpenFlow 1.0 it
// turns them on: without them we could neither see nor name other tables and fields.
func (s *Switch) extend(ctx context.Context) error {
	if s.conn.Version() != ofp.V10 {
		return s.Send(ctx, ofp.TLVTableRequest(s.Version(), s.nextXID()), func(m ofp.Message) {
			s.nicira = s.nicira || ofp.IsTLVTableReply(m)
		})
	}
	if s.observes && s.at.Listens() {
		return nil
	}
	s.encoder.Nicira = true
	var setup []byte
	for _, m := range s.encoder.Setup() {
		setup = append(setup, m...)
	}
	err := s.exchange(ctx, setup, func(m ofp.Message) {
		s.encoder.Nicira = s.encoder.Nicira && m.Type() != ofp.TypeError
	})
	s.nicira = s.encoder.Nicira
	return err
}

// Info implements [device.Device].
func (s *Switch) Info() device.Info {
	others := slices.DeleteFunc(s.Dialable(), func(v ofp.Version) bool { return v == s.Version() })
	return device.Info{
		Description: s.description, DatapathID: s.conn.DatapathID(),
		Versions: append([]ofp.Version{s.Version()}, others...), Dialled: !s.at.Listens(), Profile: s.profile,
		Nicira: s.nicira,
	}
}

// Work implements [device.Device]. What a switch does inside cannot be seen.
func (s *Switch) Work() device.Work { return device.Work{} }

// Version returns the connection's OpenFlow version.
func (s *Switch) Version() ofp.Version { return s.conn.Version() }

// Done is closed when the connection has ended.
func (s *Switch) Done() <-chan struct{} { return s.life.Done() }

// Err says why the connection ended, and is nil until then.
func (s *Switch) Err() error { return context.Cause(s.life) }

// Close ends the connection.
func (s *Switch) Close() {
	s.end(net.ErrClosed)
	s.conn.Close()
}

// fail ends the connection, and returns the first cause of its end.
func (s *Switch) fail(err error) error {
	if errors.Is(err, io.EOF) {
		err = errors.New("the switch closed the connection")
	}
	s.end(err)
	return s.Err()
}

// Resign implements [device.Device]. A switch remembers the highest generation
// that it has seen, and would refuse a controller that counts from zero.
// Generations wrap around, so a few steps forward lead back to zero.
func (s *Switch) Resign(ctx context.Context) error {
	if s.claimed == 0 {
		return nil
	}
	const step = 1 << 62
	var requests []byte
	for generation := s.claimed; generation != 0; {
		generation = (generation + step) &^ (step - 1)
		requests = append(requests, ofp.Role{Role: ofp.RoleSecondary, Generation: generation}.Encode(s.Version(), s.nextXID())...)
	}
	requests = append(requests, ofp.Role{Role: ofp.RoleEqual}.Encode(s.Version(), s.nextXID())...)
	s.claimed = 0
	return s.exchange(ctx, requests, func(ofp.Message) {})
}

// ClaimMaster makes the switch refuse writes from whoever was master before.
// The error is [device.ErrFenced] if the switch has seen a later generation. It does
// nothing in OpenFlow 1.0, or on a switch without roles. The claim does not
// extend to further connections, such as those for mods of another version.
func (s *Switch) ClaimMaster(ctx context.Context, generation uint64) error {
	if s.conn.Version() == ofp.V10 {
		return nil
	}
	s.claimed = generation
	claim := ofp.Role{Role: ofp.RolePrimary, Generation: generation}
	return s.exchange(ctx, claim.Encode(s.conn.Version(), s.nextXID()), func(m ofp.Message) {
		if e, err := ofp.ParseError(m); err == nil && e.Code == ofp.RoleStale {
			s.end(fmt.Errorf("%w than generation %d", device.ErrFenced, generation))
		}
	})
}
