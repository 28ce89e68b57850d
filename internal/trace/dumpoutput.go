package trace

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
	"tailor/internal/trace/shell"
)

// dumpState says whose rules a transcript is showing.
type dumpState struct {
	dumps

	// These follow the lines as they are read.
	awaited     []awaitedDump // commands whose output has not begun
	line        int           // of those commands
	expected    bool          // a command or a heading has named the switch
	open        bool          // its output has begun
	interrupted bool          // by other text, or by the header of another reply
	apart       bool          // other text or a fence has come since its last line
	elided      bool          // the line before says that text is left out, and the output has not begun
	more        bool          // the last reply's header promised another
	partRules   int           // rules since that header
	perSwitch   *awaitedDump  // Mininet's command, whose output has a heading for each switch

	// These follow the rules as they are parsed, which is later if tables have names.
	name      string
	lastTable int
	unclaimed bool // no command or heading says whose the next rule is
}

type awaitedDump struct {
	name    string
	filter  flow.Mod
	partial bool // it went through a program such as grep
}

var (
	replyHeader    = textfile.Pattern(`(?i)^(?:OFP|NX)ST_FLOW +reply\b[^=]*\(xid=\w+\):?(?: +flags=(\S+))?$`)
	mininetHeading = textfile.Pattern(`^\*\*\* +(\S+) +-+$`)
)

// expectDump notes a dump-flows command, whose output may follow.
func (t *transcript) expectDump(call ofctlCall, everySwitch bool) {
	t.accept()
	if call.Redirected && !call.Piped {
		return
	}
	if t.dump.open || t.dump.line != call.Line { // commands on one line print in turn
		t.closeDump()
	}
	d := awaitedDump{name: t.console.switchName(call.Place, bridgeOf(call.operands[0].Value)), filter: everything, partial: call.Piped}
	if filter := shell.Join(call.operands[1:], ","); filter.Value != "" {
		var err error
		d.filter, err = flow.ParseMod("delete " + filter.Value)
		d.partial = d.partial || err != nil
	}
	switch bridge := call.operands[0]; {
	case everySwitch:
		t.dump.perSwitch = &d
	case (bridge.WhyUnknown == "" || bridge.Unset) && len(t.dump.awaited) < maxSwitches:
		t.dump.awaited, t.dump.expected, t.dump.line = append(t.dump.awaited, d), true, call.Line
	}
}

// heading reads a line that stands before the rules of a dump, and reports whether it is one.
func (t *transcript) heading(l numberedLine, text string) bool {
	d := &t.dump
	if m := mininetHeading().FindStringSubmatch(text); m != nil {
		t.be("a terminal transcript")
		command := d.perSwitch
		t.closeDump()
		next := awaitedDump{filter: everything}
		if command != nil {
			next = *command
		}
		next.name = t.console.switchName(t.console.place(), m[1])
		d.awaited, d.expected, d.perSwitch, d.line = []awaitedDump{next}, true, command, l.number
		return true
	}
	m := replyHeader().FindStringSubmatch(text)
	if m == nil {
		return heading().MatchString(text)
	}
	t.beLenient()
	t.other.showsTable, d.apart = true, false
	const fullReply = 200 // rules; the oldest versions do not say that more will follow
	switch continues := d.more || (d.partRules >= fullReply && len(d.awaited) == 0); {
	case d.open && continues:
	case len(d.awaited) > 0:
		t.openDump(l.number)
	case d.open:
		d.interrupted = true
	}
	d.more, d.partRules = strings.Contains(strings.ToLower(m[1]), "more"), 0
	return true
}

// openDump begins the output of the next command that awaits one.
func (t *transcript) openDump(line int) {
	d := &t.dump
	next := d.awaited[0]
	next.partial = next.partial || d.elided
	d.awaited, d.open, d.interrupted, d.apart, d.elided = d.awaited[1:], true, false, false, false
	t.later(func() {
		d.switchTo(next.name)
		d.unclaimed = false
		if !next.partial {
			d.beginDump(next.name, line, next.filter)
		} else if d.known[next.name] != nil {
			t.warnf(line, "this dump of %.80q is partial, so its rules are added to the earlier ones", next.name)
		}
	})
}

