package trace

import (
	"bufio"
	"errors"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// flowText reads a file for "ovs-ofctl add-flows", or the output of dump-flows.
// Nothing tells the two apart, and people paste one into the other.
type flowText struct {
	*Reader
	tables tableNames
	// deliver takes each line's event, or its error.
	deliver func(Event, error)
	headed  bool // a message of the bus has said whose dump it is
	hidden  int  // rules that Open vSwitch keeps for itself
	appctl  bool // a rule was printed by ovs-appctl

	// Once a table's number has to be inferred, which takes the whole dump,
	// the remaining lines are held.
	held      []numberedLine
	deferred  map[int][]func() // what is to be done once so many of them are parsed
	heldBytes int
}

type numberedLine struct {
	text   string
	number int
}

// maxHeld bounds a dump whose tables have names but no numbers.
const maxHeld = 256 << 20

// readFlowText reads a message of the bus. Files go through a [transcript].
func readFlowText(r *Reader, text *bufio.Reader) step {
	t := &flowText{Reader: r, deliver: r.emit}
	return eachLine(text, func(line string, number int) error {
		prompt, command, ok := strings.Cut(line, "# ")
		if ok && strings.Contains(prompt, "@") && bridgeHeading().MatchString(strings.TrimSpace(command)) {
			line = command // root's prompt is no comment
		} else if ok && userAtHost().MatchString(line) && mentionsMod().MatchString(command) {
			return errors.New("this is a command at a prompt; publish only its rule")
		}
		return t.line(line, number)
	}).atEnd(t.end)
}

// later runs do once the lines so far have been delivered.
func (t *flowText) later(do func()) {
	if t.held == nil {
		do()
		return
	}
	t.deferred[len(t.held)] = append(t.deferred[len(t.held)], do)
	t.heldBytes += 1 << 10
}

func (t *flowText) line(line string, number int) error {
	line = uncomment(line)
	if line == "" || t.tables.learn(line) {
		return nil
	}
	if !t.strict && (hasPrefixFold(line, "table_id") || hasPrefixFold(line, "duration")) {
		if hiddenRule().MatchString(line) {
			t.hidden++
			return nil
		}
		if !t.appctl && appctlRule().MatchString(line) {
			t.appctl = true
			t.warnf(number, `ovs-appctl prints no cookies, timeouts or flags, so its rules are read as having none; "ovs-ofctl -O OpenFlow13 dump-flows" prints them`)
		}
	}
	line, unnamed := t.tables.resolve(line)
	needsInference := unnamed && !t.strict && isDumped(line)
	if t.held != nil || needsInference {
		if t.held == nil {
			t.deferred = map[int][]func(){}
		}
		t.held = append(t.held, numberedLine{line, number})
		t.heldBytes += len(line) + 32
		if t.heldBytes > maxHeld {
			return errors.New("a dump with named tables is longer than the limit of 256 MiB; dump it with --no-names")
		}
		return nil
	}
	t.parse(line, number)
	return nil
}

func (t *flowText) parse(line string, number int) {
	e := Event{Line: number}
	err := parseEvent(&e, line)
	if err != nil && !t.strict && redacted().MatchString(line) {
		err = parseEvent(&e, redacted().ReplaceAllString(line, ""))
	}
	if err != nil && (heading().MatchString(line) || t.names(line)) {
		return
	}
	t.take(&e, err)
}

func (t *flowText) take(e *Event, err error) {
	if err == nil && e.Kind == Mod && e.Mod.Command == flow.Add {
		t.tables.last, t.tables.used[e.Mod.Table] = int(e.Mod.Table), true
	}
	t.deliver(*e, err)
}

// takePlain delivers a line that is a mod or a barrier and nothing else, and reports whether it was.
// It spares the lines of a plain file every question about their looks.
func (t *flowText) takePlain(line string, number int) bool {
	if strings.IndexByte(line, '#') >= 0 || isStatistics(line) {
		return false
	}
	line, unnamed := t.tables.resolve(line)
	if unnamed {
		return false
	}
	e := Event{Line: number}
	if err := parseEvent(&e, line); err != nil {
		return false
	}
	t.take(&e, nil)
	return true
}

// names reports whether a line says whose dump follows. A message of the bus is
// for one switch, so only its first such line counts.
func (t *flowText) names(line string) bool {
	if t.headed || !bridgeHeading().MatchString(line) {
		return false
	}
	t.headed = true
	return true
}

func (t *flowText) end() error {
	if t.held != nil {
		inferred, err := t.tables.infer(t.held)
		if err != nil {
			return err
		}
		if inferred != "" {
			t.warnf(t.held[0].number, `the dump names tables without their numbers, so these are assumed: %s; for the true ones, dump with --no-names`, inferred)
		}
		for i, l := range t.held {
			line, _ := t.tables.resolve(l.text)
			t.parse(line, l.number)
			for _, do := range t.deferred[i+1] {
				do()
			}
		}
	}
	if t.hidden > 0 {
		t.warnf(0, "left out %d hidden rules, which Open vSwitch keeps for itself and no controller can see", t.hidden)
	}
	return nil
}

// parseEvent makes e the mod or barrier in a line that has no comment.
func parseEvent(e *Event, line string) (err error) {
	if len(line) <= len("barrier;") && strings.EqualFold(strings.TrimRight(line, ",;"), "barrier") {
		e.Kind = Barrier
		return nil
	}
	if e.Mod, err = flow.ParseMod(line); err != nil && datapathFlow().MatchString(line) {
		return errors.New(`this is a flow of the datapath's cache, not an OpenFlow rule; use "ovs-ofctl dump-flows BRIDGE"`)
	}
	return err
}

var (
	// heading matches what stands between the rules of a dump: the header of a
	// reply, a prompt (of which a "#" has gone as a comment), and ovs-ofctl's own log.
	heading = textfile.Pattern(`(?i)^(?:(?:OFP|NX)ST_(?:FLOW|TABLE\w*) +reply\b[^=]*\(xid=\w+\):?(?: +flags=\S+)?$` +
		`|[\w.-]+@[\w.-]+(?::\S*)?$|\[[\w.-]+@[^\]]*\]\$?$|mininet>(?: *dpctl +dump-flows.*)?$` +
		`|[\dT:.Z-]+\|\d+\|\w+\|(?:INFO|WARN)\|)`)
	// bridgeHeading matches the command that made a dump, or Mininet's "*** s1 -----".
	bridgeHeading = textfile.Pattern(`(?i)^(?:.{0,80}[$%>] *)?(?:sudo +|sh +)?ovs-(?:ofctl|appctl) [^;&]*dump-flows` +
		`(?: +-O +\S+| +-\S+)* +(\S+)[^;&]*$|^\*\*\* +(\S+) +-+$`)
	// redacted matches a statistic that an author has replaced, as in "duration=Xs", and the reference switch's own.
	redacted     = textfile.Pattern(`\b(?:duration|n_packets|n_bytes|idle_age|hard_age)=[^,\s]*[^\d.s,\s][^,\s]*,|\b(?:duration|n_packets|n_bytes)=\.+,|\bduration_n?sec=\w+,`)
	datapathFlow = textfile.Pattern(`\bpackets:\d+, bytes:\d+, used:`)
	// hiddenRule matches the rules that only ovs-appctl shows: those of the
	// internal table, and in-band control's, whose priorities exceed OpenFlow's.
	hiddenRule = textfile.Pattern(`(?i)^table_id *= *254\b|^duration *=.*\bpriority *= *18000\d\b`)
	appctlRule = textfile.Pattern(`(?i)^(?:table_id *= *\d+[ ,]+)?duration *= *\d+s[ ,]+n_packets\b`)
)

// typed matches what no dump prints before the actions: a command, or a table's
// name without ", " after it. There a name is more likely a slip than a table.
var typed = textfile.Pattern(`(?i)^(?:add|modify|delete)|\btable=[a-z_][^\s,]*(?:,\S|,$|\s+[^,\s]|\s+$)`)

func isDumped(line string) bool { return !typed().MatchString(line[:indexActions(line)]) }

func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && s[0]|0x20 == prefix[0]|0x20 && strings.EqualFold(s[:len(prefix)], prefix)
}
