package replay

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"tailor/flow"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
)

// A Source is a trace that can be read several times.
type Source struct {
	Name string
	// Format and Warnings are what the reader said, once it has read to the end.
	Format   string
	Warnings []string

	file *os.File
	pipe io.Reader   // in place of a file, until it has been read
	copy *os.File    // of the pipe, for later readings
	mods []*flow.Mod // in place of both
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
// temporary file while it is first read, so that memory stays bounded and bad
// input is still refused at once.
func (s *Source) Keep() (err error) {
	if s.pipe == nil || s.copy != nil {
		return nil
	}
	if s.copy, err = os.CreateTemp("", "tailor-trace-"); err != nil {
		return err
	}
	s.pipe = io.TeeReader(s.pipe, s.copy)
	return os.Remove(s.copy.Name()) // it lasts while it is open
}

// Close releases the files.
func (s *Source) Close() {
	for _, f := range []*os.File{s.file, s.copy} {
		if f != nil {
			f.Close()
		}
	}
}

// each calls visit with every event. A second goroutine parses ahead.
func (s *Source) each(ctx context.Context, visit func(*trace.Event) error) error {
	file := cmp.Or(s.copy, s.file)
	if file == nil && s.pipe == nil {
		for i, m := range s.mods {
			if err := visit(&trace.Event{Mod: *m, Line: i + 1}); err != nil {
				return err
			}
		}
		return nil
	}
	in := s.pipe
	if s.pipe = nil; in == nil {
		in = io.NewSectionReader(file, 0, 1<<62)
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
			if t := tables[e.Switch]; t != nil {
				for _, r := range pipeline.Orphans(t, e.Raw) {
					t.Commit(flow.Change{Old: r})
				}
			}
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
