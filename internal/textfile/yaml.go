package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// A Document is a decoded YAML file. It remembers where each value stood, for
// the errors that only the caller can find.
type Document struct {
	name string
	root *yaml.Node
}

// DecodeYAML stores the YAML document in data, which may be in any form that
// [ReadAll] reads, in the value that v points to. Keys that are absent leave
// their fields alone. Its errors are of type [*Error] and call the input name.
//
// The keys of a struct may be in any letter case, with "-" for "_". It refuses
// what a plain decoder would misread: an unknown or repeated key, a number with
// no value, a fraction or a leading zero in a whole number, a second document.
//
// The key "version" is at most latest so far. A later file is refused for its
// version, and not for a key that it introduced. Kind is what that error calls
// the file, as in "profile".
func DecodeYAML[T any](name string, data []byte, v *T, kind string, latest int) (*Document, error) {
	d, err := parseYAML(name, data)
	if err != nil {
		return nil, err
	}
	for i := 0; d.root.Kind == yaml.MappingNode && i < len(d.root.Content); i += 2 {
		key, value := d.root.Content[i], d.root.Content[i+1]
		if version, _ := strconv.Atoi(value.Value); strings.EqualFold(key.Value, "version") && version > latest {
			return nil, d.errorAt(key.Line, "the %s has version %d, and this tailor reads version %d; upgrade tailor", kind, version, latest)
		}
	}
	if err := checkShape[T](d); err != nil {
		return nil, err
	}
	if err := d.root.Decode(v); err != nil {
		return nil, d.libraryError(err, 0)
	}
	return d, nil
}

func parseYAML(name string, data []byte) (*Document, error) {
	text, err := ReadAll(name, bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	d := &Document{name: name}
	for line := range bytes.Lines(text) {
		if bytes.HasPrefix(line, []byte("```")) {
			line[0] = '#' // a Markdown fence, copied with an example
		}
	}
	return d, d.parse(text)
}

var tabIndent = Pattern(`(?m)^ *\t[ \t]*[^#\s]`)

func (d *Document) parse(text []byte) error {
	for dec := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var doc yaml.Node
		switch err := dec.Decode(&doc); {
		case errors.Is(err, io.EOF) && d.root == nil:
			return d.errorAt(0, "the file is empty")
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			if at := tabIndent().FindIndex(text); at != nil {
				return d.errorAt(1+bytes.Count(text[:at[0]], []byte("\n")), "YAML cannot be indented with tabs; use spaces")
			}
			return d.libraryError(err, 1)
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case d.root != nil:
			return d.errorAt(doc.Line, `a second YAML document starts here; remove the "---" or split the file`)
		default:
			d.root = doc.Content[0]
		}
	}
}

// Errorf returns an [*Error] at the line of the value that path leads to, or of
// the last part of the path that exists. A path holds keys and list indexes, as
// in {"paths", "0", "via"}.
func (d *Document) Errorf(path []string, format string, args ...any) error {
	n, line := d.root, d.root.Line
	for _, step := range path {
		key, value := child(n, step)
		if value == nil {
			break
		}
		n, line = value, key.Line
	}
	return d.errorAt(line, format, args...)
}

// Keys returns the keys of the mapping under a key at the top, in the order of
// the file, which a Go map forgets.
func (d *Document) Keys(under string) (keys []string) {
	_, n := child(d.root, under)
	for i := 0; n != nil && n.Kind == yaml.MappingNode && i < len(n.Content); i += 2 {
		keys = append(keys, n.Content[i].Value)
	}
	return keys
}

// Has reports whether the document gives a value at path.
func (d *Document) Has(path ...string) bool {
	n := d.root
	for _, step := range path {
		_, n = child(n, step)
		if n == nil {
			return false
		}
	}
	return true
}

// child returns an entry of a mapping, or twice an item of a list, or nils.
func child(n *yaml.Node, step string) (key, value *yaml.Node) {
	if n.Kind == yaml.AliasNode {
		n = n.Alias
	}
	for i, c := range n.Content {
		switch {
		case n.Kind == yaml.SequenceNode && strconv.Itoa(i) == step:
			return c, c
		case n.Kind == yaml.MappingNode && i%2 == 0 && c.Value == step:
			return c, n.Content[i+1]
		}
	}
	return nil, nil
}

func (d *Document) errorAt(line int, format string, args ...any) error {
	return &Error{File: d.name, Line: line, Err: fmt.Errorf(format, args...)}
}

var libraryPrefix = Pattern(`^(?:yaml: )?(?:unmarshal errors:\s*)?(?:line (\d+): )?`)

// libraryError moves the line number, if err's text has one, to the front.
func (d *Document) libraryError(err error, line int) error {
	m := libraryPrefix().FindStringSubmatch(err.Error())
	if n, err := strconv.Atoi(m[1]); err == nil {
		line = n
	}
	cause, _, _ := strings.Cut(err.Error()[len(m[0]):], "\n")
	return d.errorAt(line, "%s", cause)
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }
