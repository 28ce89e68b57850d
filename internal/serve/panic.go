package serve

import (
	"context"
	"fmt"
	"runtime/debug"

	"tailor/flow"
	"tailor/internal/bus"
)

// A panic is a fault of tailor's, and stops only the worker that meets it. The next worker
// sends the controller's mods one by one, at its own priorities. If that panics too, the message
// is rejected. Either way the message gets its result, and so does not wait for the next restart.

const codePanic = "internal"

// panics is what an owner remembers of them. It belongs to the workers.
type panics struct {
	cause string // of the first, or empty
	// culprit is the message that has made even a cautious worker panic, or 0.
	culprit uint64
}

func (p *panics) cautious() bool { return p.cause != "" }

func (p *panics) warning() string {
	return "tailor has met a fault of its own, and passes this switch's mods through unchanged until it restarts: " + p.cause
}

// contain, when deferred, turns a panic into the worker's error.
func (w *worker) contain(err *error) {
	cause := recover()
	if cause == nil {
		return
	}
	*err = fmt.Errorf("panic: %v", cause)
	w.owner.log.Error().Err(*err).Str("stack", string(debug.Stack())).Msg("please report this fault")
	w.metrics.panics.Inc()
	if !w.panics.cautious() {
		w.panics.cause = (*err).Error()
	} else if len(w.open) > 0 {
		w.panics.culprit = w.open[0].Seq
	}
	w.recalled = nil
	w.update(func(s *bus.Status) { s.Warning = w.panics.warning() })
}

// rejectCulprit gives the next message its result, if that is the one which cannot be applied.
func (w *worker) rejectCulprit(ctx context.Context) error {
	if w.panics.culprit != w.position+1 {
		return nil
	}
	var m *message
	if err := w.read(ctx, w.position, w.position+1, func(raw bus.Message) { m = decode(raw) }); err != nil {
		return err
	}
	for m.dead = true; !m.complete(); {
		m.record(&flow.Error{Code: codePanic, Message: "tailor cannot apply this message: " + w.panics.cause})
	}
	return w.finish(ctx, m)
}
