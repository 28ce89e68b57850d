package serve

import (
	"context"
	"math"
	"slices"
	"time"

	"tailor/internal/recovery"
)

// loop applies messages until something fails or the drain is complete.
func (w *worker) loop(ctx, working context.Context, in *inbox) error {
	device := w.front.Device()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for draining, last := working.Done(), uint64(math.MaxUint64); ; {
		err := w.doDue(ctx, len(in.deliveries) > 0)
		if err != nil || w.position >= last {
			return err
		}
		timer.Reset(time.Until(w.due()))
		// A table is shown only as it is between two messages, and a release does not cut a reload short.
		dumps, reads, handovers := w.dumps, w.reads, w.handovers
		if len(w.open) > 0 && w.open[0].recorded > 0 {
			dumps, reads = nil, nil
		}
		if w.front.Reloading() {
			handovers = nil
		}
		select {
		case d := <-in.deliveries:
			err = w.take(ctx, in.release(d))
		case early := <-w.relay.Early():
			err = w.applyEarly(ctx, early)
		case <-timer.C:
		case <-w.front.Woken():
		case reply := <-dumps:
			reply <- &recovery.Checkpoint{Position: w.position, Rules: slices.Collect(w.front.Switch().Table().All())}
		case r := <-reads:
			err = w.answer(ctx, r)
		case r := <-handovers:
			err = w.answer(ctx, r)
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
}

// drainPoint returns the last message to finish before stopping. A switch that
// only changes owner leaves its queue to the next.
func (w *worker) drainPoint(ctx context.Context) (uint64, error) {
	if !w.server.stopping() {
		return 0, nil
	}
	return w.log.Last(ctx)
}

// doDue does what is due. more says that messages are waiting.
func (w *worker) doDue(ctx context.Context, more bool) error {
	// A publisher packs its own messages, so the last in the queue need not wait for more, as a controller's burst does.
	isLast := !more && len(w.open) > 0 && w.open[len(w.open)-1].Session == "" && w.taken >= w.progress.queued.Load()
	if isLast || w.checkpointDue() {
		if err := w.front.Settle(ctx); err != nil {
			return err
		}
	}
	if err := w.front.Tick(ctx, more); err != nil {
		return err
	}
	if err := w.tickObserver(ctx, more); err != nil {
		return err
	}
	w.abandonEarly()
	for _, m := range w.spent { // the front end is through with their events
		m.recycle()
	}
	w.spent = slices.Delete(w.spent, 0, len(w.spent))
	if w.checkpointDue() && w.front.Idle() {
		return w.submit(ctx, &entry{checkpoint: w.snapshot()})
	}
	return nil
}
