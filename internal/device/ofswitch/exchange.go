package ofswitch

import (
	"context"
	"fmt"
	"time"

	"tailor/internal/openflow/ofp"
	"tailor/internal/wait"
)

// writeSize is how much is written between signs of progress.
const writeSize = 64 << 10

// An exchange is some messages, a barrier, and all that the switch answers up
// to that barrier's reply. Exchanges never overlap, so an answer needs no
// transaction id to be traced to its exchange. That lets a controller's
// messages pass with their own ids, however it chooses them.
type exchange struct {
	answer   func(ofp.Message) // runs on the reader, with the lock held
	complete func() bool       // if not nil, must hold too: some switches let a barrier overtake a long reply
	// lag is how long after the barrier's reply the switch may still report errors.
	lag       time.Duration
	confirmed bool
	over      bool
	foreign   bool // the messages may be an extension's, with answers of its own
	barrier   uint32
	xids      map[uint32]bool // of the messages, if others' answers may come amid theirs
	watchdog  *time.Timer
	done      chan struct{}
}

// firstXID starts our own transaction ids far from those that controllers use.
const firstXID = 0x7a00_0000

// takeXIDs returns the first of n new transaction ids.
func (s *Switch) takeXIDs(n int) uint32 {
	if wraps := s.xid+uint32(n) < s.xid; wraps {
		s.xid = firstXID
	}
	s.xid += uint32(n)
	return s.xid - uint32(n) + 1
}

func (s *Switch) nextXID() uint32 { return s.takeXIDs(1) }

func (s *Switch) appendBarrier(messages []byte) []byte {
	return append(messages, ofp.New(s.conn.Version(), ofp.TypeBarrierRequest, s.nextXID(), nil)...)
}

// exchange sends messages and calls answer with each reply. Once it has
// returned, answer is no longer running.
func (s *Switch) exchange(ctx context.Context, messages []byte, answer func(ofp.Message)) error {
	return s.run(ctx, messages, &exchange{answer: answer})
}

func (s *Switch) run(ctx context.Context, messages []byte, x *exchange) error {
	messages = s.appendBarrier(messages)
	x.barrier, x.done = s.xid, make(chan struct{})
	if s.observes {
		x.xids = xidsOf(messages)
	}
	x.watchdog = time.AfterFunc(s.timeout, func() { s.end(fmt.Errorf("the switch has not answered a barrier in %v", s.timeout)) })
	defer x.watchdog.Stop()
	defer context.AfterFunc(ctx, func() { s.end(context.Cause(ctx)) })()
	s.await(x)
	defer s.await(nil)

	// The reader takes answers meanwhile, so neither side's buffers fill up for good.
	for len(messages) > 0 {
		n := wholeMessages(messages)
		if err := s.conn.Write(messages[:n]); err != nil {
			return s.fail(err)
		}
		x.watchdog.Reset(s.timeout)
		messages = messages[n:]
	}
	select {
	case <-x.done:
		wait.For(s.life, x.lag)
	case <-s.life.Done():
	}
	return s.Err()
}

// wholeMessages returns the length of about writeSize bytes of messages. An echo
// reply may come between two writes, so none may end within a message.
func wholeMessages(messages []byte) (n int) {
	for n < min(len(messages), writeSize) {
		m, _, err := ofp.Cut(messages[n:])
		if err != nil {
			return len(messages)
		}
		n += len(m)
	}
	return n
}

func (s *Switch) await(x *exchange) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = x
}

// read is the connection's only reader.
func (s *Switch) read() {
	for {
		m, err := s.conn.Read()
		if err != nil {
			_ = s.fail(err)
			return
		}
		s.heard.Store(true)
		if restated, late := s.recent.lateError(m); late {
			s.tell(nil, restated)
		} else if m.Type() != ofp.TypeEchoReply && !s.answers(m) {
			s.tell(nil, m)
		}
	}
}

// probe drops an idle connection whose switch has hung or vanished. During an
// exchange the watchdog does that, since a busy switch may put echoes off.
func (s *Switch) probe() {
	const looks = 4
	for silent := 0; silent <= looks; {
		select {
		case <-time.After(s.timeout / looks):
		case <-s.life.Done():
			return
		}
		s.mu.Lock()
		busy := s.pending != nil
		s.mu.Unlock()
		silent++
		if s.heard.Swap(false) || busy {
			silent = 0
		} else if silent == 1 {
			_ = s.conn.Write(ofp.New(s.conn.Version(), ofp.TypeEchoRequest, 0, nil)) // read meets the same error
		}
	}
	s.end(fmt.Errorf("the switch has not answered an echo in %v", s.timeout))
}

// answers gives m to the pending exchange, if it belongs there.
func (s *Switch) answers(m ofp.Message) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	isAnswer := m.Type() == ofp.TypeMultipartReply || m.Type() == ofp.TypeError
	if isAnswer && s.abandoned != 0 && m.XID() == s.abandoned {
		return true
	}
	x := s.pending
	if x == nil || (x.over && x.lag == 0) || (s.observes && !x.xids[m.XID()]) {
		return false
	}
	switch m.Type() {
	case ofp.TypePacketIn, ofp.TypeFlowRemoved, ofp.TypePortStatus, ofp.TypeRoleStatus,
		ofp.TypeTableStatus, ofp.TypeRequestForward, ofp.TypeControllerStatus:
		return false
	case ofp.TypeExperimenter:
		if !x.foreign {
			return false
		}
		x.answer(m)
	case ofp.TypeBarrierReply:
		x.confirmed = x.confirmed || m.XID() == x.barrier
	default:
		if !x.foreign && m.XID() < firstXID && m.XID() != 0 {
			return false // a late answer to a controller's message
		}
		x.answer(m)
	}
	x.watchdog.Reset(s.timeout)
	if !x.over && x.confirmed && (x.complete == nil || x.complete()) {
		x.over = true
		close(x.done)
	}
	return true
}
