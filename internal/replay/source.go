package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"tailor/flow"
	"tailor/internal/trace"
)

// A Source is a trace that can be read several times.
type Source struct {
	Name string
	// Format and Warnings are what the reader said, once it has read to the end.
	Format   string
	Warnings []string

	file  *os.File
	spool bool        // the file is our own copy of a pipe
	pipe  io.Reader   // a pipe that has not been copied
	mods  []*flow.Mod // in place of a file
}

// Open opens a trace, or standard input if path is "-".
func Open(path string) (*Source, error) {
	if path == "-" {
		return &Source{Name: "standard input", pipe: os.Stdin}, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	s := &Source{Name: path, file: f}
	if info, err := f.Stat(); err != nil || !info.Mode().IsRegular() {
		s.pipe = f
	}
	return s, nil
}

// FromMods returns a trace of the given mods.
func FromMods(name string, mods []*flow.Mod) *Source {
	return &Source{Name: name, Format: "flow-mods", mods: mods}
}

// Keep prepares the source for more than one reading. A pipe is copied to a
// temporary file, so that memory stays bounded.
func (s *Source) Keep() error {
	if s.pipe == nil {
		return nil
	}
	f, err := os.CreateTemp("", "tailor-trace-")
	if err != nil {
		return err
	}
	s.spool = os.Remove(f.Name()) != nil // where an open file can be removed, nothing can be left behind
	_, err = io.Copy(f, s.pipe)
	if s.file != nil {
		s.file.Close()
	}
	if s.file, s.pipe = f, nil; err != nil {
		return fmt.Errorf("reading %s: %w", s.Name, err)
	}
	return nil
}

// Close releases the file.
func (s *Source) Close() error {
	if s.file == nil {
		return nil
	}
	if s.spool {
		defer os.Remove(s.file.Name())
	}
	return s.file.Close()
}

// each calls visit with every event. A second goroutine parses ahead.
func (s *Source) each(ctx context.Context, visit func(*trace.Event) error) error {
	if s.file == nil && s.pipe == nil {
		for i, m := range s.mods {
			if err := visit(&trace.Event{Mod: *m, Line: i + 1}); err != nil {
				return err
			}
		}
		return nil
	}
	in := s.pipe
	if in == nil {
		in = io.NewSectionReader(s.file, 0, 1<<62)
	}
	r, err := trace.NewReader(s.Name, in)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	full, spent := make(chan chunk, chunks), make(chan []trace.Event, chunks)
	go readAhead(ctx, r, full, spent)
	for {
		var c chunk
		select {
		case c = <-full:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		for i := range c.events {
			if err := visit(&c.events[i]); err != nil {
				return err
			}
		}
		if errors.Is(c.err, io.EOF) {
			s.Format, s.Warnings = r.Format(), r.Warnings()
			return nil
		} else if c.err != nil {
			return c.err
		}
		spent <- c.events
	}
}

// A chunk is a run of events, and the error that followed them, if one did.
type chunk struct {
	events []trace.Event
	err    error
}

const chunks, chunkSize = 4, 256

// readAhead parses until an error. It makes a few chunks and then reuses the
// spent ones, so sending on either channel never blocks.
func readAhead(ctx context.Context, r *trace.Reader, full chan<- chunk, spent <-chan []trace.Event) {
	for made := 0; ; made++ {
		var c chunk
		if made < chunks {
			c.events = make([]trace.Event, chunkSize)
		} else {
			select {
			case c.events = <-spent:
			case <-ctx.Done():
				return
			}
		}
		for i := range c.events {
			if c.err = r.Next(&c.events[i]); c.err != nil {
				full <- chunk{c.events[:i], c.err}
				return
			}
		}
		full <- c
	}
}

// ReadTable returns the table that the mods in a file leave on an empty switch.
// If the file speaks of several switches, only must name one.
func ReadTable(ctx context.Context, path, only string) (table *flow.Table, warnings []string, err error) {
	s, err := Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer s.Close()
	var names []string
	tables := map[string]*flow.Table{}
	err = s.each(ctx, func(e *trace.Event) error {
		if e.Kind != trace.Mod {
			return nil
		}
		if tables[e.Switch] == nil {
			names, tables[e.Switch] = append(names, e.Switch), new(flow.Table)
		}
		if err := tables[e.Switch].Apply(&e.Mod); err != nil {
			return fmt.Errorf("%s:%d: %w", s.Name, e.Line, err)
		}
		return nil
	})
	switch {
	case err != nil:
		return nil, s.Warnings, err
	case len(names) == 0:
		return new(flow.Table), s.Warnings, nil
	case len(names) == 1:
		only = names[0]
	case only == "" || tables[only] == nil:
		return nil, s.Warnings, severalSwitches(s, names)
	}
	return tables[only], s.Warnings, nil
}
