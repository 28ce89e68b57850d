package shell

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/textfile"

	"mvdan.cc/sh/v3/expand"
	"mvdan.cc/sh/v3/syntax"
)

func (f *Follower) call(c *syntax.CallExpr, s scope) outcome {
	if len(c.Args) == 0 {
		for _, a := range c.Assigns {
			f.assign(a, s)
		}
		return presumed
	}
	words := f.words(c.Args, s)
	if alias := f.aliases[c.Args[0].Lit()]; alias != "" && len(words) > 0 {
		words = append(plainWords(alias), words[1:]...)
	}
	if len(words) == 0 {
		return presumed
	}
	if fn := f.functions[words[0].Value]; fn.body != nil {
		return f.callFunction(fn, words[1:], s)
	}
	return f.run(words, s.line(c), s)
}

func plainWords(text string) (words []Text) {
	for word := range strings.FieldsSeq(text) {
		words = append(words, Text{Value: word})
	}
	return words
}

// descend reports whether a function or a shell may start within s, and counts it.
func (f *Follower) descend(s *scope) bool {
	s.depth++
	if s.depth > maxDepth {
		f.err = fmt.Errorf("functions and shells are nested deeper than the limit of %d", maxDepth)
	}
	return f.err == nil
}

func (f *Follower) callFunction(fn function, arguments []Text, s scope) outcome {
	s.first, s.arguments = fn.first, append([]Text{}, arguments...)
	outer := map[string]variable{}
	s.shadowed, s.shifted = outer, new(int)
	if f.descend(&s) {
		f.statement(fn.body, s)
	}
	maps.Copy(f.variables, outer)
	if f.leaving == leavingFunction {
		f.leaving = staying
	}
	return presumed
}

// inSubshell follows commands whose variables and whose exit do not outlast them.
func (f *Follower) inSubshell(follow func()) {
	outer := maps.Clone(f.variables)
	f.steps += len(outer) / 16
	follow()
	f.variables, f.leaving = outer, staying
}

// run follows a builtin, or visits a program.
func (f *Follower) run(words []Text, line int, s scope) outcome {
	c := Command{Words: words, Line: line, Input: s.input, Place: s.place, Piped: s.piped, Redirected: s.redirected, WhyUnknown: s.whyUnknown}
	if script, isShell := c.unwrap(); isShell {
		s.place = c.Place
		f.script(script, line, s)
		return presumed
	}
	if content, ok := f.scriptFile(&c); ok && (c.Program() == "source" || c.Program() == ".") {
		f.source(content, line, s)
		return presumed
	} else if ok {
		s.place, s.arguments, s.shifted = c.Place, nil, nil
		f.script(content, line, s)
		return presumed
	}
	arguments := c.Words[1:]
	switch c.Program() {
	case "sed", "perl", "cp", "mv", "rm", "vi", "vim", "nano":
		f.forgetFiles(&c)
		f.print(&c, s)
	case "[", "test":
		return test(arguments)
	case "true", ":":
		return presumed // so that "while true" is not followed for ever
	case "false":
		return failed
	case "exit", "return":
		f.leave(&c, s)
	case "shift":
		f.shift(arguments, s)
	case "alias":
		f.alias(arguments)
	case "read", "getopts", "mapfile", "unset":
		for _, name := range arguments {
			f.set(name.Value, variable{whyUnknown: fmt.Sprintf("$%s is set on line %d as the script runs", name.Value, line)}, s)
		}
	default:
		f.print(&c, s)
		f.visit(&c)
		if strings.HasSuffix(c.Program(), "grep") || slices.Contains([]string{"which", "type", "ping"}, c.Program()) {
			return undecided
		}
	}
	return presumed
}

// scriptFile returns the script that a command runs, if the text has it.
func (f *Follower) scriptFile(c *Command) (Text, bool) {
	name := c.Words[0].Value
	if (isShell(c.Program()) || name == "source" || name == ".") && len(c.Words) > 1 {
		name = c.Words[1].Value
	} else if !strings.Contains(name, "/") {
		return Text{}, false
	}
	return f.File(name)
}

// forgetFiles notes that a program may have changed the files that it names.
func (f *Follower) forgetFiles(c *Command) {
	inPlace := slices.ContainsFunc(c.Words, func(w Text) bool { return isOption(w) && strings.Contains(w.Value, "i") })
	if c.Program() == "sed" && !inPlace {
		return
	}
	for _, word := range c.Words[1:] {
		if _, ok := f.files[path.Clean(word.Value)]; !ok {
			continue
		}
		content := Text{WhyUnknown: fmt.Sprintf("%s changes the file %.80q on line %d", c.Program(), word.Value, c.Line)}
		if c.Program() == "rm" {
			content = Text{}
		}
		f.SetFile(word.Value, content)
	}
}

// leave follows an exit or a return. One that depends on the world is taken for
// a guard against misuse, which the author does not expect to be reached.
func (f *Follower) leave(c *Command, s scope) {
	switch {
	case s.whyUnknown != "":
	case c.Program() == "return":
		f.leaving = leavingFunction
	default:
		f.leaving = leavingScript
	}
}

