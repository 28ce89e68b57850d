// Package event has what a controller says to a switch, whether it comes from a connection, the bus or a file.
package event

import (
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// A Kind says what an event is.
type Kind uint8

// Every kind but Mod is a fence: no mod may cross it.
const (
	Mod     Kind = iota // a flow-mod
	Barrier             // a barrier request
	Message             // any other message to the switch
)

// An Event is one thing that a controller said to a switch.
type Event struct {
	Kind Kind
	// Mod is set for Kind Mod.
	Mod flow.Mod
	// Raw is the OpenFlow message of a Barrier or Message, if there was one.
	Raw []byte
	// Refusal is set on a Message that stands for a malformed flow-mod in a
	// recorded session. It counts as a mod, which every switch rejects.
	Refusal *flow.Error
	// Line is where the event stands in its source, counted from 1: a line of
	// text, or the number of a message or packet.
	Line int
	// Time is when it was said, or zero if the source does not tell.
	Time time.Time
	// Switch tells the switches of one source apart. It is empty if there is only one.
	Switch string
}

// FromWire returns the event for one message of the connection that decoder reads.
func FromWire(decoder *ofp.Decoder, m ofp.Message) Event {
	switch m.Type() {
	case ofp.TypeBarrierRequest:
		return Event{Kind: Barrier, Raw: m}
	case ofp.TypeFlowMod:
		if mod, err := decoder.FlowMod(m); err == nil {
			return Event{Kind: Mod, Mod: mod, Raw: m}
		}
	}
	decoder.Observe(m)
	return Event{Kind: Message, Raw: m}
}
