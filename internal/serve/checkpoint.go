package serve

import (
	"context"
	"math"
	"math/rand/v2"

	"tailor/internal/recovery"
	"tailor/internal/trace"
)

// The backlog is the work that a restart would have beyond reading the
// checkpoint, counted in bytes of flow text. A checkpoint is due when the backlog
// is twice its own cost, so restart time and disk use follow the table's size,
// and checkpoints take a bounded share of the time.
const (
	messageBytes = 512 // a message's headers and result
	// leastBacklog keeps a small switch's queue within the smallest buffer that
	// NATS has, 256 KiB; the next is four times that.
	leastBacklog = 192 << 10
)

// A schedule says when a switch needs a checkpoint.
type schedule struct {
	backlog int
	early   float64 // a share of the limit, so that switches under one load do not all save at once
}

func newSchedule() schedule { return schedule{early: rand.Float64() / 3} }

// force makes a checkpoint due, for a change that no message records.
func (s *schedule) force() { s.backlog = math.MaxInt / 2 }

func (s *schedule) forced() bool { return s.backlog >= math.MaxInt/2 }

// weight returns what a message adds to the backlog of a table of the given size.
func (m *message) weight(rules int) int {
	w := messageBytes + len(m.Data) + len(m.ID) + recovery.RuleBytes*len(m.result.Errors)
	for i := range m.events {
		if e := &m.events[i]; e.Kind == trace.Mod && e.Mod.Wildcard() {
			w += rules / 8 // it looks at every rule
		}
	}
	return w
}

// checkpointDue also keeps most of the queue free for messages that still wait.
func (w *worker) checkpointDue() bool {
	limit := min(max(leastBacklog, 2*w.front.CheckpointSize()), w.server.config.QueueMB<<20/4)
	return w.checkpoints.backlog > limit-int(w.checkpoints.early*float64(limit))
}

// checkpointNow returns only when the checkpoint is stored. No event may be waiting.
func (w *worker) checkpointNow(ctx context.Context) error { return w.store(ctx, w.snapshot()) }

func (w *worker) snapshot() *recovery.Checkpoint {
	c := w.front.Checkpoint(w.position, w.isAlive)
	c.Generation = w.relay.Generation()
	w.checkpoints.backlog = 0
	return c
}

func (w *worker) isAlive(session string) bool { return w.relay.Session(session) != nil }

func (w *worker) store(ctx context.Context, c *recovery.Checkpoint) error {
	e := &entry{checkpoint: c, stored: make(chan struct{})}
	if err := w.submit(ctx, e); err != nil {
		return err
	}
	select {
	case <-e.stored:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// storeLedger stores a ledger that stands after the last result.
func (w *worker) storeLedger(ctx context.Context, l *recovery.Ledger) error {
	return w.store(ctx, l.Checkpoint(w.position))
}
