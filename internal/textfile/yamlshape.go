package textfile

import (
	"cmp"
	"encoding"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"
)

// A shapeCheck walks a document beside the Go type that will hold it. It
// respells keys as the type has them, and finds the first value that does not fit.
type shapeCheck struct {
	*Document
	seen map[visit]bool // aliases could make the walk endless or exponential
}

type visit struct {
	node *yaml.Node
	as   reflect.Type
}

func checkShape[T any](d *Document) error {
	return shapeCheck{d, map[visit]bool{}}.value(d.root, reflect.TypeFor[T](), "the file")
}

// value checks n against t. Errors call it by the key that it stands under.
func (c shapeCheck) value(n *yaml.Node, t reflect.Type, key string) error {
	if n.Kind == yaml.AliasNode {
		if c.seen[visit{n.Alias, t}] {
			return nil
		}
		n = n.Alias
		c.seen[visit{n, t}] = true
	}
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	switch k := t.Kind(); {
	case k == reflect.Interface || t == reflect.TypeFor[yaml.Node]():
		return nil
	case decodesItself(t):
		if err := n.Decode(reflect.New(t).Interface()); err != nil {
			return c.libraryError(err, n.Line)
		}
		return nil
	case k != reflect.Struct && k != reflect.Map && k != reflect.Slice && k != reflect.Array:
		return c.scalar(n, t, key)
	case isNull(n):
		return nil
	case k == reflect.Struct || k == reflect.Map:
		return c.mapping(n, t, key)
	}
	return c.list(n, t.Elem(), key)
}

func decodesItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[yaml.Unmarshaler]()) || p.Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

func (c shapeCheck) list(n *yaml.Node, item reflect.Type, key string) error {
	if n.Kind != yaml.SequenceNode {
		return c.errorAt(n.Line, "%s must be a list, as in [a, b]", key)
	}
	for _, e := range n.Content {
		if isNull(e) { // the decoder would drop it
			return c.errorAt(e.Line, "%s has an empty item; fill it in or remove it", key)
		}
		if err := c.value(e, item, key); err != nil {
			return err
		}
	}
	return nil
}

func (c shapeCheck) mapping(n *yaml.Node, t reflect.Type, key string) error {
	if n.Kind != yaml.MappingNode {
		return c.errorAt(n.Line, `%s must hold "key: value" pairs, with a space after each colon`, key)
	}
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		k, v := pair[0], pair[1]
		want, err := c.entryType(k, v, t)
		if err != nil {
			return err
		}
		if first, ok := lines[k.Value]; ok {
			return c.errorAt(k.Line, "%q is already set on line %d; remove one of the two", k.Value, first)
		}
		lines[k.Value] = k.Line
		if err := c.value(v, want, k.Value); err != nil {
			return err
		}
	}
	return nil
}

// entryType returns the type of the value v under the key k of a struct or map.
func (c shapeCheck) entryType(k, v *yaml.Node, t reflect.Type) (reflect.Type, error) {
	switch merge := k.ShortTag() == "!!merge"; {
	case merge && v.Kind == yaml.SequenceNode:
		return reflect.SliceOf(t), nil
	case merge:
		return t, nil
	case t.Kind() == reflect.Map && t.Key().Kind() == reflect.Uint8:
		return t.Elem(), c.scalar(k, t.Key(), "the key")
	case t.Kind() == reflect.Map:
		return t.Elem(), nil
	}
	fields := yamlFields(t)
	for name, field := range fields {
		if strings.EqualFold(strings.ReplaceAll(name, "-", "_"), strings.ReplaceAll(strings.TrimSpace(k.Value), "-", "_")) {
			k.Value = name
			return field, nil
		}
	}
	return nil, c.errorAt(k.Line, "unknown key %.80q; %s", k.Value, Suggest(k.Value, slices.Collect(maps.Keys(fields))))
}

func yamlFields(t reflect.Type) map[string]reflect.Type {
	fields := map[string]reflect.Type{}
	for f := range t.Fields() {
		name, options, _ := strings.Cut(f.Tag.Get("yaml"), ",")
		switch {
		case strings.Contains(options, "inline") && f.Type.Kind() == reflect.Struct:
			maps.Copy(fields, yamlFields(f.Type))
		case f.IsExported() && name != "-":
			fields[cmp.Or(name, strings.ToLower(f.Name))] = f.Type
		}
	}
	return fields
}

var leadingZero = Pattern(`^[-+]?0[0-9_]+$`)

func (c shapeCheck) scalar(n *yaml.Node, t reflect.Type, key string) error {
	v := reflect.New(t).Elem()
	want, whole := "text", v.CanInt() || v.CanUint()
	switch {
	case t == reflect.TypeFor[time.Duration]():
		want, whole = "a duration such as 5ms", false
	case t.Kind() == reflect.Uint8 || t.Kind() == reflect.Uint16:
		want = fmt.Sprintf("a whole number from 0 to %d", 1<<t.Bits()-1)
	case whole:
		want = "a whole number such as 2000"
	case v.CanFloat():
		want = "a number such as 0.6"
	case t.Kind() == reflect.Bool:
		want = "true or false"
	}
	switch {
	case n.Kind != yaml.ScalarNode:
		return c.errorAt(n.Line, "%s must be %s, not a list or a mapping", key, want)
	case isNull(n):
		return c.errorAt(n.Line, "%s has no value; give %s, or remove the key", key, want)
	case t.Kind() == reflect.String:
		return nil
	case leadingZero().MatchString(n.Value):
		return c.errorAt(n.Line, "%s: %.80s could be octal or decimal; remove the leading zero", key, n.Value)
	}
	if n.ShortTag() == "!!str" { // a number in quotes is still that number
		n.Tag, n.Style, n.Value = "", 0, strings.TrimSpace(n.Value)
	}
	// 2.000 is two thousand in much of the world, so a whole number has no point.
	if isNull(n) || n.Decode(v.Addr().Interface()) != nil || (whole && n.ShortTag() != "!!int") ||
		(v.CanFloat() && (math.IsNaN(v.Float()) || math.IsInf(v.Float(), 0))) {
		return c.errorAt(n.Line, "%s must be %s, not %.80q", key, want, n.Value)
	}
	return nil
}
