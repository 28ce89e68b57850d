package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// quiet is how long a Watch trusts the silence of its subscription.
const quiet = time.Second

// Watch reads a switch's messages or results by sequence number. It listens
// to the stream's live echo, which costs the server nothing, and asks the
// stream itself for whatever the echo missed.
type Watch struct {
	conn   *Conn
	stream string
	sub    *nats.Subscription
	ahead  *jetstream.RawStreamMsg // heard, but not yet asked for
	handle jetstream.Stream
	behind bool // the last read came from the stream, so the next may too
}

// WatchResults starts listening for a switch's results.
func (c *Conn) WatchResults(name string) (*Watch, error) {
	return c.watch(name, resultsStream, resultsSubject)
}

// WatchMessages starts listening for the messages that a switch's queue accepts.
func (c *Conn) WatchMessages(name string) (*Watch, error) {
	return c.watch(name, queueStream, acceptedSubject)
}

func (c *Conn) watch(name, stream, subject string) (*Watch, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	sub, err := c.subscribe(subject + name)
	if err != nil {
		return nil, err
	}
	return &Watch{conn: c, stream: stream + name, sub: sub}, nil
}

// Close stops listening.
func (w *Watch) Close() { unsubscribe(w.sub) }

// Result waits for the result of message seq. Calls must ask in rising order.
func (w *Watch) Result(ctx context.Context, seq uint64) (*Result, error) {
	m, err := w.read(ctx, seq)
	if err != nil {
		return nil, err
	}
	return decodeResult(m.Header, m.Data)
}

// Message waits for message seq. Calls must ask in rising order. Once ctx has
// ended, it still returns the messages that have arrived.
func (w *Watch) Message(ctx context.Context, seq uint64) (Message, error) {
	m, err := w.read(ctx, seq)
	if err != nil {
		return Message{}, err
	}
	return newMessage(seq, m.Time, m.Header, m.Data), nil
}

func (w *Watch) read(ctx context.Context, seq uint64) (*jetstream.RawStreamMsg, error) {
	for {
		if !w.behind {
			w.listen(ctx, seq)
		}
		if w.ahead != nil && w.ahead.Sequence == seq {
			return w.ahead, nil
		}
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		m, err := w.fetch(ctx, seq)
		w.behind = err == nil
		if err == nil {
			return m, nil
		}
		if w.ahead != nil && w.ahead.Sequence > seq {
			if errors.Is(err, jetstream.ErrMsgNotFound) {
				return nil, fmt.Errorf("message %d of stream %s was trimmed before it could be read", seq, w.stream)
			}
			pause(ctx)
		}
		w.behind = false
	}
}

// listen reads the echo until it reaches seq or falls quiet.
func (w *Watch) listen(ctx context.Context, seq uint64) {
	ctx, cancel := context.WithTimeout(ctx, quiet)
	defer cancel()
	for w.ahead == nil || w.ahead.Sequence < seq {
		m, err := w.sub.NextMsg(0)
		if err != nil {
			m, err = w.sub.NextMsgWithContext(ctx)
		}
		if err != nil {
			pause(ctx) // a closed connection fails at once
			return
		}
		w.ahead = &jetstream.RawStreamMsg{Header: m.Header, Data: m.Data}
		w.ahead.Sequence, _ = strconv.ParseUint(m.Header.Get(jetstream.SequenceHeader), 10, 64) // 0 is ignored
		if w.ahead.Time, err = time.Parse(time.RFC3339Nano, m.Header.Get(jetstream.TimeStampHeaer)); err != nil {
			w.ahead.Time = time.Now()
		}
	}
}

func (w *Watch) fetch(ctx context.Context, seq uint64) (_ *jetstream.RawStreamMsg, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if w.handle == nil {
		if w.handle, err = w.conn.stream(ctx, w.stream); err != nil {
			return nil, err
		}
	}
	return w.handle.GetMsg(ctx, seq)
}

// subscribe returns a subscription that the server knows of.
func (c *Conn) subscribe(subject string) (*nats.Subscription, error) {
	sub, err := c.nc.SubscribeSync(subject)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(sub.SetPendingLimits(-1, 1<<30), c.nc.Flush(), c.denied(subject)); err != nil {
		unsubscribe(sub)
		return nil, fmt.Errorf("subscribe to %s: %w", subject, err)
	}
	return sub, nil
}

// unsubscribe ends a subscription; that fails only if it has ended already.
func unsubscribe(sub *nats.Subscription) { _ = sub.Unsubscribe() }
