package acl

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"tailor/internal/textfile"
)

// A node is a JSON value that remembers its line, and its key if it is a member of an object.
type node struct {
	key      string
	line     int
	kind     byte   // '{', '[', or 0 for the rest
	text     string // of the rest: a string's content, or a literal as it stands
	children []node
}

// A fault is a mistake at a line of a file, whose name is added by the caller.
func fault(line int, format string, args ...any) error {
	return &textfile.Error{Line: line, Err: fmt.Errorf(format, args...)}
}

func inFile(name string, err error) error {
	if e, ok := errors.AsType[*textfile.Error](err); ok {
		e.File = name
	}
	return err
}

func parseJSON(text []byte) (node, error) {
	if !json.Valid(text) {
		err := json.Unmarshal(text, new(json.RawMessage))
		end := len(text)
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			end = int(syntax.Offset)
		}
		return node{}, fault(1+bytes.Count(text[:end], []byte("\n")), "not JSON: %w", err)
	}
	s := scanner{rest: string(text), line: 1}
	return s.value(), nil
}

// A scanner walks JSON that is known to be valid. encoding/json's tokens would take ten times as long.
type scanner struct {
	rest string
	line int
}

// peek skips what stands between values, and returns the next byte.
func (s *scanner) peek() byte {
	for ; ; s.rest = s.rest[1:] {
		switch c := s.rest[0]; c {
		case '\n':
			s.line++
		case ' ', '\t', '\r', ',', ':':
		default:
			return c
		}
	}
}

func (s *scanner) value() node {
	first := s.peek()
	n := node{line: s.line}
	switch first {
	case '"':
		n.text = s.quoted()
	case '{', '[':
		n.kind, s.rest = first, s.rest[1:]
		for c := s.peek(); c != '}' && c != ']'; c = s.peek() {
			key, line := "", s.line
			if n.kind == '{' {
				key = s.quoted()
			}
			child := s.value()
			child.key, child.line = key, line
			n.children = append(n.children, child)
		}
		s.rest = s.rest[1:]
	default:
		end := strings.IndexAny(s.rest, ",]} \t\r\n")
		if end < 0 {
			end = len(s.rest)
		}
		n.text, s.rest = s.rest[:end], s.rest[end:]
	}
	return n
}

func (s *scanner) quoted() (text string) {
	end, escapes := 1, false
	for ; s.rest[end] != '"'; end++ {
		if s.rest[end] == '\\' {
			end, escapes = end+1, true
		}
	}
	text = s.rest[1:end]
	if escapes {
		_ = json.Unmarshal([]byte(s.rest[:end+1]), &text) // it is valid
	}
	s.rest = s.rest[end+1:]
	return text
}

// members returns those of an object. A key that comes twice is refused, since other readers would drop one in silence.
func (n node) members() ([]node, error) {
	if n.kind != '{' {
		return nil, fault(n.line, "%.60q must be an object, in braces", n.key)
	}
	lines := make(map[string]int, len(n.children))
	for _, child := range n.children {
		if earlier := lines[child.key]; earlier != 0 {
			return nil, fault(child.line, "%.60q is given twice, first at line %d", child.key, earlier)
		}
		lines[child.key] = child.line
	}
	return n.children, nil
}

// words returns a value as a list: its elements, or itself alone.
func (n node) words() ([]string, error) {
	elements := []node{n}
	if n.kind == '[' {
		elements = n.children
	}
	words := make([]string, len(elements))
	for i, e := range elements {
		if e.kind != 0 {
			return nil, fault(e.line, "%.60q must be a string, a number or a list of them", n.key)
		}
		words[i] = e.text
	}
	return words, nil
}
