package openflow

import (
	"context"
	"errors"
	"slices"
	"time"

	"tailor/internal/openflow/ofp"
)

// dialTimeout bounds the wait for a further connection. A switch that takes
// only one may leave the next unanswered.
const dialTimeout = 3 * time.Second

// Forward sends whole OpenFlow messages exactly as they are, and returns when
// the switch has dealt with them all. It passes each reply or error to answer,
// which may keep it but must not call s. Barriers are not answered.
func (s *Switch) Forward(ctx context.Context, messages []byte, answer func(reply []byte)) error {
	var taken []uint32
	for m, rest, err := ofp.Cut(messages); err == nil; m, rest, err = ofp.Cut(rest) {
		if m.Type() == ofp.TypeBarrierRequest {
			taken = append(taken, m.XID())
		}
	}
	for slices.Contains(taken, s.xid+1) { // or its reply would pass for that of our own barrier
		s.xid++
	}
	return s.run(ctx, slices.Clip(messages), &exchange{foreign: true, answer: func(m ofp.Message) { answer(m) }})
}

// OnMessage sets the function that gets what the switch sends unasked, such as
// packet-ins. It may keep the message. Nothing is read while it runs.
func (s *Switch) OnMessage(f func(message []byte)) { s.onMessage.Store(&f) }

// Versions returns the OpenFlow versions in which [Switch.Dial] can connect.
// There are none if it was the switch that dialled.
func (s *Switch) Versions() []uint8 {
	var versions []uint8
	for _, v := range []ofp.Version{ofp.V10, ofp.V13, ofp.V14, ofp.V15} {
		if !s.at.Listens() && s.conn.Offers(v) {
			versions = append(versions, uint8(v))
		}
	}
	return versions
}

// Dial opens a further connection to the same switch, which ends with s at the
// latest. It is for use with [Switch.Forward]. With events it gets packet-ins
// and the like from the start, as if the switch had dialled.
//
// Dial is safe for concurrent use, and its failure does not close s.
func (s *Switch) Dial(ctx context.Context, version uint8, events bool) (*Switch, error) {
	if !slices.Contains(s.Versions(), version) {
		return nil, errors.New("no further connection can be made in " + ofp.Version(version).String())
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	conn, err := s.at.Switch(ctx, ofp.Version(version))
	if err != nil {
		return nil, err
	}
	if conn.DatapathID() != s.DatapathID() {
		conn.Close()
		return nil, errors.New("another switch now answers at " + s.at.Addr())
	}
	other := newSwitch(s.at, conn, s.timeout, true)
	other.description = s.description
	release := context.AfterFunc(s.life, other.Close)
	context.AfterFunc(other.life, func() { release() })
	if events {
		if err := other.subscribe(ctx); err != nil {
			return nil, err
		}
	}
	return other, nil
}
