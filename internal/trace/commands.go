package trace

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"tailor/internal/textfile"
	"tailor/internal/trace/shell"
)

// A hashMeaning says what a "#" with nothing before it is: root's prompt, or a comment.
type hashMeaning uint8

const (
	hashUnknown hashMeaning = iota
	hashPrompt
	hashComment
)

// A console is the state of the terminal that a transcript shows.
type console struct {
	prompt prompt        // of the current command
	logins []shell.Place // entered by ssh or the like, and not yet left
	failed bool          // the current command printed an error
	// bridges says how each was first seen. Mininet's prompt hides the host, so
	// a bridge that is seen there is the one of that name at any other prompt.
	bridges map[string]firstSight
}

type firstSight struct {
	name        string
	fromMininet bool
}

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
	case !t.isCommand(command):
		if t.passedOver > 0 || t.commands > 0 { // a heading in notes
			t.dump.interrupted = true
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

var logout = textfile.Pattern(`^(?:exit|logout)\b`)

// prompted reads a command that was typed at a prompt.
func (t *transcript) prompted(l numberedLine, p prompt, command string) error {
	command = strings.TrimSpace(command)
	if command == "" { // as at the end of what was copied
		t.beLenient()
		t.closeDump()
		return nil
	}
	t.be("a terminal transcript")
	t.closeDump()
	first, _, _ := strings.Cut(command, " ")
	switch {
	case logout().MatchString(command) && len(t.console.logins) > 0:
		t.console.logins = t.console.logins[:len(t.console.logins)-1]
	case p.mininet && !shell.IsWrapper(first) && first != "dpctl" && toolCall().MatchString(command) && !t.isCommand(command):
		return t.statement(l, command[len(first):], p) // as in "s1 ovs-ofctl ...", where a node runs it
	case t.isCommand(command), toolCall().MatchString(command), shell.IsWrapper(first), first == "cat":
		return t.statement(l, command, p)
	case looksLikeRule(command):
		t.emit(Event{Line: l.number}, fmt.Errorf("%.40q is given a rule, but is no command that tailor knows", first))
		return nil
	}
	t.noteForeign(command, l.number)
	t.passOver(l)
	t.onos = t.onos.after(command)
	return nil
}

// statement follows the shell statement that starts with text, on line l.
func (t *transcript) statement(l numberedLine, text string, p prompt) error {
	var taken []numberedLine
	size, started := 0, false
	statement, err := shell.Parse(l.number, func() (string, bool) {
		if !started {
			started = true
			return straightQuotes.Replace(text), true
		}
		next, err := t.lines.next()
		if err != nil {
			return "", false
		}
		taken, size = append(taken, next), size+len(next.text)+1
		line := next.text
		if p.shown { // a shell asks for more with "> "
			line = secondPrompt().ReplaceAllString(line, "")
		}
		return line, size < maxStatement && (t.isScript || !strings.HasPrefix(line, "```"))
	})
	if size >= maxStatement {
		err = fmt.Errorf("it is longer than the limit of %d MiB", maxStatement>>20)
	}
	if err != nil {
		t.lines.retry(taken)
		return t.unparsed(l, text, taken, err)
	}
	t.console.prompt, t.console.failed = p, (p.shown || !t.isScript) && commandError().MatchString(t.lines.peek())
	before := t.commands
	exited, err := t.shell.Follow(statement, t.console.place())
	t.exited = exited && t.isScript
	switch {
	case err != nil:
		t.later(func() { t.emit(Event{Line: l.number}, err) })
	case t.commands > before:
	case t.lenient:
		t.noteForeign(text, l.number)
		t.passedOver += 1 + len(taken)
	default:
		t.lines.retry(taken)
		return t.stray(l)
	}
	return nil
}

const maxStatement = 16 << 20

var (
	straightQuotes = strings.NewReplacer("“", `"`, "”", `"`, "‘", "'", "’", "'") // as word processors and blogs set them
	secondPrompt   = textfile.Pattern(`^\s*> ?`)
	commandError   = textfile.Pattern(`^\s*(?:ovs-ofctl: |OFPT_ERROR|(?:-?bash|sudo|sh): .*not found|curl: \(\d+\))`)
)

// unparsed deals with a statement that no shell would take.
func (t *transcript) unparsed(l numberedLine, text string, rest []numberedLine, err error) error {
	hasMod := func(l numberedLine) bool { return mentionsMod().MatchString(l.text) }
	isUsage := placeholder().MatchString(text)
	if isUsage || !(hasMod(l) || (t.isScript && slices.ContainsFunc(rest, hasMod))) {
		return t.stray(l)
	}
	t.be("shell commands")
	t.later(func() { t.emit(Event{Line: l.number}, fmt.Errorf("the command does not parse: %w", err)) })
	return nil
}

// placeholder matches what stands for an argument in a command's synopsis.
var placeholder = textfile.Pattern(`\s<[\pL][\pL\w -]*>`)

func (c *console) place() shell.Place {
	if c.prompt.host == "" && len(c.logins) > 0 {
		return c.logins[len(c.logins)-1]
	}
	return c.prompt.host
}

// switchName returns the name of a bridge at a place.
func (c *console) switchName(place shell.Place, bridge string) string {
	name := string(place.Within(bridge))
	if place != c.place() {
		return name
	}
	first, seen := c.bridges[bridge]
	if !seen {
		remember(&c.bridges, bridge, firstSight{name, c.prompt.mininet}, maxSwitches)
	}
	if seen && (first.fromMininet || c.prompt.mininet) {
		return first.name
	}
	return name
}

// command is told of each command that a statement would run.
func (t *transcript) command(c *shell.Command) {
	switch program := strings.ToLower(c.Program()); {
	case strings.HasSuffix(program, "ofctl"), program == "dpctl", program == "ovs-appctl":
		t.ofctl(c)
	case program == "ovs-vsctl":
		t.vsctl(c)
	case program == "curl":
		t.curl(c)
	case program == "cat" && len(c.Words) == 2 && t.console.prompt.shown && !c.Piped && !c.Redirected:
		t.showFile(c.Words[1].Value)
	case shell.IsWrapper(program) && c.Place != t.console.place() && t.console.prompt.shown && len(t.console.logins) < maxDepth:
		t.console.logins = append(t.console.logins, c.Place)
	case slices.Contains([]string{"echo", "printf", "man", "grep", "logger", "which"}, program):
	default:
		t.unknownCommand(c)
	}
}

// unknownCommand deals with a program that may be ovs-ofctl under another name, or may run it.
func (t *transcript) unknownCommand(c *shell.Command) {
	whole := shell.Join(c.Words, " ").Value
	verb := slices.IndexFunc(c.Words, func(w shell.Text) bool { return w.Value == "dump-flows" })
	switch {
	case verb > 0 && c.Program() != "ovs-dpctl":
		if tool := slices.IndexFunc(c.Words, func(w shell.Text) bool { return strings.HasSuffix(w.Value, "ofctl") }); tool > 0 {
			c.Place, c.Words = c.Place.Within(shell.Join(c.Words[:tool], " ").Value), c.Words[tool:]
		}
		t.ofctl(c)
	case mentionsMod().MatchString(whole):
		t.refuse(c, cmp.Or(c.Doubt, c.Words[0].Doubt, fmt.Sprintf("%.40q is no command that tailor knows", c.Program())))
	}
}

// accept notes that a command matters.
func (t *transcript) accept() {
	t.be("shell commands")
	t.commands++
}

// refuse reports a command whose effect cannot be known.
func (t *transcript) refuse(c *shell.Command, why string) {
	t.accept()
	t.later(func() { t.emit(Event{Line: c.Line}, fmt.Errorf("cannot tell what this command does: %s", why)) })
}

// showFile takes the typed rules that follow a "cat" as the file's content, for a later command to load.
func (t *transcript) showFile(name string) {
	var lines []string
	content, size, rules := shell.Text{Line: t.lines.number + 1}, 0, 0
	for size < maxStatement {
		l, err := t.lines.next()
		if err != nil {
			break
		}
		text := strings.TrimSpace(l.text)
		isRule := startsWithKeyword(text) && isWholeRule(text) && !isStatistics(text)
		isComment := strings.HasPrefix(text, "#") && !t.isCommand(strings.TrimSpace(text[1:]))
		if !isRule && !isComment && text != "" {
			t.lines.putBack(l)
			break
		}
		if len(lines) == 0 {
			content.Line = l.number
		}
		if isRule {
			rules++
		}
		lines, size = append(lines, text), size+len(text)+1
	}
	if rules > 0 {
		content.Value = strings.Join(lines, "\n")
		t.shell.SetFile(name, content)
		remember(&t.unused, name, content, maxDepth)
	}
}

// useShownFiles reads the files that were shown but never loaded, if the transcript has no other rules.
func (t *transcript) useShownFiles() {
	alone := !t.emitted && t.held == nil && len(t.unused) == 1
	for _, name := range slices.Sorted(maps.Keys(t.unused)) {
		content := t.unused[name]
		if !alone {
			t.warnf(content.Line, "left out the rules of %.80q, since no command loads it", name)
			continue
		}
		for i, line := range strings.Split(content.Value, "\n") {
			_ = t.line(line, content.Line+i) // it is shorter than the limit
		}
	}
}
