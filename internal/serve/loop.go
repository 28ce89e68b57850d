package serve

import (
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
)

// loop applies messages until something fails or the drain is complete.
func (t *term) loop(ctx, working context.Context, in *inbox) error {
	var lost, removals <-chan struct{}
	if t.sw != nil {
		lost, removals = t.sw.Done(), t.sw.Removals()
	}
	timer := time.NewTimer(0)
	defer timer.Stop()
	for draining, last := working.Done(), uint64(math.MaxUint64); t.position < last; {
		err := t.tidy(ctx, in, timer)
		if err != nil {
			return err
		}
		select {
		case d := <-in.deliveries:
			err = t.push(ctx, decodeOnLoan(in.release(d)))
		case <-timer.C:
		case reply := <-t.dumps:
			err = t.answerDump(ctx, reply)
		case <-removals:
			err = t.forgetRemoved(ctx)
		case <-draining:
			draining = nil
			last, err = t.drainPoint(ctx)
		case <-lost:
			err = t.sw.Err()
		case <-in.failed:
			err = in.err
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
	if t.debt == 0 {
		return nil
	}
	return t.checkpoint(ctx)
}

// drainPoint returns the last message to finish before stopping. A switch that
// only changes owner leaves its queue to the next.
func (t *term) drainPoint(ctx context.Context) (uint64, error) {
	if !t.server.stopping() {
		return 0, nil
	}
	return t.log.Last(ctx)
}

// tidy does what is due, and sets the timer for what is not yet.
func (t *term) tidy(ctx context.Context, in *inbox, timer *time.Timer) error {
	now, position := time.Now(), t.position
	if len(in.deliveries) == 0 && t.due(now) {
		if err := t.pipe.Flush(ctx, now); err != nil {
			return err
		}
	}
	if at, ok := t.pipe.NextExpiry(); ok && !now.Before(at) {
		if err := t.expire(ctx); err != nil {
			return err
		}
	}
	if t.debt > t.debtLimit() {
		if err := t.checkpoint(ctx); err != nil {
			return err
		}
	}
	wake, ok := t.pipe.Due()
	if !ok {
		t.giveBack()
		wake, ok = t.pipe.NextExpiry()
	}
	if t.position != position {
		wake, ok = now, true // the drain may be complete
	}
	if timer.Stop(); ok {
		timer.Reset(time.Until(wake))
	}
	return nil
}

// due reports whether the window should be flushed, given an empty inbox. A
// publisher packs its own messages, so the last in the queue need not wait for
// more, as a controller's burst does.
func (t *term) due(now time.Time) bool {
	at, ok := t.pipe.Due()
	if !ok || !now.Before(at) {
		return ok
	}
	newest := t.open[len(t.open)-1]
	return newest.Session == "" && newest.Seq >= t.progress.queued.Load()
}

// workspaces are shared by all switches, since few are at work at a time.
var workspaces = sync.Pool{New: func() any { return new(pipeline.Workspace) }}

func (t *term) borrow() {
	if t.borrowed == nil {
		t.borrowed = workspaces.Get().(*pipeline.Workspace)
		t.pipe.Swap(t.borrowed)
	}
}

func (t *term) giveBack() {
	if t.borrowed != nil {
		t.pipe.Swap(t.borrowed)
		workspaces.Put(t.borrowed)
		t.borrowed = nil
	}
}

func (t *term) expire(ctx context.Context) error {
	now := time.Now()
	if err := t.pipe.Flush(ctx, now); err != nil {
		return err
	}
	expired, err := t.pipe.Expire(ctx, now)
	t.standIn.report(ofp.RemovedHardTimeout, expired...)
	t.noteTable(t.pipe.Table())
	return err
}

func (t *term) answerDump(ctx context.Context, reply chan<- *snapshot) error {
	defer close(reply)
	if err := t.pipe.Flush(ctx, time.Now()); err != nil {
		return err
	}
	reply <- &snapshot{position: t.position, rules: slices.Collect(t.pipe.Table().All())}
	return nil
}
