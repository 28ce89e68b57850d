package proxy

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/bus"
	"tailor/internal/frontend"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
	"tailor/internal/wait"
)

// A session is one connection of a controller.
type session struct {
	proxy   *Proxy
	conn    *ofconn.Conn
	id      string
	replies *nats.Subscription

	// drained signals that the switch has answered the barrier after the controller's last message.
	drained chan struct{}
	hungUp  atomic.Bool

	stopwatch stopwatch
}

var errHungUp = errors.New("the controller hung up")

func newSession(p *Proxy, conn *ofconn.Conn) *session {
	return &session{proxy: p, conn: conn, id: rand.Text(), drained: make(chan struct{}, 1)}
}

func (s *session) open(ctx context.Context) (err error) {
	if s.replies, err = s.proxy.Bus.NATS().SubscribeSync(relay.ReplySubject(s.proxy.Switch, s.id)); err != nil {
		return err
	}
	request := relay.Request{
		Op: relay.Open, Session: s.id, Version: s.conn.Version(),
		Events: !s.proxy.Controller.Listens(), MergeBarriers: s.proxy.MergeBarriers, TellsSilence: true,
	}
	if _, err = s.proxy.ask(ctx, request); err != nil {
		s.close(ctx)
	}
	return err
}

// close is a courtesy: a relay that misses it lets the session expire.
func (s *session) close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	_, _ = s.proxy.ask(ctx, relay.Request{Op: relay.Close, Session: s.id})
	_ = s.replies.Unsubscribe()
}

// run carries both directions until one fails.
func (s *session) run(parent context.Context) error {
	ctx, stop := context.WithCancelCause(parent)
	context.AfterFunc(ctx, s.conn.Close)
	said := make(chan ofp.Message, 1024)
	var tasks sync.WaitGroup
	tasks.Go(func() { s.read(ctx, said) })
	tasks.Go(func() { stop(s.answer(ctx)) })
	tasks.Go(func() { stop(s.keep(ctx)) })
	if !s.proxy.Controller.Listens() {
		tasks.Go(func() { stop(s.probe(ctx, said)) })
	}
	bodies := make(chan body, waitingBodies)
	tasks.Go(func() { s.pack(ctx, said, bodies) })
	stop(s.publishAll(ctx, bodies))
	tasks.Wait()
	if err := context.Cause(ctx); !errors.Is(err, errHungUp) {
		return err
	}
	return nil
}

// read closes said when the controller has no more to say.
func (s *session) read(ctx context.Context, said chan<- ofp.Message) {
	defer close(said)
	defer s.hungUp.Store(true)
	for {
		m, err := s.conn.Read()
		switch {
		case err != nil:
			return
		case m.Version() != s.conn.Version():
			_ = s.conn.Write(ofp.Error{Code: ofp.BadVersion, Data: m}.Encode(s.conn.Version(), m.XID())) // Read meets the same error
		default:
			s.stopwatch.note(m)
			select {
			case said <- m:
			case <-ctx.Done():
				return
			}
		}
	}
}

// probe drops a controller that has fallen silent, as the switch that it was dialled for would.
func (s *session) probe(ctx context.Context, said chan ofp.Message) error {
	const inactivity = 2 * relay.Heartbeat
	for heard := s.conn.Heard(); wait.Beat(ctx, inactivity); heard = s.conn.Heard() {
		if s.conn.Heard() != heard || s.conn.Responds(ctx, relay.Patience) {
			continue
		}
		if heldUp := len(said) == cap(said); !heldUp && !s.hungUp.Load() {
			return errors.New("the controller does not answer an echo")
		}
	}
	return nil
}

// drain keeps the session open until the switch has had all that the
// controller sent. A closed session's packet-outs and bundles count as stale.
func (s *session) drain(ctx context.Context) error {
	if err := s.publish(ctx, ofp.New(s.conn.Version(), ofp.TypeBarrierRequest, frontend.PartingXID, nil)); err != nil {
		return err
	}
	select {
	case <-s.drained:
	case <-ctx.Done():
	}
	return errHungUp
}

// publish waits for room in a full queue, and so holds the controller up as a busy switch would.
func (s *session) publish(ctx context.Context, body []byte) error {
	for backoff := new(wait.Backoff); ; {
		_, err := s.proxy.Bus.Publish(ctx, s.proxy.Switch, bus.Message{Session: s.id, Data: body})
		if err == nil {
			return nil
		}
		if !errors.Is(err, bus.ErrFull) || backoff.Wait(ctx) != nil {
			return fmt.Errorf("the bus refused the controller's messages: %w", err)
		}
	}
}

// answer hands the controller what the switch says.
func (s *session) answer(ctx context.Context) error {
	var part []byte // of a message that is larger than the bus's
	for received := 0; ; {
		m, err := s.replies.NextMsgWithContext(ctx)
		if err != nil {
			return fmt.Errorf("reading the switch's messages: %w", err)
		}
		if reason := m.Header.Get(relay.EndHeader); reason != "" {
			return errors.New(reason)
		}
		if m.Header.Get(relay.SilenceHeader) != "" {
			s.tellSilence()
			continue
		}
		if m.Header.Get(relay.OffsetHeader) != strconv.Itoa(received) {
			return errors.New("the bus lost some of the switch's messages")
		}
		received += len(m.Data)
		whole := m.Data
		if len(part) > 0 {
			whole, part = append(part, m.Data...), nil
		}
		if _, _, err := ofp.Cut(whole); err != nil {
			part = whole
			continue
		}
		// A failed write shows in read, which lets the rest be published first.
		if s.conn.Write(whole) != nil && endsDrain(whole) {
			select {
			case s.drained <- struct{}{}:
			default:
			}
		}
	}
}

func endsDrain(body []byte) bool {
	m, _, err := ofp.Cut(body)
	return err == nil && m.Type() == ofp.TypeBarrierReply && m.XID() == frontend.PartingXID
}

func (s *session) keep(ctx context.Context) error {
	for wait.Beat(ctx, relay.Heartbeat) {
		if _, err := s.proxy.ask(ctx, relay.Request{Op: relay.Keep, Session: s.id}); err != nil {
			return err
		}
	}
	return nil
}
