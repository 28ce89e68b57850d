package serve

import (
	"context"
	"errors"
	"time"

	"tailor/internal/bus"
	"tailor/internal/frontend"
)

// A request is work for a worker, from outside the queue. Its error ends that worker too, unless it is a refusal.
type request struct {
	do   func(context.Context, *worker) error
	done chan error
}

// ask has the worker of a connected switch do something, once that takes from the given channel.
func (o *owner) ask(requests chan<- request, do func(context.Context, *worker) error) error {
	r := request{do, make(chan error, 1)}
	for start := time.Now(); time.Since(start) < dumpPatience && o.status().Connection == bus.Connected; {
		select {
		case requests <- r:
			return <-r.done
		case <-time.After(retryPause / 10):
		}
	}
	return errors.New("the switch is busy or not connected: try again")
}

func (w *worker) answer(ctx context.Context, r request) (err error) {
	err = errors.New("tailor has met a fault of its own")
	defer func() {
		r.done <- err
		if errors.Is(err, frontend.ErrFull) || errors.Is(err, errNotReleased) {
			err = nil
		}
	}()
	return r.do(ctx, w)
}
