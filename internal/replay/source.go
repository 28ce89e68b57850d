package replay

import (
	"io"
	"os"

	"tailor/flow"
	"tailor/internal/trace"
)

// A Source is a trace that can be read several times.
type Source struct {
	Name string
	// SkipBad goes on without the lines that cannot be read.
	SkipBad bool
	// Format, Summary and Warnings are what the reader said, once it has read to the end.
	Format, Summary string
	Warnings        []string

	file *os.File
	pipe io.Reader    // in place of a file, until it has been read
	copy *os.File     // of the pipe, for later readings
	mods []switchMods // in place of both
	// switches are replayed even if they get no mod.
	switches []string

	again  bool            // there will be another reading
	parsed [][]trace.Event // all of a short trace, once that has been read
}

type switchMods struct {
	name string
	mods []*flow.Mod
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

// FromReader returns a trace that is read from r.
func FromReader(name string, r io.Reader) *Source { return &Source{Name: name, pipe: r} }

// FromMods returns a trace of the given mods.
func FromMods(name string, mods []*flow.Mod) *Source {
	return &Source{Name: name, Format: "flow-mods", mods: []switchMods{{"", mods}}}
}

// Keep prepares the source for more than one reading. A short trace stays in
// memory. A pipe is copied to a temporary file while it is first read, so that
// memory stays bounded and bad input is still refused at once.
func (s *Source) Keep() (err error) {
	s.again = true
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
