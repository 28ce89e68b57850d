package replay

import (
	"cmp"
	"context"
	"errors"
	"io"

	"tailor/internal/trace"
)

const (
	chunks, chunkSize = 4, 256
	// shortTrace is the most memory that is spent on not parsing a trace twice.
	shortTrace = 16 << 20
	eventBytes = 256 // without what the event points to
)

// each calls visit with every event, which visit may change.
func (s *Source) each(ctx context.Context, visit func(*trace.Event) error) error {
	var own trace.Event
	visitAll := func(events []trace.Event) error {
		for _, own = range events {
			if err := visit(&own); err != nil {
				return err
			}
		}
		return context.Cause(ctx)
	}
	if s.parsed == nil && (s.file != nil || s.pipe != nil || s.copy != nil) {
		return s.parse(ctx, visitAll)
	}
	for _, events := range s.parsed {
		if err := visitAll(events); err != nil {
			return err
		}
	}
	for _, one := range s.mods {
		for i, m := range one.mods {
			if err := visitAll([]trace.Event{{Mod: *m, Line: i + 1, Switch: one.name}}); err != nil {
				return err
			}
		}
	}
	return nil
}

// parse visits the file in chunks, while a second goroutine reads ahead.
func (s *Source) parse(ctx context.Context, visit func([]trace.Event) error) error {
	in := s.pipe
	s.pipe = nil
	if in == nil {
		in = io.NewSectionReader(cmp.Or(s.copy, s.file), 0, 1<<62)
	}
	r, err := trace.NewReader(s.Name, in)
	if err != nil {
		return err
	}
	r.SkipBad = s.SkipBad
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	full, spent := make(chan chunk, chunks), make(chan []trace.Event, chunks+2)
	go readAhead(ctx, r, full, spent)
	var kept [][]trace.Event
	for size := 0; ; {
		var c chunk
		select {
		case c = <-full:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if err := visit(c.events); err != nil {
			return err
		}
		if s.again && size < shortTrace {
			kept, size = append(kept, c.events), size+sizeOf(c.events)
		} else {
			kept = nil
			spent <- c.events
		}
		if errors.Is(c.err, io.EOF) {
			s.Format, s.Summary, s.Warnings, s.parsed = r.Format(), r.Summary(), r.Warnings(), kept
			return nil
		} else if c.err != nil {
			return c.err
		}
	}
}

func sizeOf(events []trace.Event) (size int) {
	for i := range events {
		size += eventBytes + len(events[i].Raw) + len(events[i].Mod.Wire) + len(events[i].Mod.Actions.String())
	}
	return size
}

// A chunk is a run of events, and the error that followed them, if one did.
type chunk struct {
	events []trace.Event
	err    error
}

// readAhead parses until an error. It makes a chunk only if none is spent, so
// spent always has room for all that are not kept.
func readAhead(ctx context.Context, r *trace.Reader, full chan<- chunk, spent <-chan []trace.Event) {
	for c := (chunk{}); c.err == nil; {
		select {
		case c.events = <-spent:
		default:
			c.events = make([]trace.Event, chunkSize)
		}
		for i := range c.events {
			c.err = r.Next(&c.events[i])
			if c.err != nil {
				c.events = c.events[:i]
				break
			}
		}
		select {
		case full <- c:
		case <-ctx.Done():
			return
		}
	}
}
