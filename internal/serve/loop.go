package serve

import (
	"context"
	"math"
	"slices"
	"time"

	"tailor/internal/dispatch"
	"tailor/internal/recovery"
)

const (
	// auditEvery is the least time between two comparisons of the table with the switch.
	auditEvery = 5 * time.Second
	// auditShare keeps audits of a slow switch to one part in so many of its time.
	auditShare = 20
)

// loop applies messages until something fails or the drain is complete.
func (w *worker) loop(ctx, working context.Context, in *inbox) error {
	device := w.dispatcher.Device()
	timer := time.NewTimer(0)
	defer timer.Stop()
	w.nextAudit = time.Now().Add(auditEvery)
	for draining, last := working.Done(), uint64(math.MaxUint64); w.position < last; {
		err := w.doDue(ctx, in, timer)
		if err != nil {
			return err
		}
		removals := w.dispatcher.Removals()
		if w.dispatcher.Reloading() {
			removals = nil
		}
		select {
		case d := <-in.deliveries:
			err = w.take(ctx, in.release(d))
		case early := <-w.relay.Early():
			err = w.applyEarly(ctx, early)
		case <-timer.C:
		case reply := <-w.dumps:
			err = w.answerDump(ctx, reply)
		case done := <-w.releases:
			err = w.release(ctx, done)
		case <-removals:
			err = w.forgetRemoved(ctx)
		case <-draining:
			draining = nil
			last, err = w.drainPoint(ctx)
		case <-device.Done():
			err = device.Err()
		case <-in.failed:
			err = in.err
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// drainPoint returns the last message to finish before stopping. A switch that
// only changes owner leaves its queue to the next.
func (w *worker) drainPoint(ctx context.Context) (uint64, error) {
	if !w.server.stopping() {
		return 0, nil
	}
	return w.log.Last(ctx)
}

// doDue does what is due, and sets the timer for what is not yet.
func (w *worker) doDue(ctx context.Context, in *inbox, timer *time.Timer) (err error) {
	now, position := time.Now(), w.position
	// A reload's next message may be stored and still on its way here.
	moreIsQueued := w.dispatcher.Reloading() && w.open[len(w.open)-1].Seq < w.progress.queued.Load()
	if len(in.deliveries) == 0 && !moreIsQueued && w.windowDue(now) {
		err = w.flush(ctx)
	}
	expiry, expires := w.dispatcher.NextExpiry()
	if err == nil && expires && !now.Before(expiry) && !w.dispatcher.Reloading() {
		err = w.expire(ctx)
	}
	if err == nil && w.dispatcher.Pending() == 0 && !now.Before(w.nextAudit) {
		err = w.audit(ctx)
	}
	if err == nil && w.checkpointDue() && !w.dispatcher.Reloading() {
		err = w.checkpoint(ctx)
	}
	if w.position != position {
		timer.Reset(0) // the drain may be complete
	} else {
		timer.Reset(time.Until(w.nextDuty()))
	}
	return err
}

// nextDuty returns when the worker must wake. Until then an idle one needs no workspace.
func (w *worker) nextDuty() time.Time {
	if at, waiting := w.dispatcher.Due(); waiting {
		return at
	}
	w.dispatcher.Rest()
	if at, expires := w.dispatcher.NextExpiry(); expires && at.Before(w.nextAudit) {
		return at
	}
	return w.nextAudit
}

// windowDue reports whether the window should be flushed, given an empty inbox. A
// publisher packs its own messages, so the last in the queue need not wait for
// more, as a controller's burst does.
func (w *worker) windowDue(now time.Time) bool {
	at, waiting := w.dispatcher.Due()
	if !waiting || !now.Before(at) {
		return waiting
	}
	if w.dispatcher.Reloading() {
		return false
	}
	newest := w.open[len(w.open)-1]
	return newest.Session == "" && newest.Seq >= w.progress.queued.Load()
}

// maintain runs a task of the dispatcher that changes the table without a message.
func (w *worker) maintain(ctx context.Context, task func(context.Context, time.Time) (*dispatch.Batch, error)) (*dispatch.Batch, error) {
	if err := w.flush(ctx); err != nil {
		return nil, err
	}
	b, err := task(ctx, time.Now())
	if err != nil {
		return nil, err
	}
	w.metrics.countWork(b.Work)
	w.noteTable(w.dispatcher.Table())
	return b, nil
}

func (w *worker) expire(ctx context.Context) error {
	_, err := w.maintain(ctx, w.dispatcher.Expire)
	return err
}

func (w *worker) forgetRemoved(ctx context.Context) error {
	b, err := w.maintain(ctx, w.dispatcher.ForgetRemoved)
	if err == nil {
		w.checkpoints.backlog += recovery.RuleBytes * len(b.Changes)
	}
	return err
}

func (w *worker) audit(ctx context.Context) error {
	start := time.Now()
	b, err := w.maintain(ctx, w.dispatcher.Audit)
	if err != nil {
		return err
	}
	// Whole seconds let the audits of many switches share their wake-ups.
	w.nextAudit = time.Now().Add(max(auditEvery, auditShare*time.Since(start))).Round(time.Second)
	w.checkpoints.backlog += recovery.RuleBytes * len(b.Changes)
	if b.Unrecorded {
		w.checkpoints.force()
	}
	w.abandonEarly()
	w.noteState()
	return nil
}

func (w *worker) answerDump(ctx context.Context, reply chan<- *recovery.Checkpoint) error {
	defer close(reply)
	if err := w.flush(ctx); err != nil {
		return err
	}
	reply <- &recovery.Checkpoint{Position: w.position, Rules: slices.Collect(w.dispatcher.Table().All())}
	return nil
}
