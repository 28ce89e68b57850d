package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"

	"tailor/internal/textfile"
)

// Limits on one message of the bus.
const (
	maxMessage       = 8 << 20 // bytes
	maxMessageEvents = 200_000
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
	switch {
	case len(data) > maxMessage:
		return events, &MessageError{Err: fmt.Errorf("the message is longer than the limit of %d MiB; split it", maxMessage>>20)}
	case bytes.HasPrefix(data, []byte("\x1f\x8b")):
		return events, &MessageError{Err: errors.New("the message is compressed; publish it plain")}
	}
	r := messageReader(data)
	for all := events; ; {
		var e Event
		switch err := r.Next(&e); {
		case errors.Is(err, io.EOF):
			return all, nil
		case err != nil:
			placed, _ := errors.AsType[*textfile.Error](err) // as all of Next's are
			return events, &MessageError{placed.Line, placed.Err}
		case len(all)-len(events) == maxMessageEvents:
			return events, &MessageError{e.Line, fmt.Errorf("the message holds more than the limit of %d mods; split it", maxMessageEvents)}
		}
		e.Switch = "" // the subject names the switch
		all = append(all, e)
	}
}

// messageReader is [NewReader] for the formats of the bus, with buffers no
// larger than a small message needs.
func messageReader(data []byte) *Reader {
	r := &Reader{strict: true}
	in := bufio.NewReaderSize(bytes.NewReader(data), min(len(data)+1, 4096))
	if beginsOpenFlow(string(data[:min(len(data), 1)])) {
		r.step = readOpenFlow(r, in)
	} else if text := textfile.Decode(in); beginsJSON(textHead(text)) {
		r.step = readJSON(r, text)
	} else {
		r.step = readFlowText(r, text)
	}
	return r
}