// dumpRule notes a rule that is about to be parsed.
func (t *transcript) dumpRule(line int, hasStatistics bool) {
	d := &t.dump
	d.partRules, d.apart = d.partRules+1, false
	switch {
	case !d.open && len(d.awaited) > 1:
		d.awaited = nil
		t.fail(line, errors.New("several dumps print here with no header between them, so their switches cannot be told apart"))
	case !d.open && len(d.awaited) == 1:
		t.openDump(line)
	case hasStatistics && !d.open, d.open && d.interrupted:
		t.later(func() { d.unclaimed = true })
		d.open, d.interrupted = true, false
	}
}

// interruptDump notes a line of other text, which may say that rules are left out, or whose rules follow.
func (t *transcript) interruptDump(l numberedLine) {
	d := &t.dump
	isElided := ellipsis().MatchString(l.text)
	words := strings.FieldsFunc(l.text, func(r rune) bool { return strings.ContainsRune(" \t:=*#[]", r) })
	labelled := slices.IndexFunc(d.awaited, func(a awaitedDump) bool { return slices.Contains(words, path.Base(a.name)) })
	switch {
	case isElided && d.open && !d.apart:
		t.later(func() { d.keepEarlier(l.number) })
	case isElided && !d.open:
		d.elided = len(d.awaited) > 0
	case labelled >= 0 && (d.open || len(d.awaited) > 1):
		d.awaited = d.awaited[labelled:]
		t.openDump(l.number)
	default:
		d.interrupted = true
		d.endBlock()
	}
}

// endBlock notes other text or a fence. An ellipsis beyond it says nothing of the dump on this side.
func (d *dumpState) endBlock() { d.apart, d.elided = true, false }

// noteEmptyDump warns of a dump that shows nothing. Either the switch is empty, or the output was not copied.
func (t *transcript) noteEmptyDump() {
	d := &t.dump
	if d.open || len(d.awaited) != 1 || d.awaited[0].partial || t.console.failed {
		return
	}
	name, line := d.awaited[0].name, d.line
	t.later(func() {
		if d.known[name] != nil {
			t.warnf(line, "this dump shows nothing, which may mean that its output was not copied, so %.80q keeps its rules", name)
		}
	})
}

// closeDump notes that whatever follows is no longer output of the last command.
func (t *transcript) closeDump() {
	d := &t.dump
	t.endONOSList()
	d.endBlock()
	d.awaited, d.perSwitch, d.expected, d.open, d.more, d.partRules = nil, nil, false, false, false, 0
	t.later(func() {
		d.switchTo("")
		d.lastTable = flow.AllTables
	})
}

// deliverRule takes a line of flow text once it is parsed.
func (t *transcript) deliverRule(e Event, err error) {
	d := &t.dump
	if !t.lenient {
		t.emit(e, err)
		return
	}
	if err == nil && d.unclaimed {
		d.unclaimed = false
		t.findOwner(&e)
	}
	if err == nil {
		d.lastTable = int(e.Mod.Table)
	}
	e.Switch = d.name
	d.record(e, err)
}

// findOwner chooses the switch for a dumped rule that no command or heading has named,
// and so for the rules below it.
func (t *transcript) findOwner(e *Event) {
	d := &t.dump
	isFirstInFile := !t.emitted
	// A dump runs through the tables in order, so only a later table can continue one.
	continuesLastDump := int(e.Mod.Table) > d.lastTable
	switch {
	case isFirstInFile: // a file with one dump needs no name for its switch
		d.switchTo("")
	case continuesLastDump:
		t.warnOnce(e.Line, "rules of a later table are taken as part of the dump before them, here and below")
	default:
		t.be("notes with flow text")
		d.switchTo(fmt.Sprintf("line %d", e.Line))
		t.warnf(e.Line, "no command says whose dump begins here, so it is kept apart as the switch %q", d.name)
	}
}

// switchTo ends the open dump, and gives the rules that follow to the named switch.
func (d *dumpState) switchTo(name string) {
	d.endDump()
	d.name = name
}
