package serve

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/proxy/relay"
	"tailor/internal/trace"
)

// codeParse is the error code of a message that cannot be read.
const codeParse = "parse"

// A message is one message of the queue on its way to a result.
type message struct {
	bus.Message
	events   []trace.Event
	recorded int            // how many of the events have their outcome
	result   *bus.Result    // nil if the events are not from the queue
	outcomes []*flow.Error  // in the place of a result
	dead     bool           // it does not parse, and has no events
	loan     *[]trace.Event // where events goes back to, if anywhere

	session *relay.Session // that awaits its answers, if any
}

// decode reads a message. It must give the same events whenever it is called,
// since results name the rejected ones by their index.
func decode(raw bus.Message) *message { return decodeInto(nil, raw) }

// spareEvents holds empty slices. A message's events are larger than its text,
// and would be most of what the collector has to free.
var spareEvents = sync.Pool{New: func() any { return new([]trace.Event) }}

// decodeOnLoan is decode for a message whose events nobody reads once it is retired.
func decodeOnLoan(raw bus.Message) *message {
	loan := spareEvents.Get().(*[]trace.Event)
	m := decodeInto(*loan, raw)
	m.loan = loan
	return m
}

// recycle ends the loan of m's events, if there is one.
func (m *message) recycle() {
	if m.loan != nil {
		clear(m.events)
		*m.loan = m.events[:0]
		spareEvents.Put(m.loan)
		m.events, m.loan = nil, nil
	}
}

func decodeInto(spare []trace.Event, raw bus.Message) (m *message) {
	m = &message{Message: raw, result: bus.NewResult(raw)}
	defer func() {
		if cause := recover(); cause != nil {
			m.dead, m.events = true, nil
			m.result.Reject(0, bus.Error{Code: codePanic, Message: fmt.Sprint("tailor cannot read this message: panic: ", cause)})
		}
	}()
	var err error
	const smallMod = 64 // bytes, as text or on the wire
	spare = slices.Grow(spare, min(len(raw.Data)/smallMod+2, 4096))
	if raw.Session != "" {
		m.events, err = trace.AppendProxied(spare, raw.Session, raw.Data)
	} else {
		m.events, err = trace.ParseMessage(spare, raw.Data)
	}
	if bad, ok := errors.AsType[*trace.MessageError](err); ok {
		m.dead = true
		m.result.Reject(0, bus.Error{Line: bad.Line, Code: codeParse, Message: bad.Err.Error()})
	}
	return m
}

// complete reports whether every event has its outcome.
func (m *message) complete() bool { return m.recorded == len(m.events) }

// record gives the next event its outcome.
func (m *message) record(err *flow.Error) {
	switch e := &m.events[m.recorded]; {
	case m.result == nil:
		m.outcomes = append(m.outcomes, err)
	case err != nil:
		m.result.Reject(m.recorded, bus.Error{Line: e.Line, Code: err.Code, Message: err.Message})
	case e.Kind == trace.Mod:
		m.result.Applied++
	}
	m.recorded++
}
