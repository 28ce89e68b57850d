package trace

import (
	"fmt"
	"strings"

	"tailor/internal/textfile"
)

// Limits on the shape of JSON. There are fewer match fields than maxKeys.
const (
	maxDepth  = 16
	maxKeys   = 256
	maxValues = 1 << 16 // in one entry
)

// A value is a JSON value that remembers its line and the order of its members.
type value struct {
	kind  byte    // '{', '[', '"', or 0 for a number, true, false or null
	key   string  // in lower case, if it is a member of an object
	text  string  // of a scalar
	items []value // of an object or a list
	line  int
}

func (v *value) scalar() bool { return v.kind != '{' && v.kind != '[' }

func (v *value) null() bool {
	return v.kind == 0 && len(v.text) == 4 && (strings.EqualFold(v.text, "null") || v.text == "None")
}

// get returns the member with the given key, unless it is absent or null.
func (v *value) get(key string) (value, bool) {
	for i := range v.items {
		if m := &v.items[i]; m.key == key {
			return *m, !m.null()
		}
	}
	return value{}, false
}

func (v *value) errorf(format string, args ...any) error {
	return &textfile.Error{Line: v.line, Err: fmt.Errorf(format, args...)}
}

// value reads the next value, which is valid until the scanner starts another entry.
func (s *jsonScanner) value(depth int) (value, error) {
	c, err := s.peek()
	if err != nil {
		return value{}, s.inside(err)
	}
	v := value{line: s.line}
	switch {
	case depth > maxDepth:
		err = s.tooDeep()
	case c == '{' || c == '[':
		v.kind, s.rest = c, s.rest[1:]
		err = s.items(&v, depth, len(s.pending))
	case c == '"' || c == '\'':
		v.kind, s.rest = '"', s.rest[1:]
		v.text, err = s.quoted(c)
	default:
		v.text, err = s.bare()
	}
	return v, err
}

func (s *jsonScanner) tooDeep() error {
	return s.errorf("the JSON is nested deeper than the limit of %d levels", maxDepth)
}

// items reads the rest of an object or a list, whose items so far are s.pending[first:].
func (s *jsonScanner) items(v *value, depth, first int) (err error) {
	for !s.take(closing(v.kind)) {
		var key string
		if v.kind == '{' {
			if key, err = s.key(s.pending[first:]); err != nil {
				return err
			}
		}
		if err := s.item(key, closing(v.kind), depth); err != nil {
			return err
		}
	}
	s.done = append(s.done, s.pending[first:]...)
	v.items, s.pending = s.done[len(s.done)-len(s.pending[first:]):], s.pending[:first]
	return nil
}

func closing(bracket byte) byte { return bracket + '}' - '{' } // and so for '['

// item reads one value into s.pending, and the comma after it.
func (s *jsonScanner) item(key string, end byte, depth int) error {
	item, err := s.value(depth + 1)
	if err != nil {
		return err
	}
	item.key = key
	s.pending = append(s.pending, item)
	if len(s.pending)+len(s.done) > maxValues {
		return s.errorf("the entry holds more than the limit of %d values", maxValues)
	}
	if c, _ := s.peek(); c != end && !s.take(',') {
		return s.unexpected(fmt.Sprintf("',' or %q", end))
	}
	return nil
}

// key reads the key that follows some members of an object, and its colon.
func (s *jsonScanner) key(members []value) (string, error) {
	if c, _ := s.peek(); c == '{' || c == '[' {
		return "", s.unexpected("a key")
	}
	k, err := s.value(0)
	switch {
	case err != nil:
		return "", err
	case len(members) == maxKeys:
		return "", k.errorf("the object has more than the limit of %d keys", maxKeys)
	case !s.take(':'):
		return "", s.unexpected("':'")
	}
	key := strings.ToLower(strings.TrimSpace(k.text))
	for i := range members {
		if members[i].key == key {
			return "", k.errorf("%.80q is already set on line %d; remove one of the two", key, members[i].line)
		}
	}
	return key, nil
}
