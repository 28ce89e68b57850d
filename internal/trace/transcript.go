package trace

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"tailor/internal/textfile"
	"tailor/internal/trace/shell"
)

// A transcript reads flow text together with whatever people keep around it:
// prompts and commands, the output of other programs, scripts and notes.
//
// It starts as strict as flow text. Only when the file shows that it is more, by
// a command, a prompt, a Markdown fence or a dumped rule, are other lines passed over.
type transcript struct {
	flowText
	lines lineQueue

	lenient bool
	strays  []numberedLine // that are errors, unless the file turns out to be lenient
	// plainUpTo is the last line that is known to show nothing but flow text and strays.
	plainUpTo int
	fenced    bool // within a Markdown fence
	other     otherContent

	shell     *shell.Follower
	isScript  bool // the file starts with "#!"
	exited    bool // and the script has ended
	commands  int  // that mattered
	hash      hashMeaning
	hashLines []numberedLine // commands after a bare "#", until its meaning is known
	console   console
	shown     map[string]shownFile // by "cat"

	dump                   dumpState
	wrapWidth, longestLine int // of dumped rules so far
	json                   *jsonEntries
	onos                   *onosConsole
	warned                 map[string]bool
}

// maxStrays is how many lines may come before a file shows that it is not plain flow text.
const maxStrays = 10_000

func readTranscript(r *Reader, text *bufio.Reader) step {
	t := &transcript{lines: lineQueue{Lines: textfile.NewLines(text)}, warned: map[string]bool{}}
	t.flowText = flowText{Reader: r, deliver: t.deliverRule}
	t.dump.Reader = r
	t.shell = shell.New(t.command)
	return step(func() error {
		l, err := t.lines.next()
		if errors.Is(err, io.EOF) && t.replayHashLines(!t.emitted && t.held == nil) {
			return nil
		}
		if err == nil {
			err = t.read(l)
		}
		return errorAt(l.number, err)
	}).atEnd(t.finish)
}

func (t *transcript) read(l numberedLine) error {
	text := strings.TrimSpace(l.text)
	switch {
	case text == "":
		return nil
	case t.exited:
		t.passedOver++
		return nil
	case t.isPlainSoFar() && t.takePlain(text, l.number):
		return nil
	case startsWithKeyword(text) && (!t.isScript || isStatistics(text)) && isWholeRule(text):
		return t.rule(l)
	case text[0] == '#' && !t.isScript:
		return t.hashLine(l, text)
	case text[0] == '#', strings.HasPrefix(text, "//"):
		return nil
	case isFence(text):
		t.fence()
		return nil
	case t.isScript && !isStatistics(text):
		return t.statement(l, text, prompt{})
	}
	return t.readOther(l, text)
}

// readOther reads a line that is not plainly a rule or a comment.
func (t *transcript) readOther(l numberedLine, text string) error {
	bare := undecorate(text)
	if t.isCommand(bare) {
		t.hashIsComment()
		return t.statement(l, bare, prompt{})
	}
	if p, command, ok := splitPrompt(bare); ok {
		t.hashIsComment()
		return t.prompted(l, p, command)
	}
	text = uncomment(text)
	switch {
	case isOutput(text) && t.replayHashLines(true, l):
	case t.heading(l, text), t.onosLine(l, text), t.embeddedJSON(l, text):
	case text == "", t.tables.learn(text):
	case isStatistics(text):
		return t.rule(l)
	case looksLikeRule(bare):
		return t.decoratedRule(l, bare)
	default:
		return t.stray(l)
	}
	return nil
}

// decoratedRule reads a line that looks like a rule, which is bare without its Markdown. Only notes may have any.
func (t *transcript) decoratedRule(l numberedLine, bare string) error {
	if !t.lenient && !t.showsMoreBelow() {
		return t.rule(l)
	}
	t.beLenient()
	if isWithinText(bare) {
		t.fail(l.number, errors.New("a rule within a sentence or a table is not read; put it on a line of its own, or in backquotes to pass over it"))
		return nil
	}
	l.text = bare
	return t.rule(l)
}

// isOutput reports whether only a program can have printed the line.
func isOutput(text string) bool {
	return isStatistics(text) || replyHeader().MatchString(text)
}

// rule reads a line that is, or starts, a rule.
func (t *transcript) rule(l numberedLine) error {
	dumped := isStatistics(l.text)
	if t.hashLines != nil && t.replayHashLines(dumped || t.endsInDump(), l) {
		return nil
	}
	var wrapErr error
	switch {
	case dumped:
		t.beLenient()
		l.text, wrapErr = t.unwrap(l.text, l.number)
	case t.commands > 0 && t.passedOver > 0 && !strings.ContainsAny(l.text, "=,"):
		return t.stray(l) // a word such as "Delete" in notes
	case t.lenient && indexActions(l.text) == len(l.text) && t.dump.expected:
		l.text, wrapErr = t.unwrap(l.text, l.number)
	case t.strays != nil && t.showsMoreBelow():
		t.beLenient()
	case t.strays != nil:
		if err := t.refuseStrays(); err != nil {
			return err
		}
	}
	if t.lenient {
		t.dumpRule(l.number, dumped)
	}
	if wrapErr != nil {
		t.fail(l.number, wrapErr)
	}
	return t.line(l.text, l.number)
}

