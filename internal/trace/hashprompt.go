package trace

import (
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// A hashMeaning says what a "#" with nothing before it is: root's prompt, or a comment.
type hashMeaning uint8

const (
	hashUnknown hashMeaning = iota
	hashPrompt
	hashComment
)

var shebang = textfile.Pattern(`^#! */\S*(?:sh\b|env +\w*sh\b)`)

// hashLine reads a line that starts with "#". If it holds a command, what
// follows decides: the output of a dump makes it a prompt, and a rule or a
// command without a "#" makes it a comment.
func (t *transcript) hashLine(l numberedLine, text string) error {
	command := strings.TrimSpace(text[1:])
	switch {
	case shebang().MatchString(text) && !t.lenient && !t.emitted:
		t.isScript = true
		t.be("a shell script")
	case shebang().MatchString(text):
		t.hashIsComment()
	case t.lenient && ellipsis().MatchString(command):
		t.interruptDump(numberedLine{command, l.number})
	case !t.isCommand(command):
		if !t.emitted && len(t.other.afterHash) < maxStrays && len(command) < maxStrayLength {
			t.other.afterHash = append(t.other.afterHash, numberedLine{command, l.number})
		}
		if t.passedOver > 0 { // a heading in notes
			t.dump.interrupted = true
		}
		if t.passedOver > 0 || strings.HasPrefix(text, "##") {
			t.dump.endBlock()
		}
	case t.hash == hashPrompt:
		return t.prompted(l, prompt{shown: true}, command)
	case t.hash == hashComment && !strings.Contains(command, "dump-flows"):
		t.warnOfComment(l)
	case toolCall().MatchString(command) || t.hashLines != nil || !startsWithKeyword(command):
		t.holdHashLine(l)
	}
	return nil
}

func (t *transcript) holdHashLine(l numberedLine) {
	if len(t.hashLines) == maxStrays || len(l.text) > maxStrayLength {
		t.hashIsComment()
	}
	t.hashLines = append(t.hashLines, l)
	for mentionsMod().MatchString(l.text) && strings.HasSuffix(t.hashLines[len(t.hashLines)-1].text, `\`) && len(t.hashLines) < maxStrays {
		next, err := t.lines.next()
		if err != nil {
			return
		}
		t.hashLines = append(t.hashLines, next)
	}
}

// endsInDump reports whether the last command after a "#" is a dump that prints no statistics.
func (t *transcript) endsInDump() bool {
	last := t.hashLines[len(t.hashLines)-1].text
	return strings.Contains(last, "dump-flows") && !strings.Contains(last, ">")
}

// replayHashLines decides the meaning of the commands that wait. If they are
// real it puts them back, before the given lines, and returns true.
func (t *transcript) replayHashLines(real bool, following ...numberedLine) bool {
	if t.hashLines == nil {
		return false
	}
	if !slices.ContainsFunc(t.hashLines, func(l numberedLine) bool { return toolCall().MatchString(l.text) }) {
		t.hashLines = nil
		return false
	}
	if !real {
		t.hashIsComment()
		return false
	}
	lines := t.hashLines
	if t.hash == hashComment { // among commands that are comments, a dump with its output still names a switch
		lines = lines[len(lines)-1:]
		lines[0].text = "$" + strings.TrimSpace(lines[0].text)[1:]
	}
	t.lines.putBack(append(lines, following...)...)
	t.hashLines = nil
	if t.hash == hashUnknown {
		t.hash = hashPrompt
	}
	return true
}

func (t *transcript) hashIsComment() {
	for _, l := range t.hashLines {
		t.warnOfComment(l)
	}
	t.hash, t.hashLines = hashComment, nil
}

func (t *transcript) warnOfComment(l numberedLine) {
	if mentionsMod().MatchString(l.text) && !strings.Contains(l.text, "add-flows") {
		t.warnOnce(l.number, `a command after "#" is taken for a comment, here and wherever no output shows that "#" is the prompt`)
	}
}
