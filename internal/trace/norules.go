package trace

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// A transcript in which no rule was found is refused, since to take it for an
// empty policy could clear a switch. This file says what it holds instead.

// otherContent is what a transcript has besides rules.
type otherContent struct {
	foreign    *foreignText   // the first line that belongs to another kind of file
	afterHash  []numberedLine // the first lines that begin with "#", which may be root's prompt
	leftOut    []*foreignText // the first command or answer of each such kind
	programs   []string       // that its commands run, in order of appearance
	firstCall  int            // the line of the first of those
	firstOther int            // the first line that was passed over
	showsTable bool           // a switch has answered with its table, which may be empty
}

// plumbing is the programs that say nothing of what a script is for.
var plumbing = strings.Fields(`: [ [[ alias awk cat cd chmod clear cp cut date declare echo exit export false grep head local logout
	ls mkdir mv printf pwd read rm sed set shift sleep sudo tail tee test touch trap true unset wait which`)

var programName = textfile.Pattern(`^[a-z][\w.+-]{0,39}$`)

func programOf(command string) string {
	program, _, _ := strings.Cut(strings.TrimPrefix(command, "sudo "), " ")
	return path.Base(program)
}

// noteProgram notes the program of a command.
func (c *otherContent) noteProgram(command string, line int) {
	program := programOf(command)
	isNew := !slices.Contains(c.programs, program) && !slices.Contains(plumbing, program)
	if !isNew || len(c.programs) == maxNamed || !programName().MatchString(program) {
		return
	}
	if c.programs == nil {
		c.firstCall = line
	}
	c.programs = append(c.programs, program)
}

// noteForeign notes text that may belong to another kind of file. That matters only until a rule is found.
func (t *transcript) noteForeign(text string, line int) {
	if t.other.foreign == nil && !t.emitted {
		t.other.foreign = findForeign(text, line)
	}
}

// leaveOutCommand notes a command that is passed over, in case it makes rules for another kind of filter.
func (t *transcript) leaveOutCommand(command string, line int) {
	program := programOf(command)
	if program == "tc" || program == "nft" || strings.Contains(program, "tables") {
		t.leaveOut(command, line)
	}
}

// leaveOut notes a command or an answer, and reports whether it holds rules that tailor does not read.
func (t *transcript) leaveOut(text string, line int) bool {
	foreign := findForeign(text, line)
	if foreign == nil {
		return false
	}
	t.other.foreign = cmp.Or(t.other.foreign, foreign)
	if !slices.ContainsFunc(t.other.leftOut, func(f *foreignText) bool { return f.name == foreign.name }) {
		t.other.leftOut = append(t.other.leftOut, foreign)
	}
	return true
}

// findScript takes a file without a rule for a script if it begins by setting a variable and has
// commands below. Its first line would otherwise be blamed as a rule with an unknown field.
func (t *transcript) findScript() {
	if t.emitted || t.held != nil || len(t.strays) == 0 {
		return
	}
	first := strings.TrimSpace(t.strays[0].text)
	if startsWithKeyword(first) || !assignment().MatchString(strings.TrimPrefix(first, "export ")) {
		return
	}
	for _, l := range t.strays[1:] {
		t.other.noteProgram(strings.TrimSpace(l.text), l.number)
	}
	if t.other.programs != nil {
		t.be("shell commands")
	}
}

// judge ends a transcript. One with rules is warned of those that were left out, and one without is refused.
func (t *transcript) judge() error {
	for _, l := range t.other.afterHash {
		t.noteForeign(l.text, l.number)
	}
	switch c := &t.other; {
	case t.emitted, c.showsTable:
		for _, f := range c.leftOut {
			t.warnf(f.line, "left out %s, which tailor does not read, here and below", f.name)
		}
		return nil
	case c.foreign != nil:
		return c.foreign.refusal()
	case c.programs != nil:
		return errorAt(c.firstCall, fmt.Errorf("found no rule in this file, only commands of %s; tailor reads those of ovs-ofctl and curl that change rules, and the output of dump-flows",
			strings.Join(c.programs, ", ")))
	case t.passedOver > 0:
		return errorAt(c.firstOther, errors.New("found no rule in this file, only other text"))
	}
	return nil
}