func (f *Follower) shift(arguments []Text, s scope) {
	by := 1
	if len(arguments) > 0 {
		by, _ = strconv.Atoi(arguments[0].Value)
	}
	if s.shifted == nil {
		return // the script's own arguments are unknown anyway
	}
	if s.whyUnknown != "" {
		for i := range s.arguments {
			s.arguments[i] = Text{WhyUnknown: s.whyUnknown}
		}
		return
	}
	*s.shifted += max(0, min(by, len(s.positional())))
}

func (f *Follower) alias(definitions []Text) {
	for _, d := range definitions {
		if name, value, ok := strings.Cut(d.Value, "="); ok && f.keep(len(d.Value)) {
			f.aliases[name] = value
		}
	}
}

// script follows the text that is given to another shell.
func (f *Follower) script(text Text, line int, s scope) {
	f.inSubshell(func() { f.source(text, line, s) })
}

// source follows a text in this shell.
func (f *Follower) source(text Text, line int, s scope) {
	file, err := syntax.NewParser().Parse(strings.NewReader(text.Value), "")
	if err != nil {
		f.visit(&Command{Words: []Text{text}, Line: line, Place: s.place, WhyUnknown: "the inner shell's command does not parse"})
		return
	}
	s.first, s.input = cmp.Or(text.Line, line), nil
	if !text.Unset { // those come up again by their names
		s.whyUnknown = cmp.Or(s.whyUnknown, text.WhyUnknown)
	}
	if f.descend(&s) {
		f.list(file.Stmts, s)
	}
}

// print adds a command's output to the pipe, file or substitution that takes it.
func (f *Follower) print(c *Command, s scope) {
	isTee := c.Program() == "tee"
	if s.output == nil && !isTee {
		return
	}
	printed := f.output(c)
	printed.WhyUnknown = cmp.Or(c.WhyUnknown, printed.WhyUnknown)
	if isTee && len(c.Words) == 2 {
		f.SetFile(c.Words[1].Value, printed)
	}
	if s.output == nil {
		return
	}
	if s.output.Value != "" {
		printed.Line = 0
	}
	f.expanded += len(printed.Value) + len(s.output.Value)/64 // copying is cheaper than expanding
	*s.output = Text{Value: s.output.Value + printed.Value, Line: printed.Line, WhyUnknown: cmp.Or(s.output.WhyUnknown, printed.WhyUnknown)}
}

// output returns what a command prints, for the few whose words alone decide that.
func (f *Follower) output(c *Command) Text {
	arguments := c.Words[1:]
	values, whyUnknown := valuesOf(arguments), whyAnyUnknown(arguments)
	switch program := c.Program(); {
	case program == "echo":
		return Text{Value: echo(values), WhyUnknown: whyUnknown}
	case program == "printf" && len(values) > 0 && !strings.HasPrefix(values[0], "-") && !wideField().MatchString(values[0]):
		if text, used, err := expand.Format(nil, values[0], values[1:]); err == nil && used >= len(values)-1 {
			return Text{Value: text, WhyUnknown: whyUnknown}
		}
	case program == "seq" && whyUnknown == "":
		if text, ok := sequence(values); ok {
			return Text{Value: text}
		}
	case program == "cat" && len(arguments) == 1:
		return f.read(arguments[0])
	case program == "tee" && c.Input != nil, program == "cat" && c.Input != nil && len(arguments) == 0:
		return *c.Input
	}
	return Text{WhyUnknown: fmt.Sprintf("the output of %.40q on line %d cannot be known without running it", c.Program(), c.Line)}
}

var wideField = textfile.Pattern(`%[^a-z%]*(?:\d{4}|\*)`)

func echo(values []string) string {
	switch {
	case len(values) > 0 && values[0] == "-n":
		return strings.Join(values[1:], " ")
	case len(values) > 0 && values[0] == "-e":
		return strings.NewReplacer(`\n`, "\n", `\t`, "\t").Replace(strings.Join(values[1:], " ")) + "\n"
	}
	return strings.Join(values, " ") + "\n"
}

// sequence returns the output of seq for whole numbers.
func sequence(arguments []string) (text string, ok bool) {
	numbers := make([]int, len(arguments))
	for i, a := range arguments {
		n, err := strconv.ParseInt(a, 10, 32)
		if err != nil {
			return "", false
		}
		numbers[i] = int(n)
	}
	first, step := 1, 1
	switch len(numbers) {
	case 1:
	case 2:
		first = numbers[0]
	case 3:
		first, step = numbers[0], numbers[1]
	default:
		return "", false
	}
	last := numbers[len(numbers)-1]
	if step == 0 || (last-first)/step >= maxSteps {
		return "", false
	}
	var b strings.Builder
	for n := first; (last-n)*step >= 0; n += step {
		b.WriteString(strconv.Itoa(n) + "\n")
	}
	return b.String(), true
}
