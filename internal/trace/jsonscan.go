package trace

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
)

// A jsonScanner reads JSON one entry at a time.
//
// Ryu reads its requests as Python literals, so real ones have single quotes,
// hexadecimal numbers, comments and trailing commas, all of which encoding/json
// refuses. That package also lets the last of two equal keys win in silence.
type jsonScanner struct {
	in    *bufio.Reader
	rest  string // what is unread of the last piece of the input
	line  int
	limit int // bytes in one entry
	taken int // bytes that this entry has had from the input

	// The items of an entry's lists and objects, in space that the next reuses.
	pending []value // of those that are open, outermost first
	done    []value
}

var errJSONCutShort = errors.New("the JSON ends before its last bracket or quote is closed")

// start begins an entry.
func (s *jsonScanner) start() {
	s.taken, s.pending, s.done = len(s.rest), s.pending[:0], s.done[:0]
}

func (s *jsonScanner) errorf(format string, args ...any) error {
	return errorAt(s.line, fmt.Errorf(format, args...))
}

// fill appends to s.rest the next piece of the input.
func (s *jsonScanner) fill() error {
	if s.taken > s.limit {
		return s.errorf("the entry is longer than the limit of %d MiB", s.limit>>20)
	}
	if _, err := s.in.Peek(1); err != nil {
		return err
	}
	piece, _ := s.in.Peek(s.in.Buffered())
	s.rest += string(piece)
	s.taken += len(piece)
	_, err := s.in.Discard(len(piece))
	return err
}

// peek returns the first byte after any spaces, comments and Markdown
// fences, and leaves it unread.
func (s *jsonScanner) peek() (byte, error) {
	for comment := false; ; s.rest = s.rest[1:] {
		for s.rest == "" || s.rest == "/" {
			if err := s.fill(); err != nil && s.rest == "" {
				return 0, err
			} else if err != nil {
				break
			}
		}
		switch c := s.rest[0]; {
		case c == '\n':
			s.line++
			comment = false
		case c == '#' || c == '`' || (c == '/' && strings.HasPrefix(s.rest, "//")):
			comment = true
		case !comment && c > ' ' && c < 0x7f: // the others are spaces and marks of some kind
			return c, nil
		}
	}
}

// take consumes the next token if it is c.
func (s *jsonScanner) take(c byte) bool {
	if s.rest == "" || s.rest[0] != c {
		if next, _ := s.peek(); next != c {
			return false
		}
	}
	s.rest = s.rest[1:]
	return true
}

// inside turns the end of the input into an error.
func (s *jsonScanner) inside(err error) error {
	if errors.Is(err, io.EOF) {
		return errorAt(s.line, errJSONCutShort)
	}
	return err
}

func (s *jsonScanner) unexpected(want string) error {
	c, err := s.peek()
	if err != nil {
		return s.inside(err)
	}
	return s.errorf("found %q where the JSON needs %s", c, want)
}

// quoted reads the rest of a string.
func (s *jsonScanner) quoted(quote byte) (string, error) {
	var earlier strings.Builder // the part that was in earlier pieces
	escapes := false
	for at := 0; ; at++ {
		for at >= len(s.rest) { // beyond it after a backslash
			earlier.WriteString(s.rest)
			at, s.rest = at-len(s.rest), ""
			if err := s.fill(); err != nil {
				return "", s.inside(err)
			}
		}
		switch s.rest[at] {
		case '\\':
			at, escapes = at+1, true
		case '\n':
			return "", s.errorf("a string is not closed on the line that opens it")
		case quote:
			text := earlier.String() + s.rest[:at]
			s.rest = s.rest[at+1:]
			if escapes {
				return s.unescape(text)
			}
			return text, nil
		}
	}
}

func (s *jsonScanner) unescape(escaped string) (text string, err error) {
	if json.Unmarshal([]byte(`"`+escaped+`"`), &text) != nil {
		err = s.errorf("a string has a backslash or a character that JSON does not allow")
	}
	return text, err
}

// bare reads a number or a word.
func (s *jsonScanner) bare() (string, error) {
	for at := 0; ; at++ {
		if at == len(s.rest) {
			if err := s.fill(); err != nil {
				return "", s.inside(err)
			}
		}
		if c := s.rest[at]; isWordByte(c) || c == '.' || c == '+' || c == '-' {
			continue
		}
		if at == 0 {
			return "", s.unexpected("a value")
		}
		word := s.rest[:at]
		s.rest = s.rest[at:]
		return word, nil
	}
}

func isWordByte(c byte) bool {
	return (c >= '0' && c <= '9') || (c|0x20 >= 'a' && c|0x20 <= 'z') || c == '_'
}
