package ofswitch

import (
	"context"
	"errors"
	"slices"
	"time"

	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// dialTimeout bounds the wait for a further connection. A switch that takes
// only one may leave the next unanswered.
const dialTimeout = 3 * time.Second

// Forward implements [device.Device]. Barriers among the messages are not answered.
func (s *Switch) Forward(ctx context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	if channel, ok := on.(*Switch); ok {
		return channel.Send(ctx, messages, answer)
	}
	if err := s.carrier(ctx, ofp.Message(messages).Version()).Send(ctx, messages, answer); err != nil {
		return s.fail(err)
	}
	return nil
}

// Send is Forward on this very connection, whatever the messages' version.
func (s *Switch) Send(ctx context.Context, messages []byte, answer func(ofp.Message)) error {
	var taken []uint32
	for m, rest, err := ofp.Cut(messages); err == nil; m, rest, err = ofp.Cut(rest) {
		if m.Type() == ofp.TypeBarrierRequest {
			taken = append(taken, m.XID())
		}
	}
	for slices.Contains(taken, s.xid+1) { // or its reply would pass for that of our own barrier
		s.xid++
	}
	return s.run(ctx, slices.Clip(messages), &exchange{foreign: true, answer: answer})
}

// Listen implements [device.Device].
func (s *Switch) Listen(listener device.Listener) { s.listener.Store(&listener) }

func (s *Switch) tell(from device.Channel, m ofp.Message) {
	if listener := s.listener.Load(); listener != nil {
		(*listener)(from, m)
	}
}

// Open implements [device.Device].
func (s *Switch) Open(ctx context.Context, v ofp.Version, events bool) (device.Channel, error) {
	channel, err := s.Dial(ctx, v, events, func(from *Switch, m ofp.Message) { s.tell(from, m) })
	if err != nil {
		return nil, err
	}
	return channel, nil
}

// Dialable returns the OpenFlow versions in which [Switch.Dial] can connect.
// There are none if it was the switch that dialled.
func (s *Switch) Dialable() []ofp.Version {
	var versions []ofp.Version
	for _, v := range []ofp.Version{ofp.V10, ofp.V13, ofp.V14, ofp.V15} {
		if !s.at.Listens() && s.conn.Offers(v) {
			versions = append(versions, v)
		}
	}
	return versions
}

// Dial opens a further connection to the same switch, which ends with s at the
// latest. unasked, if not nil, gets what the switch sends there unasked.
//
// Dial is safe for concurrent use, and its failure does not close s.
func (s *Switch) Dial(ctx context.Context, version ofp.Version, events bool, unasked func(*Switch, ofp.Message)) (*Switch, error) {
	if !slices.Contains(s.Dialable(), version) {
		return nil, errors.New("no further connection can be made in " + version.String())
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := s.at.Switch(ctx, version)
	if err != nil {
		return nil, err
	}
	if conn.DatapathID() != s.conn.DatapathID() {
		conn.Close()
		return nil, errors.New("another switch now answers at " + s.at.Addr())
	}
	other := newSwitch(s.at, conn, s.timeout)
	other.description = s.description
	if unasked != nil {
		other.Listen(func(_ device.Channel, m ofp.Message) { unasked(other, m) })
	}
	go other.read()
	release := context.AfterFunc(s.life, other.Close)
	context.AfterFunc(other.life, func() { release() })
	if events {
		if err := other.subscribe(ctx); err != nil {
			return nil, err
		}
	}
	return other, nil
}
