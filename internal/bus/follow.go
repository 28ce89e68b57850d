package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"tailor/internal/wait"
)

// This file reads a stream in order. The position is ours and nothing is acknowledged,
// because JetStream's redelivery does not keep order.
//
// It makes its own pull requests. The client library's iterator can be left with none
// outstanding, and then waits for two heartbeats: when a whole batch arrives before the
// goroutine that asked for it runs again, and when a batch uses up its bytes exactly.

// pullMessages is the most that one request asks for.
const pullMessages = 256

// The headers and codes of a consumer's status messages.
const (
	statusHeader     = "Status"
	lastStreamHeader = "Nats-Last-Stream"

	statusHeartbeat = "100"
	statusExpired   = "408"
	statusConflict  = "409" // mostly: the next message does not fit in the bytes that are left
)

// errConsumerLost means that a consumer cannot be trusted to go on, and another may.
var errConsumerLost = errors.New("the consumer is lost")

// A follower hands on a stream's messages, through as many consumers as that takes.
type follower struct {
	conn   *Conn
	stream jetstream.Stream
	yield  func(*nats.Msg, *nats.MsgMetadata) bool

	next   uint64
	stored uint64 // the stream is known to have the messages up to here
	heard  bool   // the present consumer has shown that it works
}

// follow calls f with each message of a stream from sequence number next, until f returns false.
// It waits for one that is yet to be published for as long as the server sends heartbeats.
func (c *Conn) follow(ctx context.Context, stream jetstream.Stream, next uint64, f func(*nats.Msg, *nats.MsgMetadata) bool) error {
	r := &follower{conn: c, stream: stream, yield: f, next: next, stored: stream.CachedInfo().State.LastSeq}
	name := stream.CachedInfo().Config.Name
	// On a cluster a new consumer is sometimes silent for seconds, and it is quicker to make another.
	first := 400 * time.Millisecond
	if c.inProcess() {
		first = requestTimeout / 2
	}
	for patience := first; patience <= requestTimeout; {
		r.heard = false
		if err := r.consume(ctx, patience); !errors.Is(err, errConsumerLost) {
			return err
		}
		if err := c.checkHas(ctx, name, r.next-1); err != nil {
			return err
		}
		switch {
		case r.heard:
			patience = first
		case !wait.For(ctx, patience/8):
			return ctx.Err()
		default:
			patience *= 2
		}
	}
	if r.next <= r.stored {
		return fmt.Errorf("stream %s has stored message %d, and does not deliver it", name, r.next)
	}
	return fmt.Errorf("stream %s does not answer its reader", name)
}

// consume reads through one consumer. patience is how long that may take to deliver a first stored message.
func (r *follower) consume(ctx context.Context, patience time.Duration) error {
	nc := r.conn.nc
	changes := nc.StatusChanged(nats.CONNECTED, nats.CLOSED)
	defer nc.RemoveStatusListener(changes)
	subject, err := r.createConsumer(ctx, patience)
	if err != nil {
		return err
	}
	inbox, arrivals := nc.NewInbox(), make(chan *nats.Msg, pullMessages+32) // with room for heartbeats
	sub, err := nc.ChanSubscribe(inbox+".*", arrivals)
	if err != nil {
		return err
	}
	defer unsubscribe(sub)

	silence := time.NewTimer(patience)
	defer silence.Stop()
	var p pull
	for requests, waiting := 0, false; ; {
		if p.spent() {
			requests++
			p, err = r.request(subject, inbox+"."+strconv.Itoa(requests))
			if err != nil {
				return err
			}
		}
		if !waiting {
			silence.Reset(r.longestSilence(patience))
		}
		select {
		case m := <-arrivals:
			more := true
			if m.Reply != "" {
				p.messages, p.bytes = p.messages-1, p.bytes-m.Size()
				more, err = r.deliver(m)
			} else {
				err = r.noteStatus(m, &p)
			}
			if err != nil || !more {
				return err
			}
			waiting = m.Reply == "" && r.next <= r.stored // a status is no excuse for a message that is owed
		case <-silence.C:
			return errConsumerLost
		case <-changes: // the request has gone with the old connection
			return errConsumerLost
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// createConsumer returns the subject on which a new consumer takes requests. The server removes it once it is idle.
func (r *follower) createConsumer(ctx context.Context, patience time.Duration) (string, error) {
	creating, cancel := context.WithTimeout(ctx, min(r.longestSilence(patience), requestTimeout))
	defer cancel()
	consumer, err := r.stream.CreateConsumer(creating, jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: r.next, AckPolicy: jetstream.AckNonePolicy,
		InactiveThreshold: 2 * requestTimeout, Replicas: 1, MemoryStorage: true,
	})
	if err != nil && creating.Err() != nil {
		return "", errConsumerLost
	}
	if err != nil {
		return "", err
	}
	info := consumer.CachedInfo()
	return jetstream.DefaultAPIPrefix + "CONSUMER.MSG.NEXT." + info.Stream + "." + info.Name, nil
}

func (r *follower) heartbeat() time.Duration {
	if r.conn.inProcess() { // it cannot fail unseen, and a thousand idle switches should cost nothing
		return 30 * time.Second
	}
	return 2 * time.Second
}

func (r *follower) longestSilence(patience time.Duration) time.Duration {
	switch {
	case r.next > r.stored:
		return 2 * r.heartbeat()
	case r.heard:
		return requestTimeout / 2
	}
	return patience
}

// A pull is what is left of a request for messages.
type pull struct {
	reply           string
	messages, bytes int
}

func (p pull) spent() bool { return p.messages <= 0 || p.bytes <= 0 }

func (r *follower) request(subject, reply string) (pull, error) {
	p := pull{reply, pullMessages, 2 * int(r.conn.nc.MaxPayload())}
	body := fmt.Appendf(nil, `{"batch":%d,"max_bytes":%d,"expires":%d,"idle_heartbeat":%d}`, p.messages, p.bytes, 10*r.heartbeat(), r.heartbeat())
	return p, r.conn.nc.PublishRequest(subject, reply, body)
}

// deliver hands m on if it is the next, and reports whether more are wanted.
func (r *follower) deliver(m *nats.Msg) (more bool, err error) {
	meta, err := m.Metadata()
	if err != nil {
		return false, err
	}
	switch seq := meta.Sequence.Stream; {
	case seq < r.next: // a consumer on a replica that lags may start early
		return true, nil
	case seq > r.next && meta.Sequence.Consumer == 1:
		return false, fmt.Errorf("message %d is gone from stream %s, which only tailor may purge", r.next, meta.Stream)
	case seq > r.next:
		return false, errConsumerLost
	}
	r.stored = max(r.stored, r.next+meta.NumPending)
	r.next, r.heard = r.next+1, true
	return r.yield(m, meta), nil
}

// noteStatus takes a message of the consumer itself. All but a heartbeat end the request.
func (r *follower) noteStatus(m *nats.Msg, p *pull) error {
	if m.Subject != p.reply {
		return nil // about an earlier request
	}
	status, used := m.Header.Get(statusHeader), p.messages < pullMessages
	switch {
	case status == statusHeartbeat:
		sent, _ := strconv.ParseUint(m.Header.Get(lastStreamHeader), 10, 64) // 0 says nothing
		r.stored = max(r.stored, sent)
		if sent >= r.next {
			return errConsumerLost
		}
		r.heard = r.heard || r.next > r.stored
	case status == statusExpired, status == statusConflict && used:
		*p = pull{}
	default:
		return errConsumerLost
	}
	return nil
}
