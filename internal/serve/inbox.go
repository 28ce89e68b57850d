package serve

import (
	"context"

	"golang.org/x/sync/semaphore"

	"tailor/internal/bus"
)

// How far the reader may run ahead of the switch.
const (
	inboxMessages = 1024
	inboxBytes    = 1 << 20
)

// An inbox holds the messages that have been read from the queue and decoded. What gathers
// in it while the switch is busy is the next batch.
type inbox struct {
	deliveries chan *message
	room       *semaphore.Weighted
	stop       context.CancelFunc
	failed     chan struct{}
	err        error // set before failed is closed
}

func (w *worker) openInbox(ctx context.Context, from uint64) *inbox {
	in := &inbox{deliveries: make(chan *message, inboxMessages), room: semaphore.NewWeighted(inboxBytes), failed: make(chan struct{})}
	ctx, in.stop = context.WithCancel(ctx)
	go func() {
		defer close(in.failed)
		for d, err := range w.log.Messages(ctx, from) {
			in.err = err
			if err == nil {
				w.progress.queued.Store(d.Seq + d.Behind)
				in.err = in.put(ctx, &d.Message)
			}
			if in.err != nil {
				return
			}
		}
	}()
	return in
}

func (in *inbox) put(ctx context.Context, m *bus.Message) error {
	if err := in.room.Acquire(ctx, roomFor(m)); err != nil {
		return err
	}
	in.deliveries <- decodeOnLoan(*m) // room for a message includes its place here
	return nil
}

// release frees the room of a message that was taken from deliveries.
func (in *inbox) release(m *message) *message {
	in.room.Release(roomFor(&m.Message))
	return m
}

func roomFor(m *bus.Message) int64 {
	return int64(min(max(len(m.Data), inboxBytes/inboxMessages), inboxBytes))
}

func (in *inbox) close() {
	in.stop()
	<-in.failed
}
