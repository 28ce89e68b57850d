package relay

import (
	"fmt"

	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// AppendEvents appends one event for each OpenFlow message in what a session has
// published. Each has its message as Raw and the session as Switch.
//
// A flow-mod that does not decode is a trace.Message. So it reaches the switch
// as it is, and gets the switch's own error without harm to its neighbours.
func AppendEvents(events []trace.Event, session string, data []byte) ([]trace.Event, error) {
	var decoder ofp.Decoder
	for n := 1; len(data) > 0; n++ {
		m, rest, err := ofp.Cut(data)
		if err != nil {
			return nil, &trace.MessageError{Line: n, Err: fmt.Errorf("a session must publish whole OpenFlow messages: %w", err)}
		}
		e := event(&decoder, m)
		e.Line, e.Switch = n, session
		events, data = append(events, e), rest
	}
	return events, nil
}

func event(decoder *ofp.Decoder, m ofp.Message) trace.Event {
	switch m.Type() {
	case ofp.TypeBarrierRequest:
		return trace.Event{Kind: trace.Barrier, Raw: m}
	case ofp.TypeFlowMod:
		if mod, err := decoder.FlowMod(m); err == nil {
			return trace.Event{Kind: trace.Mod, Mod: mod, Raw: m}
		}
	}
	decoder.Observe(m)
	return trace.Event{Kind: trace.Message, Raw: m}
}
