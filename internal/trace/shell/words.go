package shell

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"
)

// An expansion expands one word, and notes what it could not know.
type expansion struct {
	*Follower
	scope
	defaulted  []string // variables that the word has a default for
	counts     bool     // the word has arithmetic
	whyUnknown string
	unset      bool
}

// begin returns an expansion for a word or an expression. It is safe to expand only while nothing in it is unknown.
func (f *Follower) begin(n syntax.Node, s scope) (*expansion, *expand.Config) {
	x := &expansion{Follower: f, scope: s}
	syntax.Walk(n, func(n syntax.Node) bool {
		switch part := n.(type) {
		case *syntax.ParamExp:
			if part.Repl != nil || part.Excl || part.Param == nil {
				x.markUnknown(fmt.Sprintf("the substitution on line %d is not followed", s.line(part)))
			} else if part.Exp != nil {
				x.defaulted = append(x.defaulted, part.Param.Value)
			}
		case *syntax.ArithmExp:
			x.counts = true
		case *syntax.ProcSubst, *syntax.ExtGlob:
			x.markUnknown(fmt.Sprintf("the substitution on line %d is not followed", s.line(part)))
		}
		return true
	})
	return x, &expand.Config{Env: x, CmdSubst: x.substitute}
}

func (x *expansion) markUnknown(why string) {
	if x.whyUnknown == "" || x.unset {
		x.whyUnknown, x.unset = why, false
	}
}

// missing notes a variable that the script never sets.
func (x *expansion) missing(why string) {
	if x.whyUnknown == "" {
		x.whyUnknown, x.unset = why, true
	}
}

func (x *expansion) substitute(w io.Writer, c *syntax.CmdSubst) error {
	s, output := x.scope, new(Text)
	s.output, s.redirected = output, true
	x.inSubshell(func() { x.list(c.Stmts, s) })
	if output.WhyUnknown != "" {
		x.markUnknown(output.WhyUnknown)
		output.Value = "?"
	}
	_, err := io.WriteString(w, output.Value)
	return err
}

func (s scope) positional() []Text { return s.arguments[*s.shifted:] }

// lookUp returns a variable, or an argument of the function.
func (x *expansion) lookUp(name string) variable {
	if x.arguments == nil {
		return x.variables[name]
	}
	arguments := x.positional()
	number, err := strconv.Atoi(name)
	switch {
	case name == "@" || name == "*":
		return variable{values: valuesOf(arguments), isArray: true, whyUnknown: whyAnyUnknown(arguments)}
	case name == "#":
		return variable{values: []string{strconv.Itoa(len(arguments))}}
	case err != nil || number < 1:
		return x.variables[name]
	case number > len(arguments):
		return variable{values: []string{""}}
	}
	a := arguments[number-1]
	return variable{values: []string{a.Value}, whyUnknown: a.WhyUnknown, unset: a.Unset}
}

// Get implements [expand.Environ].
func (x *expansion) Get(name string) expand.Variable {
	v := x.lookUp(name)
	isSet := v.values != nil || v.isArray || v.whyUnknown != ""
	x.expanded += v.size()
	switch {
	case x.expanded > maxExpanded:
		return expand.Variable{}
	case strings.HasPrefix(name, "HOME") && !isSet: // also "HOME user", which spares a look at this machine's users
		v.values = []string{"~"}
	case name == "PWD" && !isSet: // every expansion asks for it
		v.values = []string{"."}
	case !isSet && (name == "IFS" || slices.Contains(x.defaulted, name)):
		return expand.Variable{}
	case !isSet && x.counts:
		x.markUnknown(fmt.Sprintf("$%.40s is not set in this text", name))
		return expand.Variable{}
	case !isSet:
		x.missing(fmt.Sprintf("$%.40s is not set in this text", name))
		v.values = []string{"$" + name}
	case v.unset:
		x.missing(v.whyUnknown)
	case v.whyUnknown != "":
		x.markUnknown(v.whyUnknown)
		v = variable{values: []string{"?"}}
	}
	if v.isArray {
		return expand.Variable{Set: true, Kind: expand.Indexed, List: v.values}
	}
	return expand.Variable{Set: true, Kind: expand.String, Str: v.values[0]}
}

