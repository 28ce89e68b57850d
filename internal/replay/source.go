package replay

import (
	"context"
	"fmt"
	"io"
	"os"

	"tailor/flow"
	"tailor/internal/openflow/objects"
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

	again  bool            // there will be another reading
	parsed [][]trace.Event // all of a short trace, once that has been read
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

// Keep prepares the source for more than one reading. A short trace stays in
// memory. A pipe is copied to a temporary file while it is first read, so that
// memory stays bounded and bad input is still refused at once.
func (s *Source) Keep() (err error) {
	if s.again = true; s.pipe == nil || s.copy != nil {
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
				for _, r := range objects.Orphans(t, e.Raw) {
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
