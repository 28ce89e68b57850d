package openflow

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// ErrFenced means that the switch obeys a newer master, and no longer us.
var ErrFenced = errors.New("the switch has a newer master")

// A Description is what a switch says of itself.
type Description struct{ Manufacturer, Hardware, Software, Serial, Datapath string }

// A Switch is one connection to a switch, and a [backends.Backend]. Tune, and the
// methods that take a context, are for one goroutine at a time; if one returns an
// error, the connection is closed. Dial and all others are safe for concurrent use.
type Switch struct {
	at          *ofconn.Endpoint
	conn        *ofconn.Conn
	timeout     time.Duration
	description Description
	encoder     ofp.Encoder
	xid         uint32
	further     bool // made by Dial; the first connection follows the table for both

	lag     time.Duration
	bundles bool
	// siblings carry the mods that were written in another version. A nil
	// sibling records that the switch offers no such connection.
	siblings map[ofp.Version]*Switch

	life      context.Context // ends with the connection
	end       context.CancelCauseFunc
	onMessage atomic.Pointer[func([]byte)]
	heard     atomic.Bool // since probe last looked
	removals  chan struct{}

	mu      sync.Mutex // guards what follows against the reader
	pending *exchange
	removed []flow.Key
}

func newSwitch(at *ofconn.Endpoint, conn *ofconn.Conn, timeout time.Duration, further bool) *Switch {
	s := &Switch{
		at: at, conn: conn, timeout: timeout, further: further, encoder: ofp.Encoder{Version: conn.Version()},
		siblings: map[ofp.Version]*Switch{}, removals: make(chan struct{}, 1),
	}
	s.life, s.end = context.WithCancelCause(context.Background())
	context.AfterFunc(s.life, conn.Close)
	go s.read()
	if !further {
		go s.probe()
	}
	return s
}

// introduce learns what the switch is, and readies the connection for our own use.
func (s *Switch) introduce(ctx context.Context) error {
	err := s.exchange(ctx, ofp.MultipartRequest(s.conn.Version(), s.nextXID(), ofp.MultipartDesc, nil), func(m ofp.Message) {
		if d, err := ofp.ParseDesc(m); err == nil {
			s.description = Description(d)
		}
	})
	if err == nil {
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

// extend turns on the Nicira extensions of an OpenFlow 1.0 switch that has
// them. Without them we could neither see nor name its other tables and fields.
func (s *Switch) extend(ctx context.Context) error {
	if s.conn.Version() != ofp.V10 {
		return nil
	}
	s.encoder.Nicira = true
	var setup []byte
	for _, m := range s.encoder.Setup() {
		setup = append(setup, m...)
	}
	return s.exchange(ctx, setup, func(m ofp.Message) {
		s.encoder.Nicira = s.encoder.Nicira && m.Type() != ofp.TypeError
	})
}

// Description returns what the switch said of itself when it connected.
func (s *Switch) Description() Description { return s.description }

// DatapathID returns the switch's datapath id.
func (s *Switch) DatapathID() uint64 { return s.conn.DatapathID() }

// Version returns the connection's OpenFlow version: 1 for 1.0, 4 for 1.3.
func (s *Switch) Version() uint8 { return uint8(s.conn.Version()) }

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

// ClaimMaster makes the switch refuse writes from whoever was master before.
// The error is [ErrFenced] if the switch has seen a later generation. It does
// nothing in OpenFlow 1.0, or on a switch without roles. The claim does not
// extend to further connections, such as those for mods of another version.
func (s *Switch) ClaimMaster(ctx context.Context, generation uint64) error {
	if s.conn.Version() == ofp.V10 {
		return nil
	}
	claim := ofp.Role{Role: ofp.RolePrimary, Generation: generation}
	return s.exchange(ctx, claim.Encode(s.conn.Version(), s.nextXID()), func(m ofp.Message) {
		if e, err := ofp.ParseError(m); err == nil && e.Code == ofp.RoleStale {
			s.end(fmt.Errorf("%w than generation %d", ErrFenced, generation))
		}
	})
}
