// Package trace reads what controllers said to switches, from whatever form it
// was kept in, and writes tailor's own recordings.
//
// A [Reader] streams a file, and [ParseMessage] reads one message of the bus.
// Both find the format from the content. Neither guesses in silence: what
// cannot be read is an error, and what had to be assumed or left out is a
// warning.
package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"tailor/internal/textfile"
)

// maxWarnings is how many warnings a Reader keeps. It counts the rest.
const maxWarnings = 20

// A Reader returns the events of a trace, in memory that does not grow with
// their number.
type Reader struct {
	// SkipBad turns each bad entry into a warning.
	SkipBad bool

	tally
	name   string
	format string
	file   io.Closer
	strict bool // it reads a message of the bus, where nothing may be assumed or left out

	step    step
	queue   []entry // what the last step gave
	taken   int
	emitted bool  // anything at all
	err     error // why there will be no more steps

	warnings []string
	unlisted int
}

// An entry is an event, or the reason why a part of the trace is none.
type entry struct {
	Event
	err error
}

// A BadEntry is a line or message that cannot be read, in a trace whose other
// entries still can. Its text names the file, the place and the cause.
type BadEntry struct{ error }

// Unwrap returns a [*textfile.Error].
func (e *BadEntry) Unwrap() error { return e.error }

// Open reads the file at path, or standard input if path is "-".
func Open(path string) (*Reader, error) {
	if path == "-" {
		return NewReader("stdin", os.Stdin)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	r, err := NewReader(path, f)
	if err != nil {
		f.Close()
		return nil, err
	}
	r.file = f
	return r, nil
}

// NewReader reads the trace in src, which its errors call name. It reads enough
// to find the format.
func NewReader(name string, src io.Reader) (*Reader, error) {
	r := &Reader{name: name}
	in, err := textfile.Decompress(bufio.NewReaderSize(src, textfile.BufferSize))
	if err != nil {
		return nil, r.place(0, err)
	}
	f, in := detect(in)
	r.format, r.step = f.name, f.open(r, in)
	return r, nil
}

// Close closes the file that [Open] opened.
func (r *Reader) Close() error {
	if r.file == nil {
		return nil
	}
	return r.file.Close()
}

// Name returns what errors call the trace.
func (r *Reader) Name() string { return r.name }

// Format names the trace's format, for people.
func (r *Reader) Format() string { return r.format }

// Warnings lists what has been assumed or left out so far. Users must be shown it.
func (r *Reader) Warnings() []string {
	if r.unlisted == 0 {
		return r.warnings
	}
	return append(slices.Clip(r.warnings), fmt.Sprintf("%s: %d more warnings", r.name, r.unlisted))
}

// Next stores the next event in e, which may be kept, or returns io.EOF.
// Reading may go on after a [*BadEntry]. Any other error is final.
func (r *Reader) Next(e *Event) error {
	for r.taken == len(r.queue) {
		if r.err != nil {
			return r.err
		}
		r.queue, r.taken = r.queue[:0], 0
		r.err = r.step()
		switch {
		case r.err == nil:
		case !errors.Is(r.err, io.EOF):
			r.err = r.place(0, r.err)
		case !r.emitted && r.warnings == nil && r.passedOver > 0:
			r.warnf(0, "found no rule in it")
		case !r.emitted && r.warnings == nil:
			r.warnf(0, "the trace is empty")
		}
	}
	next := &r.queue[r.taken]
	r.taken++
	*e = next.Event
	if next.err != nil {
		return &BadEntry{r.place(e.Line, next.err)}
	}
	return nil
}

// emit queues e, or if err is not nil, a bad entry in e's place.
func (r *Reader) emit(e Event, err error) {
	r.emitted = true
	switch {
	case err == nil:
		r.count(&e)
	case r.SkipBad:
		r.skipped++
		placed, _ := errors.AsType[*textfile.Error](r.place(e.Line, err))
		r.warnf(placed.Line, "skipped: %v", placed.Err)
		return
	}
	r.queue = append(r.queue, entry{e, err})
}

func (r *Reader) warnf(line int, format string, args ...any) {
	if len(r.warnings) == maxWarnings {
		r.unlisted++
		return
	}
	r.warnings = append(r.warnings, r.place(line, fmt.Errorf(format, args...)).Error())
}

// place gives err the file's name, and the line unless it has one.
func (r *Reader) place(line int, err error) error {
	if placed, ok := errors.AsType[*textfile.Error](err); ok {
		line, err = placed.Line, placed.Err
	}
	return &textfile.Error{File: r.name, Line: line, Err: err}
}

// errorAt places err at a line, in a file that the Reader will name.
func errorAt(line int, err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return &textfile.Error{Line: line, Err: err}
}
