// Package shell works out which commands a shell script would run, without
// running any and without opening any file.
//
// It follows variables, functions, here-documents, and those loops and
// conditions that the text alone decides. Whatever depends on the world outside
// comes with the reason why it is unknown, and the caller decides whether that matters.
package shell

import (
	"errors"
	"fmt"
	"io"
	"path"

	"mvdan.cc/sh/v3/syntax"
)

// Limits on one statement with all that it calls, and on the script's memory.
const (
	maxSteps    = 1 << 20  // commands and turns of loops
	maxDepth    = 64       // functions and shells within each other
	maxExpanded = 64 << 20 // bytes that words expand to
	maxKept     = 64 << 20 // bytes in variables and files
	maxNames    = 1 << 16  // variables, functions and files
)

// A Text is a word, a file or a command's input.
type Text struct {
	Value string
	// Line is where the text starts in the script, if it stands there line by line.
	Line int
	// WhyUnknown says why the value cannot be known, and is empty if it can.
	WhyUnknown string
	// Unset says that it is unknown only for variables which the script never
	// sets. The value then has their names, as in "$BRIDGE".
	Unset bool
}

// A Command is one run of a program, without the sudo, ssh or the like before it.
type Command struct {
	Words []Text
	Line  int
	// Input is its standard input, or nil if that is the terminal.
	Input *Text
	// Place is where it runs.
	Place Place
	// Piped and Redirected say that its output goes to another program, or to a file.
	Piped, Redirected bool
	// WhyUnknown says why it may not run, or run more than once.
	WhyUnknown string
}

// Program returns the command's name without its directory.
func (c *Command) Program() string { return path.Base(c.Words[0].Value) }

// A Follower keeps a script's variables, functions and files from one statement to the next.
type Follower struct {
	visit     func(*Command)
	variables map[string]variable
	functions map[string]function
	aliases   map[string]string
	files     map[string]Text
	used      map[string]bool // files that have been read
	kept      int

	steps, expanded int // by the current statement
	leaving         exit
	err             error
}

type function struct {
	body  *syntax.Stmt
	first int // the line that is line 1 of its positions
}

// An exit says how much of the script is being left.
type exit uint8

const (
	staying exit = iota
	leavingFunction
	leavingScript
)

// New returns a follower that calls visit for each command.
func New(visit func(*Command)) *Follower {
	return &Follower{
		visit: visit, variables: map[string]variable{}, functions: map[string]function{},
		aliases: map[string]string{}, files: map[string]Text{}, used: map[string]bool{},
	}
}

// A Statement is what a shell reads before it runs anything: one line, or more
// if that leaves a quote, a loop or a here-document open.
type Statement struct {
	list  []*syntax.Stmt
	first int
}

// Parse reads one statement, whose first line has the given number. It calls
// next for each line, and for none beyond the statement's end.
func Parse(first int, next func() (line string, ok bool)) (Statement, error) {
	parser := syntax.NewParser()
	for list, err := range parser.InteractiveSeq(&lineReader{next: next}) {
		if bad, ok := errors.AsType[syntax.ParseError](err); ok {
			return Statement{}, errors.New(bad.Text)
		}
		if err != nil || !parser.Incomplete() {
			return Statement{list, first}, err
		}
	}
	return Statement{}, nil
}

type lineReader struct {
	next func() (string, bool)
	rest string
}

func (r *lineReader) Read(p []byte) (int, error) {
	if r.rest == "" {
		line, ok := r.next()
		if !ok {
			return 0, io.EOF
		}
		r.rest = line + "\n"
	}
	n := copy(p, r.rest)
	r.rest = r.rest[n:]
	return n, nil
}

// Follow visits the commands of a statement that was typed at a place. It
// reports whether the script ends there. An error is a limit that was exceeded.
func (f *Follower) Follow(s Statement, at Place) (exited bool, err error) {
	f.steps, f.expanded, f.leaving, f.err = 0, 0, staying, nil
	f.list(s.list, scope{first: s.first, place: at})
	return f.leaving == leavingScript, f.err
}

// Defines reports whether name is a function or an alias.
func (f *Follower) Defines(name string) bool {
	return f.functions[name].body != nil || f.aliases[name] != ""
}

// File returns what the script has written to a file.
func (f *Follower) File(name string) (Text, bool) {
	name = path.Clean(name)
	text, ok := f.files[name]
	if ok {
		f.used[name] = true
	}
	return text, ok
}

// HasRead reports whether anything has asked for a file's content.
func (f *Follower) HasRead(name string) bool { return f.used[path.Clean(name)] }

// SetFile notes the content of a file.
func (f *Follower) SetFile(name string, content Text) {
	name = path.Clean(name)
	if f.keep(len(name) + len(content.Value) - len(f.files[name].Value)) {
		f.files[name] = content
	}
}

// keep reports whether there is room for so many more bytes.
func (f *Follower) keep(bytes int) bool {
	names := len(f.variables) + len(f.functions) + len(f.aliases) + len(f.files)
	if f.kept+bytes > maxKept || names >= maxNames {
		f.err = fmt.Errorf("the script's variables and files exceed the limit of %d MiB or %d names", maxKept>>20, maxNames)
		return false
	}
	f.kept += bytes
	return true
}

// proceed counts a step, and reports whether the script goes on.
func (f *Follower) proceed() bool {
	f.steps++
	switch {
	case f.err != nil:
	case f.steps > maxSteps:
		f.err = fmt.Errorf("the statement runs more than the limit of %d commands", maxSteps)
	case f.expanded > maxExpanded:
		f.err = fmt.Errorf("the statement expands to more than the limit of %d MiB", maxExpanded>>20)
	}
	return f.err == nil && f.leaving == staying
}
