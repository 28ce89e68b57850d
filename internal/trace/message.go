package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"tailor/internal/ofp"
	"tailor/internal/textfile"
)

// Limits on one message of the bus.
const (
	MaxMessage       = 8 << 20 // bytes
	MaxMessageEvents = 200_000
)

// A MessageError says why a message of the bus does not parse.
type MessageError struct {
	Line int // of text, or the number of an OpenFlow message; 0 for the whole
	Err  error
}

func (e *MessageError) Error() string {
	if e.Line == 0 {
		return e.Err.Error()
	}
	return fmt.Sprintf("line %d: %v", e.Line, e.Err)
}

func (e *MessageError) Unwrap() error { return e.Err }

// ParseMessage appends the events in one message of the bus, which holds flow
// text, JSON or raw OpenFlow. It is all or nothing: with an error, which is a
// [*MessageError], it returns events as it was given.
//
// A message changes a live switch, so nothing is assumed: table names must be
// numbers, and a bundle must be committed in the message that opens it.
func ParseMessage(events []Event, data []byte) ([]Event, error) {
	return parseMessage(events, data, func(r *Reader) step {
		in := bufio.NewReaderSize(bytes.NewReader(data), min(len(data)+1, 4096))
		if beginsOpenFlow(string(data[:min(len(data), ofp.HeaderLen)])) {
			return readOpenFlow(r, in)
		}
		if bytes.HasPrefix(data, []byte("\x1f\x8b")) {
			return func() error { return errors.New("the message is compressed; publish it plain") }
		}
		text := textfile.Decode(in)
		if beginsJSON(textHead(text)) {
			return readRyu(r, text)
		}
		return readFlowText(r, text)
	})
}

// ParseRelayed is [ParseMessage] for the raw OpenFlow of a controller that
// awaits the switch's answers. Each message becomes one event, bundles and all.
// The decoder holds the state of that controller's connection.
func ParseRelayed(events []Event, data []byte, d *ofp.Decoder) ([]Event, error) {
	return parseMessage(events, data, func(r *Reader) step {
		return eachMessage(bytes.NewReader(data), func(m ofp.Message, number int) error {
			e := decode(d, m)
			e.Line = number
			r.emit(e.Event, e.err)
			return nil
		})
	})
}

func parseMessage(events []Event, data []byte, open func(*Reader) step) ([]Event, error) {
	if len(data) > MaxMessage {
		return events, &MessageError{Err: fmt.Errorf("the message is longer than the limit of %d MiB; split it", MaxMessage>>20)}
	}
	r := &Reader{strict: true}
	r.step = open(r)
	for all := events; ; {
		var e Event
		err := r.Next(&e)
		switch placed, _ := errors.AsType[*textfile.Error](err); {
		case placed != nil:
			return events, &MessageError{placed.Line, placed.Err}
		case errors.Is(err, io.EOF):
			return all, nil
		case len(all)-len(events) == MaxMessageEvents:
			return events, &MessageError{e.Line, fmt.Errorf("the message holds more than the limit of %d mods; split it", MaxMessageEvents)}
		}
		e.Switch = "" // the subject names the switch
		all = append(all, e)
	}
}
