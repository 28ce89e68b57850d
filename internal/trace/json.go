package trace

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"tailor/internal/textfile"
)

// maxDepth bounds the nesting of JSON, and with it the parser's stack.
const maxDepth = 16

// A value is a JSON value that remembers its line and the order of its members.
type value struct {
	kind  byte    // '{', '[', '"', or 0 for a number, true, false or null
	key   string  // in lower case, if it is a member of an object
	text  string  // of a scalar
	items []value // of an object or a list
	line  int
}

func (v value) scalar() bool { return v.kind != '{' && v.kind != '[' }

func (v value) null() bool {
	return v.kind == 0 && (strings.EqualFold(v.text, "null") || v.text == "None")
}

// get returns the member with the given key, unless it is absent or null.
func (v value) get(key string) (value, bool) {
	for _, m := range v.items {
		if m.key == key {
			return m, !m.null()
		}
	}
	return value{}, false
}

func (v value) errorf(format string, args ...any) error {
	return &textfile.Error{Line: v.line, Err: fmt.Errorf(format, args...)}
}

// A jsonScanner reads JSON one value at a time.
//
// Ryu reads its requests as Python literals, so real ones have single quotes,
// hexadecimal numbers, comments and trailing commas, all of which encoding/json
// refuses. That package also lets the last of two equal keys win in silence.
type jsonScanner struct {
	in    *bufio.Reader
	line  int
	limit int // bytes in one value
	left  int // of which so many remain
	buf   []byte
}

var errJSONCutShort = errors.New("the JSON ends before its last bracket or quote is closed")

func (s *jsonScanner) errorf(format string, args ...any) error {
	return value{line: s.line}.errorf(format, args...)
}

func (s *jsonScanner) byte() (byte, error) {
	if s.left--; s.left < 0 {
		return 0, s.errorf("the entry is longer than the limit of %d MiB", s.limit>>20)
	}
	return s.in.ReadByte()
}

// peek returns the first byte after any spaces and comments, and leaves it unread.
func (s *jsonScanner) peek() (byte, error) {
	for comment := false; ; {
		c, err := s.byte()
		switch {
		case err != nil:
			return 0, err
		case c == '\n':
			s.line++
			comment = false
		case c == '#' || c == '/' && s.follows('/'):
			comment = true
		case !comment && c > ' ' && c < 0x7f: // the rest are spaces and marks of some kind
			s.left++
			return c, s.unread(c)
		}
	}
}

func (s *jsonScanner) follows(c byte) bool {
	next, _ := s.in.Peek(1)
	return len(next) == 1 && next[0] == c
}

func (s *jsonScanner) unread(c byte) error {
	if s.in.UnreadByte() != nil { // only after follows has looked ahead
		return s.errorf("unexpected %q", c)
	}
	return nil
}

// take consumes the next token if it is c.
func (s *jsonScanner) take(c byte) bool {
	if next, err := s.peek(); err != nil || next != c {
		return false
	}
	_, _ = s.byte() // cannot fail after peek
	return true
}

// inside turns the end of the input into an error.
func (s *jsonScanner) inside(err error) error {
	if errors.Is(err, io.EOF) {
		return &textfile.Error{Line: s.line, Err: errJSONCutShort}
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

func (s *jsonScanner) value(depth int) (value, error) {
	c, err := s.peek()
	if err != nil {
		return value{}, s.inside(err)
	}
	v := value{line: s.line}
	switch {
	case depth > maxDepth:
		err = s.errorf("the JSON is nested deeper than the limit of %d levels", maxDepth)
	case c == '{' && s.take(c), c == '[' && s.take(c):
		v.kind = c
		err = s.items(&v, depth)
	case c == '"' && s.take(c), c == '\'' && s.take(c):
		v.kind = '"'
		v.text, err = s.quoted(c)
	default:
		v.text, err = s.bare()
	}
	return v, err
}

// items reads the rest of an object or a list into v.
func (s *jsonScanner) items(v *value, depth int) error {
	end := v.kind + 2 // '}' or ']'
	for !s.take(end) {
		var key string
		var err error
		if v.kind == '{' {
			if key, err = s.key(*v, depth); err != nil {
				return err
			}
		}
		if err := s.item(v, key, depth); err != nil {
			return err
		}
	}
	return nil
}

// item reads one value into v, and the comma after it.
func (s *jsonScanner) item(v *value, key string, depth int) error {
	item, err := s.value(depth + 1)
	if err != nil {
		return err
	}
	if item.key = key; v.items == nil {
		v.items = make([]value, 0, 6)
	}
	v.items = append(v.items, item)
	if c, _ := s.peek(); c != v.kind+2 && !s.take(',') {
		return s.unexpected(fmt.Sprintf("',' or %q", v.kind+2))
	}
	return nil
}

// maxKeys is more than there are match fields.
const maxKeys = 256

// key reads the next key of an object, and its colon.
func (s *jsonScanner) key(object value, depth int) (string, error) {
	k, err := s.value(depth + 1)
	switch {
	case err != nil:
		return "", err
	case !k.scalar():
		return "", k.errorf("found %q where the JSON needs a key", k.kind)
	case len(object.items) == maxKeys:
		return "", k.errorf("the object has more than the limit of %d keys", maxKeys)
	case !s.take(':'):
		return "", s.unexpected("':'")
	}
	key := strings.ToLower(strings.TrimSpace(k.text))
	if first, _ := object.get(key); first.line != 0 {
		return "", k.errorf("%.80q is already set on line %d; remove one of the two", key, first.line)
	}
	return key, nil
}

// quoted reads the rest of a string.
func (s *jsonScanner) quoted(quote byte) (string, error) {
	s.buf = append(s.buf[:0], '"')
	escapes := false
	for escaped := false; ; {
		c, err := s.byte()
		switch {
		case err != nil:
			return "", s.inside(err)
		case c == '\n':
			return "", s.errorf("a string is not closed on the line that opens it")
		case c == quote && !escaped && !escapes:
			return string(s.buf[1:]), nil
		case c == quote && !escaped:
			var text string
			if json.Unmarshal(append(s.buf, '"'), &text) != nil {
				return "", s.errorf("a string has a backslash that JSON does not allow")
			}
			return text, nil
		}
		escaped = c == '\\' && !escaped
		escapes = escapes || escaped
		s.buf = append(s.buf, c)
	}
}

// bare reads a number or a word.
func (s *jsonScanner) bare() (string, error) {
	for s.buf = s.buf[:0]; ; {
		c, err := s.byte()
		if err != nil {
			return "", s.inside(err)
		}
		if !isWordByte(c) && c != '.' && c != '+' && c != '-' {
			s.left++
			if err := s.unread(c); err != nil || len(s.buf) > 0 {
				return string(s.buf), err
			}
			return "", s.unexpected("a value")
		}
		s.buf = append(s.buf, c)
	}
}

func isWordByte(c byte) bool {
	return c >= '0' && c <= '9' || c|0x20 >= 'a' && c|0x20 <= 'z' || c == '_'
}
