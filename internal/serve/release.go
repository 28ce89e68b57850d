package serve

import (
	"context"
	"errors"

	"tailor/internal/bus"
)

// This file hands a switch back to its controller, and takes it up again.

var (
	errNotReleased = errors.New("it is not released")
	// errReleaseUndone ends a worker, so that the next starts with the switch's settings.
	errReleaseUndone = errors.New("the release is undone")
)

// release has the worker hand the switch back, or undo that.
func (o *owner) release(undo bool) error {
	do := (*worker).release
	if undo {
		do = (*worker).undoRelease
	}
	err := o.ask(o.handovers, func(ctx context.Context, w *worker) error { return do(w, ctx) })
	if errors.Is(err, errReleaseUndone) {
		return nil
	}
	return err
}

func (w *worker) release(ctx context.Context) error {
	if err := w.front.Release(ctx); err != nil {
		return err
	}
	w.released = true
	w.noteState()
	return w.checkpointNow(ctx)
}

// undoRelease stores a checkpoint from which the next worker adopts whatever the switch holds.
func (w *worker) undoRelease(ctx context.Context) error {
	if !w.released {
		return errNotReleased
	}
	if err := w.front.Settle(ctx); err != nil {
		return err
	}
	c := w.snapshot()
	c.Released, c.Adopts = false, true
	if err := w.store(ctx, c); err != nil {
		return err
	}
	w.update(func(s *bus.Status) { s.Released, s.Connection = false, bus.Connecting })
	return errReleaseUndone
}
