package serve

import (
	"fmt"
	"runtime/debug"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/openflow/event"
)

// A panic is a fault of tailor's, and stops only the worker that meets it. The next worker
// sends the controller's mods one by one, at its own priorities. If that panics too, that one mod
// is rejected. Either way the message gets its result, and so does not wait for the next restart.

const codePanic = "internal"

// panics is what an owner remembers of them. It belongs to the workers.
type panics struct {
	cause string // of the first, or empty
	// culprits has the places of the events that have made even a cautious worker panic, by their messages.
	culprits map[uint64][]int
	// inRecovery says that a cautious worker has panicked while it recovered. The next
	// takes no event to have been in flight, and so meets them one by one.
	inRecovery bool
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
	switch p := &w.panics; {
	case !p.cautious():
		p.cause, p.culprits = (*err).Error(), map[uint64][]int{}
	case w.relay == nil:
		p.inRecovery = true
	case len(w.open) > 0 && w.open[0].result != nil && !w.open[0].complete():
		m := w.open[0]
		p.culprits[m.Seq] = append(p.culprits[m.Seq], m.recorded)
	}
	w.recalled = nil
	w.update(func(s *bus.Status) { s.Warning = w.panics.warning() })
}

// disarm puts a refusal in the place of each of m's events that is a culprit.
func (p *panics) disarm(m *message) *message {
	for _, i := range p.culprits[m.Seq] {
		refusal := &flow.Error{Code: codePanic, Message: "tailor cannot apply this: " + p.cause}
		m.events[i] = event.Event{Kind: event.Message, Line: m.events[i].Line, Refusal: refusal}
	}
	return m
}
