package trace

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"tailor/internal/textfile"
	"tailor/internal/trace/shell"
)

var logout = textfile.Pattern(`^(?:exit|logout)\b`)

// prompted reads a command that was typed at a prompt.
func (t *transcript) prompted(l numberedLine, p prompt, command string) error {
	t.noteEmptyDump()
	t.console.hasPrompts, t.console.asked = true, nothingAsked
	command = strings.TrimSpace(command)
	if command == "" || strings.HasSuffix(command, "^C") { // nothing was run
		t.beLenient()
		t.closeDump()
		return nil
	}
	t.be("a terminal transcript")
	t.closeDump()
	first, _, _ := strings.Cut(command, " ")
	startsWithNode := p.mininet && first != "dpctl" && !shell.IsWrapper(first) && !t.isCommand(command)
	switch {
	case logout().MatchString(command) && len(t.console.logins) > 0:
		t.console.logins = t.console.logins[:len(t.console.logins)-1]
	case startsWithNode && toolCall().MatchString(command):
		return t.statement(l, command[len(first):], p) // as in "s1 ovs-ofctl ...", where a node runs it
	case t.isCommand(command), toolCall().MatchString(command), shell.IsWrapper(first), first == "cat", t.namesShownFile(command):
		return t.statement(l, command, p)
	case looksLikeRule(command):
		t.fail(l.number, fmt.Errorf("%.40q is given a rule, but is no command that tailor knows", first))
		return nil
	}
	t.noteForeign(command, l.number)
	t.leaveOutCommand(command, l.number)
	t.other.noteProgram(command, l.number)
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
		t.fail(l.number, err)
	case t.commands > before:
	case t.lenient:
		t.noteForeign(text, l.number)
		t.other.firstOther = cmp.Or(t.other.firstOther, l.number)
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
	commandError   = textfile.Pattern(`^\s*(?:ovs-ofctl: |OFPT_ERROR|(?:-?bash|sudo|sh): .*not found|curl: \(\d+\)|\S+\|WARN\|.*failed)`)
)

// unparsed deals with a statement that no shell would take.
func (t *transcript) unparsed(l numberedLine, text string, rest []numberedLine, err error) error {
	hasMod := func(l numberedLine) bool { return mentionsMod().MatchString(l.text) }
	isUsage := placeholder().MatchString(text)
	matters := hasMod(l) || (t.isScript && slices.ContainsFunc(rest, hasMod))
	if isUsage || !matters {
		return t.stray(l)
	}
	t.be("shell commands")
	t.fail(l.number, fmt.Errorf("the command does not parse: %w", err))
	return nil
}

// placeholder matches what stands for an argument in a command's synopsis.
var placeholder = textfile.Pattern(`\s<[\pL][\pL\w -]*>`)

// command is told of each command that a statement would run.
func (t *transcript) command(c *shell.Command) {
	program := strings.ToLower(c.Program())
	t.other.noteProgram(program, c.Line)
	printsToTerminal := t.console.prompt.shown && !c.Piped && !c.Redirected
	logsIn := printsToTerminal && shell.IsWrapper(program) && c.Place != t.console.place()
	switch {
	case strings.HasSuffix(program, "ofctl"), program == "dpctl", program == "ovs-appctl":
		t.ofctl(c)
	case program == "ovs-vsctl":
		t.vsctl(c)
	case program == "curl":
		t.followCurl(c)
	case program == "cat" && len(c.Words) == 2 && printsToTerminal:
		t.showFile(c.Words[1].Value)
	case (program == "source" || program == ".") && len(c.Words) > 1 && !t.console.prompt.shown:
		t.warnf(c.Line, "the file %.80q is not read, though it may set variables or rules", c.Words[1].Value)
	case logsIn && len(t.console.logins) < maxDepth:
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
		if tool := slices.IndexFunc(c.Words, func(w shell.Text) bool { return strings.HasSuffix(w.Value, "ofctl") }); tool > 0 && tool < verb {
			place := shell.Join(c.Words[:tool], " ").Value
			if place == "kubectl ko" { // Kube-OVN's plugin, which takes the node after "ofctl"
				tool++
				place = c.Words[tool].Value
			}
			c.Place, c.Words = c.Place.Within(place), c.Words[tool:]
		}
		t.ofctl(c)
	case mentionsMod().MatchString(whole):
		t.refuse(c, cmp.Or(c.WhyUnknown, c.Words[0].WhyUnknown, fmt.Sprintf("%.40q is no command that tailor knows", c.Program())))
	default:
		t.leaveOutCommand(whole, c.Line)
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
	t.fail(c.Line, fmt.Errorf("cannot tell what this command does: %s", why))
}
