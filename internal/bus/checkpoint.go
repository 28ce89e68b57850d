package bus

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// A checkpoint is a chain of messages. Its head holds the first bytes and is
// written last, on condition that the head before it is the one that we saw.
// So a crash leaves the old checkpoint whole, and a former owner cannot put
// an old table over a new one.
const nextPartHeader = "Tailor-Next-Part"

func (l *Log) subject(kind string) string { return checkpointSubject + l.name + "." + kind }

// Checkpoint returns the switch's latest checkpoint, or nil if it has none.
func (l *Log) Checkpoint(ctx context.Context) ([]byte, error) {
	m, err := l.store.checkpoints.GetLastMsgForSubject(ctx, l.subject("head"))
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read the checkpoint: %w", err)
	}
	l.head = m.Sequence
	data := m.Data
	for m.Header.Get(nextPartHeader) != "" {
		next, err := strconv.ParseUint(m.Header.Get(nextPartHeader), 10, 64)
		if err == nil {
			m, err = l.store.checkpoints.GetMsg(ctx, next)
		}
		if err != nil {
			return nil, fmt.Errorf("read part of the checkpoint: %w", err)
		}
		data = append(data, m.Data...)
	}
	return data, nil
}

// Checkpoint is [Log.Checkpoint] for a switch that this process need not own.
func (s *Store) Checkpoint(ctx context.Context, name string) ([]byte, error) {
	return (&Log{store: s, name: name}).Checkpoint(ctx)
}

// SaveCheckpoint replaces the checkpoint that Checkpoint returned or that was
// saved since. It returns ErrFenced if there is another by now.
func (l *Log) SaveCheckpoint(ctx context.Context, data []byte) error {
	size := l.store.MaxData()
	var oldest, next uint64
	for at := (len(data) - 1) / size * size; at >= 0; at -= size {
		msg := nats.NewMsg(l.subject("part"))
		msg.Data = data[at:min(at+size, len(data))]
		if next != 0 {
			msg.Header.Set(nextPartHeader, strconv.FormatUint(next, 10))
		}
		var opts []jetstream.PublishOpt
		if at == 0 {
			msg.Subject = l.subject("head")
			opts = append(opts, jetstream.WithExpectLastSequencePerSubject(l.head))
		}
		var err error
		next, err = l.store.store(ctx, msg, opts...)
		if hasCode(err, jetstream.JSErrCodeStreamWrongLastSequence) {
			return ErrFenced
		}
		if err != nil {
			return fmt.Errorf("save the checkpoint: %w", err)
		}
		if oldest == 0 {
			oldest = next
		}
	}
	first := l.head == 0
	l.head = next
	if first {
		return nil
	}
	err := l.store.checkpoints.Purge(ctx, jetstream.WithPurgeSubject(l.subject("*")), jetstream.WithPurgeSequence(oldest))
	if err != nil {
		return fmt.Errorf("remove the old checkpoint: %w", err)
	}
	return nil
}