// fail reports a bad entry, in its place among the rules.
func (t *transcript) fail(line int, err error) {
	t.later(func() { t.emit(Event{Line: line}, err) })
}

// stray deals with a line that is no rule, and no command.
func (t *transcript) stray(l numberedLine) error {
	t.noteForeign(l.text, l.number)
	if t.lenient {
		if t.fenced && !t.emitted && !t.console.hasPrompts {
			t.other.noteProgram(strings.TrimSpace(l.text), l.number)
		}
		t.passOver(l)
		return nil
	}
	t.strays = append(t.strays, l)
	if len(t.strays) == maxStrays || len(l.text) > maxStrayLength {
		return t.refuseStrays()
	}
	return nil
}

const maxStrayLength = 8 << 10

func (t *transcript) passOver(l numberedLine) {
	t.passedOver++
	t.other.firstOther = cmp.Or(t.other.firstOther, l.number)
	t.interruptDump(l)
	switch {
	case indexActions(l.text) == len(l.text):
	case mentionsMod().MatchString(l.text):
		t.warnf(l.number, "passed over a command that is quoted within other text")
	case quotesRule(l.text):
		t.warnOnce(l.number, "passed over a rule that is quoted within other text, here and below")
	}
}

// refuseStrays gives each stray line the error that flow text has for it.
func (t *transcript) refuseStrays() error {
	if t.other.foreign != nil && !t.emitted {
		return t.other.foreign.refusal()
	}
	strays := t.strays
	t.strays = nil
	for _, l := range strays {
		if text := uncomment(l.text); isOtherText(text) {
			word, _, _ := strings.Cut(strings.TrimPrefix(text, "sudo "), " ")
			t.fail(l.number, fmt.Errorf(`%.40q begins no rule, and no command that tailor reads; put "#" before a comment`, word))
			continue
		}
		if err := t.line(l.text, l.number); err != nil {
			return err
		}
	}
	return nil
}

// showsMoreBelow reports whether one of the next lines will make the file lenient.
// Notes may well have a rule before their first fence or prompt.
func (t *transcript) showsMoreBelow() bool {
	if t.lines.number <= t.plainUpTo {
		return false
	}
	var taken []numberedLine
	defer func(number int) { t.lines.putBack(taken...); t.lines.number = number }(t.lines.number)
	for size := 0; len(taken) < maxStrays && size < maxStatement; {
		l, err := t.lines.next()
		if err != nil {
			break
		}
		taken, size, t.plainUpTo = append(taken, l), size+len(l.text), l.number
		if t.showsMore(strings.TrimSpace(l.text)) {
			return true
		}
	}
	return false
}

// showsMore reports whether a line is a fence, a prompt, a command or a part of a dump.
func (t *transcript) showsMore(text string) bool {
	switch {
	case isFence(text), isOutput(text):
		return true
	case uncomment(text) == "", startsWithKeyword(text):
		return false
	}
	bare := undecorate(text)
	_, _, isPrompt := splitPrompt(bare)
	return isPrompt || (t.isCommand(bare) && toolCall().MatchString(bare))
}

func isFence(text string) bool {
	return strings.HasPrefix(text, "```") || strings.HasPrefix(text, "~~~")
}

func (t *transcript) beLenient() {
	if t.lenient {
		return
	}
	t.lenient = true
	for _, l := range t.strays {
		t.passOver(l)
	}
	t.strays = nil
}

// be names the kind of file, unless something earlier has.
func (t *transcript) be(format string) {
	t.beLenient()
	if !t.told {
		t.format, t.told = format, true
	}
}

func (t *transcript) fence() {
	t.beLenient()
	if !t.replayHashLines(t.hash != hashComment && t.hashLines != nil, numberedLine{"```", t.lines.number}) {
		t.hash, t.fenced = hashUnknown, !t.fenced
		t.dump.endBlock()
	}
}

func (t *transcript) warnOnce(line int, text string) {
	if !t.warned[text] {
		t.warned[text] = true
		t.warnf(line, "%s", text)
	}
}

func (t *transcript) finish() error {
	t.findScript()
	if !t.lenient {
		if err := t.refuseStrays(); err != nil {
			return err
		}
	}
	if t.passedOver > 0 {
		t.be("notes with flow text")
	}
	t.closeDump()
	t.useShownFiles()
	if err := t.end(); err != nil {
		return err
	}
	return t.judge()
}

// isPlainSoFar reports whether nothing but flow text has been met, and nothing waits to be judged.
func (t *transcript) isPlainSoFar() bool {
	hasOtherText := t.lenient || t.isScript || t.commands > 0
	return !hasOtherText && t.hashLines == nil && t.strays == nil && t.held == nil
}