// Set implements [expand.WriteEnviron].
func (x *expansion) Set(name string, v expand.Variable) error {
	x.set(name, variable{values: []string{v.String()}, whyUnknown: x.whyUnknown}, x.scope)
	return nil
}

// Each implements [expand.Environ]. Only expansions that are not followed would call it.
func (*expansion) Each(func(string, expand.Variable) bool) {}

func (x *expansion) text(value string, err error) Text {
	if err != nil {
		x.markUnknown(fmt.Sprintf("a word cannot be expanded: %.80s", err))
	}
	x.expanded += len(value)
	return Text{Value: value, WhyUnknown: x.whyUnknown, Unset: x.unset}
}

// words expands the words of a command.
func (f *Follower) words(words []*syntax.Word, s scope) (texts []Text) {
	for _, word := range words {
		x, config := f.begin(word, s)
		if x.whyUnknown != "" {
			texts = append(texts, x.text("?", nil))
			continue
		}
		for field, err := range expand.FieldsSeq(config, word) {
			texts = append(texts, x.text(field, err))
			if !f.proceed() {
				return texts
			}
		}
	}
	return texts
}

// word expands a word that is not split, such as the value in an assignment.
func (f *Follower) word(word *syntax.Word, s scope) Text {
	return f.expandWith(expand.Literal, word, s)
}

func (f *Follower) document(word *syntax.Word, s scope) Text {
	text := f.expandWith(expand.Document, word, s)
	if word != nil {
		text.Line = s.line(word)
	}
	return text
}

func (f *Follower) expandWith(how func(*expand.Config, *syntax.Word) (string, error), word *syntax.Word, s scope) Text {
	if word == nil {
		return Text{}
	}
	x, config := f.begin(word, s)
	if x.whyUnknown != "" {
		return x.text("?", nil)
	}
	return x.text(how(config, word))
}

func (f *Follower) arithmetic(expression syntax.ArithmExpr, s scope) outcome {
	if expression == nil {
		return undecided
	}
	x, config := f.begin(expression, s)
	if x.whyUnknown != "" {
		return undecided
	}
	x.counts = true
	if assignment, ok := expression.(*syntax.BinaryArithm); ok && assignment.Op == syntax.Assgn {
		if target, ok := assignment.X.(*syntax.Word); ok && !strings.Contains(source(assignment.Y), target.Lit()) {
			x.defaulted = append(x.defaulted, target.Lit()) // its old value is looked up, but not used
		}
	}
	n, err := expand.Arithm(config, expression)
	if err != nil || x.whyUnknown != "" {
		return undecided
	}
	return outcomeOf(n != 0)
}

// source returns the names and numbers in an expression.
func source(n syntax.Node) (text string) {
	syntax.Walk(n, func(n syntax.Node) bool {
		if literal, ok := n.(*syntax.Lit); ok {
			text += literal.Value + " "
		}
		return true
	})
	return text
}

func valuesOf(texts []Text) []string {
	values := make([]string, len(texts))
	for i, t := range texts {
		values[i] = t.Value
	}
	return values
}

func whyAnyUnknown(texts []Text) (whyUnknown string) {
	for _, t := range texts {
		whyUnknown = cmp.Or(whyUnknown, t.WhyUnknown)
	}
	return whyUnknown
}

func hasGlob(texts []Text) bool {
	return slices.ContainsFunc(texts, func(t Text) bool { return strings.ContainsAny(t.Value, "*?[") })
}

// Join returns the texts as one, with a separator between them.
func Join(texts []Text, separator string) Text {
	if len(texts) == 1 {
		return texts[0]
	}
	joined := Text{Value: strings.Join(valuesOf(texts), separator), WhyUnknown: whyAnyUnknown(texts)}
	joined.Unset = joined.WhyUnknown != "" && !slices.ContainsFunc(texts, func(t Text) bool { return t.WhyUnknown != "" && !t.Unset })
	return joined
}
