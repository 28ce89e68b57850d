package shell

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"mvdan.cc/sh/v3/syntax"
)

type variable struct {
	values     []string // one, unless it is an array; none if it is not set
	isArray    bool
	whyUnknown string
	unset      bool // as in a Text
}

func (v variable) size() (bytes int) {
	for _, value := range v.values {
		bytes += len(value) + 16
	}
	return bytes
}

func (f *Follower) set(name string, v variable, s scope) {
	if s.whyUnknown != "" {
		v.whyUnknown, v.unset = s.whyUnknown, false
	}
	if f.keep(v.size() - f.variables[name].size()) {
		f.variables[name] = v
	}
}

func (f *Follower) assign(a *syntax.Assign, s scope) {
	if a.Name == nil || a.Naked {
		return
	}
	name, earlier := a.Name.Value, f.variables[a.Name.Value]
	var v variable
	switch {
	case a.Index != nil || (a.Array != nil && slices.ContainsFunc(a.Array.Elems, hasIndex)):
		v.whyUnknown = fmt.Sprintf("the array that is set by index on line %d is not followed", s.line(a))
	case a.Array != nil:
		var items []Text
		for _, element := range a.Array.Elems {
			items = append(items, f.words([]*syntax.Word{element.Value}, s)...)
		}
		v = variable{values: valuesOf(items), isArray: true, whyUnknown: whyAnyUnknown(items)}
		if a.Append {
			v.values, v.whyUnknown = slices.Concat(earlier.values, v.values), cmp.Or(earlier.whyUnknown, v.whyUnknown)
		}
	default:
		text := f.word(a.Value, s)
		v = variable{values: []string{text.Value}, whyUnknown: text.WhyUnknown, unset: text.Unset}
		if a.Append {
			v.values[0], v.whyUnknown, v.unset = strings.Join(earlier.values, "")+text.Value, cmp.Or(earlier.whyUnknown, v.whyUnknown), false
		}
	}
	f.expanded += v.size()
	f.set(name, v, s)
}

func hasIndex(element *syntax.ArrayElem) bool { return element.Index != nil || element.Value == nil }

func (f *Follower) declare(c *syntax.DeclClause, s scope) {
	for _, a := range c.Args {
		if a.Name != nil && c.Variant.Value == "local" && s.shadowed != nil {
			if _, already := s.shadowed[a.Name.Value]; !already {
				s.shadowed[a.Name.Value] = f.variables[a.Name.Value]
			}
		}
		f.assign(a, s)
	}
}
