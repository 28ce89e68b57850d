package serve

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tailor/internal/bus"
	"tailor/internal/recovery"
	"tailor/internal/wait"
)

// uncommitted bounds how many messages a switch may run ahead of their results.
const uncommitted = 256

// An entry is one thing to store: a message's result, or a checkpoint.
type entry struct {
	result     *bus.Result
	queued     time.Time    // when the result's message was stored
	dead       *bus.Message // the message, if it was rejected whole
	checkpoint *recovery.Checkpoint
	stored     chan struct{} // if not nil, is closed once the checkpoint is
}

// A committer stores results and checkpoints in order, so that the switch
// need not wait for the disk. A checkpoint follows the results that it covers.
type committer struct {
	*owner
	log     *bus.Log
	entries chan *entry
}

// run stores entries until their channel is closed.
func (c *committer) run(ctx context.Context) error {
	var waiting []*entry
	for e := range c.entries {
		if e.dead != nil {
			// The result says the same, so a dead letter is not worth a stall.
			c.warn(c.log.Bury(ctx, *e.dead, e.result.Errors[0]))
		}
		if e.result != nil {
			waiting = append(waiting, e)
		}
		if e.checkpoint == nil && len(c.entries) > 0 && len(waiting) < uncommitted {
			continue
		}
		if err := c.commit(ctx, waiting); err != nil {
			return err
		}
		clear(waiting)
		waiting = waiting[:0]
		if e.checkpoint != nil {
			if err := c.checkpoint(ctx, e.checkpoint); err != nil {
				return err
			}
		}
		if e.stored != nil {
			close(e.stored)
		}
	}
	return nil
}

func (c *committer) commit(ctx context.Context, entries []*entry) error {
	if len(entries) == 0 {
		return nil
	}
	if !c.server.member.Held() {
		return errLapsed
	}
	results := make([]*bus.Result, len(entries))
	for i, e := range entries {
		results[i] = e.result
	}
	defer c.storeFault.note(nil)
	if err := c.log.Commit(ctx, results, c.stalled); err != nil {
		return err
	}
	c.progress.committed.Store(results[len(results)-1].Seq)
	for _, e := range entries {
		c.metrics.latency.Observe(max(0, time.Since(e.queued).Seconds()))
	}
	return nil
}

// checkpoint saves s and frees the queue behind it. It insists, since a queue
// that is never freed fills up, and then no message comes to cause another try.
func (c *committer) checkpoint(ctx context.Context, s *recovery.Checkpoint) error {
	defer c.storeFault.note(nil)
	data := s.Encode()
	for saved := false; ; {
		var err error
		if !saved {
			err = c.log.SaveCheckpoint(ctx, data)
		}
		saved = err == nil
		if saved {
			err = c.log.Trim(ctx, s.Position)
		}
		if err == nil {
			c.metrics.checkpoints.Inc()
			return nil
		}
		if errors.Is(err, bus.ErrFenced) || !wait.For(ctx, retryPause) {
			return fmt.Errorf("checkpoint at message %d: %w", s.Position, err)
		}
		c.stalled(err)
	}
}

// stalled reports a failure of the bus that will be tried again.
func (c *committer) stalled(err error) {
	c.storeFault.note(err)
	c.warn(err)
}
