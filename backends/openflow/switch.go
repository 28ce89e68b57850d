package openflow

import (
	"context"
	"sync/atomic"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/ofswitch"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

// ErrFenced means that the switch obeys a newer master, and no longer us.
var ErrFenced = device.ErrFenced

// A Description is what a switch says of itself.
type Description struct{ Manufacturer, Hardware, Software, Serial, Datapath string }

// A Switch is one connection to a switch, and a [backends.Backend]. Tune, and the
// methods that take a context, are for one goroutine at a time; if one returns an
// error, the connection is closed. Dial and all others are safe for concurrent use.
type Switch struct {
	conn      *ofswitch.Switch
	removals  *removals
	onMessage atomic.Pointer[func([]byte)]
}

// newSwitch wraps a connection. The first one follows removals for the further ones too.
func newSwitch(conn *ofswitch.Switch, first bool) *Switch {
	s := &Switch{conn: conn, removals: newRemovals()}
	conn.Listen(func(_ device.Channel, m ofp.Message) {
		if first {
			s.removals.Note(m)
		}
		if f := s.onMessage.Load(); f != nil {
			(*f)(m)
		}
	})
	return s
}

// Description returns what the switch said of itself when it connected.
func (s *Switch) Description() Description { return Description(s.conn.Info().Description) }

// DatapathID returns the switch's datapath id.
func (s *Switch) DatapathID() uint64 { return s.conn.Info().DatapathID }

// Version returns the connection's OpenFlow version: 1 for 1.0, 4 for 1.3.
func (s *Switch) Version() uint8 { return uint8(s.conn.Version()) }

// Done is closed when the connection has ended.
func (s *Switch) Done() <-chan struct{} { return s.conn.Done() }

// Err says why the connection ended, and is nil until then.
func (s *Switch) Err() error { return s.conn.Err() }

// Close ends the connection.
func (s *Switch) Close() { s.conn.Close() }

// ClaimMaster makes the switch refuse writes from whoever was master before.
// The error is [ErrFenced] if the switch has seen a later generation. It does
// nothing in OpenFlow 1.0, or on a switch without roles. The claim does not
// extend to further connections, such as those for mods of another version.
func (s *Switch) ClaimMaster(ctx context.Context, generation uint64) error {
	return s.conn.ClaimMaster(ctx, generation)
}

// Tune adapts to a switch's profile: Apply uses bundles if they are faster, and
// returns only when the lag of its barriers has passed. Call it between batches.
func (s *Switch) Tune(p *profiles.Profile) { s.conn.Tune(p) }

// Traits implements [backends.Backend]. Whether others write to the switch is
// for the caller to know.
func (s *Switch) Traits() backends.Traits { return s.conn.Traits() }

// Apply implements [backends.Backend]. It writes all the steps without waiting,
// with a barrier before each that asks for one and another at the end. A mod
// from the wire travels in its own version, on a further connection if need be.
func (s *Switch) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	return s.conn.Apply(ctx, steps)
}

// Rules reads every rule of every table. Plain OpenFlow 1.0 lets the switch
// choose a rule's table, so there all rules count as table 0's.
func (s *Switch) Rules(ctx context.Context) ([]*flow.Rule, error) {
	entries, err := s.conn.Rules(ctx)
	if err != nil {
		return nil, err
	}
	return device.RulesOf(entries), nil
}

// Removals signals that [Switch.Removed] may have something new.
func (s *Switch) Removals() <-chan struct{} { return s.removals.Signal() }

// Removed returns the rules of table that the switch has reported as removed
// since the last call. Reports are kept until then.
//
// A report can be older than an add that brought its rule back, so each is
// checked against the switch. Call Removed between batches.
func (s *Switch) Removed(ctx context.Context, table *flow.Table) ([]*flow.Rule, error) {
	return s.removals.Take(ctx, s.conn, table)
}

// Forward sends whole OpenFlow messages exactly as they are, and returns when
// the switch has dealt with them all. It passes each reply or error to answer,
// which may keep it but must not call s. Barriers are not answered.
func (s *Switch) Forward(ctx context.Context, messages []byte, answer func(reply []byte)) error {
	return s.conn.Send(ctx, messages, func(m ofp.Message) { answer(m) })
}

// OnMessage sets the function that gets what the switch sends unasked, such as
// packet-ins. It may keep the message. Nothing is read while it runs.
func (s *Switch) OnMessage(f func(message []byte)) { s.onMessage.Store(&f) }

// Versions returns the OpenFlow versions in which [Switch.Dial] can connect.
// There are none if it was the switch that dialled.
func (s *Switch) Versions() []uint8 {
	var versions []uint8
	for _, v := range s.conn.Dialable() {
		versions = append(versions, uint8(v))
	}
	return versions
}

// Dial opens a further connection to the same switch, which ends with s at the
// latest. It is for use with [Switch.Forward]. With events it gets packet-ins
// and the like from the start, as if the switch had dialled.
//
// Dial is safe for concurrent use, and its failure does not close s.
func (s *Switch) Dial(ctx context.Context, version uint8, events bool) (*Switch, error) {
	conn, err := s.conn.Dial(ctx, ofp.Version(version), events, nil)
	if err != nil {
		return nil, err
	}
	return newSwitch(conn, false), nil
}
