package trace

import (
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// A trace is a sequence of events.
type (
	Event = event.Event
	Kind  = event.Kind
)

// The kinds of event.
const (
	Mod     = event.Mod
	Barrier = event.Barrier
	Message = event.Message
)

// WireEvent returns the event for one message of the connection that decoder reads.
func WireEvent(decoder *ofp.Decoder, m ofp.Message) Event { return event.FromWire(decoder, m) }
