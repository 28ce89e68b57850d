package trace

import (
	"fmt"

	"tailor/internal/openflow/ofp"
)

// AppendProxied appends one event for each OpenFlow message in what a session has
// published. Each has its message as Raw and the session as Switch.
//
// A flow-mod that does not decode is a Message. So it reaches the switch
// as it is, and gets the switch's own error without harm to its neighbours.
func AppendProxied(events []Event, session string, data []byte) ([]Event, error) {
	var decoder ofp.Decoder
	for n := 1; len(data) > 0; n++ {
		m, rest, err := ofp.Cut(data)
		if err != nil {
			return nil, &MessageError{Line: n, Err: fmt.Errorf("a session must publish whole OpenFlow messages: %w", err)}
		}
		e := WireEvent(&decoder, m)
		e.Line, e.Switch = n, session
		events, data = append(events, e), rest
	}
	return events, nil
}
