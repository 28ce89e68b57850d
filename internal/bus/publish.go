package bus

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const sessionHeader = "Tailor-Session"

// JetStream's codes for a stream, an account and a server that have no room.
const (
	codeStoreFailed    = 10077
	codeAccountFull    = 10002
	codeNoServerSpace  = 10023
	codeNoStorageSpace = 10047
)

// codeDuplicateInProcess is how NATS 2.11 and later say [errUnconfirmed].
const codeDuplicateInProcess = 10158

// codeWrongLastID refuses a message that expects another before it.
const codeWrongLastID = 10070

var (
	// ErrUnknownSwitch means that the bus has no queue of that name.
	ErrUnknownSwitch = errors.New("no such switch on this bus")
	// ErrFull means that a message was refused for want of room. Nothing
	// was stored or dropped, and it may be published again. It then needs a new
	// ID, since a cluster of NATS 2.10 or 2.11 remembers that of a refused message.
	ErrFull = errors.New("the queue is full")
)

// errUnconfirmed is a cluster's answer to the retry of a message that it has
// taken in and not stored. It may yet store it, or may have refused it.
var errUnconfirmed = errors.New("the bus knows the message's id, but has not stored it")

// Message is one message of a switch's queue.
type Message struct {
	ID      string // the publisher's Nats-Msg-Id
	Session string // the proxy session that waits for replies, if any
	Data    []byte

	// Set by the queue.
	Seq  uint64
	Time time.Time

	original *Result // of the message that this one is a retry of
}

// Publish appends m to a switch's queue and returns its sequence number once
// it is stored. It retries through outages until ctx ends; m's ID, which is
// made up if empty, keeps a retry from being stored twice.
func (c *Conn) Publish(ctx context.Context, name string, m Message) (uint64, error) {
	if err := CheckName(name); err != nil {
		return 0, err
	}
	msg := nats.NewMsg(modsSubject + name)
	msg.Data = m.Data
	if m.ID == "" {
		m.ID = rand.Text()
	}
	msg.Header.Set(jetstream.MsgIDHeader, m.ID)
	if m.Session != "" {
		msg.Header.Set(sessionHeader, m.Session)
	}
	// A request that dies with its server is never answered, so the first
	// retry comes soon.
	for patience := time.Second; ; patience = min(2*patience, requestTimeout) {
		attempt, cancel := context.WithTimeout(ctx, patience)
		seq, err := c.store(attempt, msg)
		if errors.Is(err, errUnconfirmed) {
			seq, err = c.settle(attempt, msg)
		}
		cancel()
		if err == nil {
			return seq, nil
		}
		if final := c.refusal(ctx, name, err); final != nil {
			return 0, fmt.Errorf("switch %s: %w", name, final)
		}
		if !pause(ctx) {
			return 0, fmt.Errorf("switch %s: the bus has not confirmed the message: %w", name, err)
		}
	}
}

// settle finds out what became of a message whose id the cluster knows, and whose answer was missed.
// It sends after it one that the stream must refuse, which the cluster decides in the same order.
// If the first is still unconfirmed then, it was refused too, and will never be stored.
func (c *Conn) settle(ctx context.Context, msg *nats.Msg) (uint64, error) {
	_, err := c.store(ctx, nats.NewMsg(msg.Subject), jetstream.WithExpectLastMsgID(rand.Text()))
	if !hasCode(err, codeWrongLastID) {
		return 0, errUnconfirmed
	}
	seq, err := c.store(ctx, msg)
	if errors.Is(err, errUnconfirmed) {
		return 0, ErrFull
	}
	return seq, err
}

// refusal explains a failed publish, or returns nil if another try may work.
func (c *Conn) refusal(ctx context.Context, name string, err error) error {
	api, fromServer := errors.AsType[*jetstream.APIError](err)
	switch {
	case hasCode(err, codeStoreFailed), hasCode(err, codeAccountFull), hasCode(err, codeNoServerSpace), hasCode(err, codeNoStorageSpace):
		return fmt.Errorf("%w (%s)", ErrFull, api.Description)
	case errors.Is(err, ErrFull):
		return err
	case errors.Is(err, nats.ErrMaxPayload):
		return fmt.Errorf("the message exceeds the bus's limit of %d bytes: split it", c.nc.MaxPayload())
	case errors.Is(err, jetstream.ErrNoStreamResponse):
		// A queue that is electing a leader is silent too.
		if _, err := c.stream(ctx, queueStream+name); errors.Is(err, jetstream.ErrStreamNotFound) {
			return ErrUnknownSwitch
		}
	case errors.Is(err, nats.ErrConnectionClosed), fromServer && api.Code == 400:
		return err
	}
	return c.denied(modsSubject + name)
}

// store makes one attempt to store msg in the stream that takes its subject.
func (c *Conn) store(ctx context.Context, msg *nats.Msg, opts ...jetstream.PublishOpt) (uint64, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	ack, err := c.js.PublishMsg(ctx, msg, append(opts, jetstream.WithRetryAttempts(0))...)
	if hasCode(err, codeDuplicateInProcess) || (err == nil && ack.Sequence == 0) {
		return 0, errUnconfirmed
	}
	if err != nil {
		return 0, err
	}
	return ack.Sequence, nil
}

func newMessage(seq uint64, at time.Time, header nats.Header, data []byte) Message {
	return Message{ID: header.Get(jetstream.MsgIDHeader), Session: header.Get(sessionHeader), Data: data, Seq: seq, Time: at}
}
