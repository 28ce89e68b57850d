package proxy

import (
	"context"
	"slices"
	"time"

	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
)

// This file is the way from a controller's messages to the durable stream.

const (
	// waitingBodies is how far the packer may run ahead of the disk.
	waitingBodies = 64
	// earlySize is the most in a body that is also sent ahead. In a larger one, the disk's share of the time is small.
	earlySize = 4 << 10
	// storeLinger is how long bodies that have gone ahead wait to share a sync. Nobody awaits an answer to them.
	storeLinger = 5 * time.Millisecond
)

// A body is whole messages of a controller.
type body struct {
	data []byte
	// unhurried says that it has gone ahead, and ends with a packet-out.
	unhurried bool
}

func (s *session) limit() int { return min(packSize, s.proxy.Bus.MaxData()) }

// pack turns what the controller says into bodies, and sends an early copy of the short ones.
func (s *session) pack(ctx context.Context, said <-chan ofp.Message, bodies chan<- body) {
	defer close(bodies)
	p, offset := packer{in: said, limit: s.limit()}, 0
	for data := p.next(); data != nil; data = p.next() {
		b := body{data: slices.Clone(data)}
		if len(data) <= earlySize && p.tableIDs == nil && isReaction(data) {
			s.sendEarly(relay.Early{Session: s.id, Offset: offset, Data: b.data})
			b.unhurried = offset > 0 && asksNothing(data)
		}
		offset += len(data)
		select {
		case bodies <- b:
		case <-ctx.Done():
			return
		}
	}
}

func (s *session) sendEarly(early relay.Early) {
	if local := s.proxy.Relay; local != nil {
		early.Data = slices.Clone(early.Data)
		local.TakeEarly(early)
		return
	}
	early.Send(s.proxy.Bus.NATS(), s.proxy.Switch)
}

func isReaction(m ofp.Message) bool {
	return m.Type() == ofp.TypeFlowMod || m.Type() == ofp.TypePacketOut
}

// asksNothing reports whether data has only flow-mods and packet-outs, and ends with one of the latter.
func asksNothing(data []byte) bool {
	var last ofp.Message
	for last = range ofp.Each(data) {
		if !isReaction(last) {
			return false
		}
	}
	return last.Type() == ofp.TypePacketOut
}

// publishAll has one message in flight at a time. That keeps the order when a
// publish is retried, and what arrives meanwhile shares the next disk write.
func (s *session) publishAll(ctx context.Context, bodies <-chan body) error {
	for joined := range bodies {
		deadline := time.Now().Add(storeLinger)
		for {
			next, ok := nextBody(bodies, joined.unhurried, deadline)
			if !ok {
				break
			}
			if len(joined.data)+len(next.data) > s.limit() {
				if err := s.publish(ctx, joined.data); err != nil {
					return err
				}
				joined.data = nil
			}
			joined = body{append(joined.data, next.data...), joined.unhurried && next.unhurried}
		}
		if err := s.publish(ctx, joined.data); err != nil {
			return err
		}
	}
	return s.drain(ctx)
}

// nextBody returns a body that is there already, or, if it may wait, one that comes before the deadline.
func nextBody(bodies <-chan body, mayWait bool, deadline time.Time) (body, bool) {
	if len(bodies) > 0 {
		return <-bodies, true
	}
	if !mayWait {
		return body{}, false
	}
	select {
	case b, ok := <-bodies:
		return b, ok
	case <-time.After(time.Until(deadline)):
		return body{}, false
	}
}
