package trace

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace/shell"
)

// An ofctlCall is a command line of ovs-ofctl, or of a tool that is called alike.
type ofctlCall struct {
	*shell.Command
	verb     string
	operands []shell.Text // after the verb: the bridge, and the rest
	strict   bool
	version  ofp.Version // the highest that it may speak
}

func parseOfctl(c *shell.Command) ofctlCall {
	call := ofctlCall{Command: c, version: ofp.V10}
	for words := c.Words[1:]; len(words) > 0; words = words[1:] {
		word := words[0].Value
		name, value, hasValue := strings.Cut(word, "=")
		if !strings.HasPrefix(word, "-") || word == "-" {
			call.operands = append(call.operands, words[0])
			continue
		}
		if !strings.HasPrefix(word, "--") {
			name, value, hasValue = strings.Replace(word[:2], "-o", "-O", 1), word[2:], len(word) > 2
		}
		if slices.Contains(valuedOptions, name) && !hasValue && len(words) > 1 {
			words = words[1:]
			value = words[0].Value
		}
		switch {
		case name == "--strict":
			call.strict = true
		case name == "--bundle":
			call.version = max(call.version, ofp.V14)
		case name == "-O" || strings.HasPrefix(name, "--protocol"):
			for v := ofp.V10; v <= ofp.V15; v++ {
				if strings.Contains(strings.ToLower(value), fmt.Sprintf("flow1%d", v-ofp.V10)) {
					call.version = max(call.version, v)
				}
			}
		}
	}
	// A word before the verb is a variable with options, whose value is unknown.
	at := slices.IndexFunc(call.operands, func(w shell.Text) bool { return w.WhyUnknown == "" })
	if at >= 0 {
		call.WhyUnknown = cmp.Or(call.WhyUnknown, shell.Join(call.operands[:at], "").WhyUnknown)
		call.verb, call.operands = strings.ToLower(path.Base(call.operands[at].Value)), call.operands[at+1:]
	}
	return call
}

var valuedOptions = []string{"-O", "--protocols", "--protocol", "-F", "--flow-format", "-P", "--packet-in-format", "-t", "--timeout", "--target",
	"-p", "--private-key", "-c", "--certificate", "-C", "--ca-cert"}

// ofctl follows ovs-ofctl, Mininet's dpctl, and the dump of ovs-appctl.
func (t *transcript) ofctl(c *shell.Command) {
	call := parseOfctl(c)
	everySwitch := t.console.prompt.mininet && c.Program() == "dpctl"
	if everySwitch {
		call.operands = append([]shell.Text{{}}, call.operands...)
	}
	isDatapath := slices.ContainsFunc(c.Words, func(w shell.Text) bool {
		return strings.HasPrefix(w.Value, "dpctl/") || strings.HasPrefix(w.Value, "dpif")
	})
	switch {
	case isDatapath:
	case slices.ContainsFunc(c.Words, func(w shell.Text) bool { return w.Value == "flow-mod" }):
		t.refuse(c, "the dpctl of ofsoftswitch13 has a syntax that tailor does not read")
	case call.verb == "" && len(call.operands) > 0:
		t.refuse(c, call.operands[0].WhyUnknown)
	case len(call.operands) == 0: // it would print its usage
	case call.verb == "dump-flows":
		t.expectDump(call, everySwitch)
	case slices.Contains([]string{"add-group", "add-groups", "mod-group", "add-meter", "mod-meter"}, call.verb):
		t.warnOnce(c.Line, "groups and meters are left out, here and below; the rules that use them are read")
	case slices.Contains([]string{"add-flow", "add-flows", "mod-flows", "del-flows", "replace-flows", "bundle", "del-groups", "del-meter", "del-meters"}, call.verb):
		t.change(call, everySwitch)
	}
}

// bridgeOf returns the bridge in an argument of ovs-ofctl, which may be the path of its socket.
func bridgeOf(argument string) string {
	if socket, ok := strings.CutSuffix(argument, ".mgmt"); ok {
		return path.Base(strings.TrimPrefix(socket, "unix:"))
	}
	return argument
}

// change follows a command that changes rules.
func (t *transcript) change(call ofctlCall, everySwitch bool) {
	t.closeDump()
	bridge := call.operands[0]
	if !bridge.Unset { // an unset variable still tells one bridge from another
		call.WhyUnknown = cmp.Or(call.WhyUnknown, bridge.WhyUnknown)
	}
	rules := t.rulesOf(call, everySwitch)
	switch whyUnknown := cmp.Or(call.WhyUnknown, rules.WhyUnknown); {
	case t.console.failed:
		t.accept()
		t.warnf(call.Line, "left out a command that printed an error")
		return
	case whyUnknown != "":
		t.refuse(call.Command, whyUnknown)
		return
	}
	t.accept()
	names := []string{t.console.switchName(call.Place, bridgeOf(bridge.Value))}
	if everySwitch {
		names = t.mininetSwitches()
	}
	for _, name := range names {
		t.later(func() { t.apply(call, name, rules) })
	}
}

// rulesOf returns the text of a command's rules, one on each line.
func (t *transcript) rulesOf(call ofctlCall, everySwitch bool) shell.Text {
	arguments := call.operands[1:]
	takesFile := call.verb == "add-flows" || call.verb == "replace-flows" || call.verb == "bundle"
	// ovs-ofctl refuses a rule that spaces have split, but after a comma its meaning is plain.
	isSplit := len(arguments) > 1 && !everySwitch && shell.Join(arguments, "").WhyUnknown == ""
	if isSplit && !slices.ContainsFunc(arguments[:len(arguments)-1], func(w shell.Text) bool { return !strings.HasSuffix(w.Value, ",") }) {
		t.warnOnce(call.Line, "ovs-ofctl would refuse a rule with spaces and no quotes; it is read as if it had them, here and below")
		isSplit = false
	}
	switch {
	case isSplit:
		return shell.Text{WhyUnknown: fmt.Sprintf("%s takes its rule as one argument, and here it has %d; quote the rule", call.verb, len(arguments))}
	case len(arguments) == 0 && !strings.HasPrefix(call.verb, "del-"):
		return shell.Text{WhyUnknown: call.verb + " needs a bridge and a rule"}
	case len(arguments) == 1 && arguments[0].Value == "-" && call.Input != nil:
		return *call.Input
	case len(arguments) == 1 && arguments[0].Value == "-":
		return shell.Text{WhyUnknown: "its rules come from standard input"}
	case takesFile:
		content, ok := t.shell.File(arguments[0].Value)
		if !ok {
			content.WhyUnknown = fmt.Sprintf("its rules are in the file %.80q; replay that file", arguments[0].Value)
		}
		return content
	}
	rule := shell.Join(arguments, " ")
	rule.Value = cmp.Or(strings.TrimSpace(strings.ReplaceAll(rule.Value, "\n", " ")), ",") // a delete of all is no blank line
	return rule
}

// mininetSwitches returns the switches that Mininet ran a command on, which it lists after it.
func (t *transcript) mininetSwitches() (names []string) {
	listed := false
	for len(names) < maxSwitches {
		m := mininetHeading().FindStringSubmatch(strings.TrimSpace(t.lines.peek()))
		if m == nil {
			break
		}
		t.lines.take()
		listed = true
		if commandError().MatchString(t.lines.peek()) {
			t.warnf(t.lines.number, "left out a command that printed an error")
			t.lines.take()
			continue
		}
		names = append(names, t.console.switchName(t.console.place(), m[1]))
	}
	if listed {
		return names
	}
	for _, bridge := range slices.Sorted(maps.Keys(t.console.bridges)) {
		names = append(names, t.console.bridges[bridge].name)
	}
	if names == nil {
		return []string{""}
	}
	return names
}

// apply emits the mods of a command.
func (t *transcript) apply(call ofctlCall, name string, rules shell.Text) {
	if call.verb == "replace-flows" {
		t.dump.beginDump(name, call.Line, everything)
		defer t.dump.endDump()
	}
	for i, line := range strings.Split(rules.Value, "\n") {
		e := Event{Line: call.Line, Switch: name}
		if rules.Line > 0 {
			e.Line = rules.Line + i
		}
		line = uncomment(line)
		if line != "" {
			t.dump.record(withCommand(e, call, line))
		}
	}
}

// withCommand returns e as the event that one line of a command's rules stands for.
func withCommand(e Event, call ofctlCall, line string) (Event, error) {
	command := ""
	switch call.verb {
	case "del-groups", "del-meter", "del-meters":
		kind := ofp.TypeMeterMod
		if call.verb == "del-groups" {
			kind = ofp.TypeGroupMod
		}
		deletion := printedDelete(kind, "DEL "+line+" group_id=all meter=all") // the first of each counts
		e.Kind, e.Raw = Message, deletion.Raw
		return e, deletion.err
	case "mod-flows":
		command = "modify"
	case "del-flows":
		command = "delete"
	case "bundle":
		line = strings.TrimPrefix(line, "flow ")
	}
	if command != "" && call.strict {
		command += "_strict"
	}
	err := parseEvent(&e, strings.TrimSpace(command+" "+line))
	isModify := e.Mod.Command == flow.Modify || e.Mod.Command == flow.ModifyStrict
	if isModify && call.version < ofp.V12 { // there it adds the rule, if none matches
		e.Mod.Version = uint8(ofp.V10)
	}
	if call.version >= ofp.V12 { // there it has one way to say "no VLAN header"
		e.Mod.Match = ofp.Standard(ofp.V15, e.Mod.Match)
	}
	return e, err
}

// vsctl follows the deletion of a bridge, which takes its rules along.
func (t *transcript) vsctl(c *shell.Command) {
	for i, word := range c.Words[:len(c.Words)-1] {
		if word.Value != "del-br" {
			continue
		}
		name := t.console.switchName(c.Place, c.Words[i+1].Value)
		t.closeDump()
		t.later(func() {
			switch {
			case t.dump.known[name] == nil:
			case c.WhyUnknown != "":
				t.emit(Event{Line: c.Line}, fmt.Errorf("cannot tell what this command does: %s", c.WhyUnknown))
			default:
				t.dump.record(Event{Mod: everything, Line: c.Line, Switch: name}, nil)
			}
		})
	}
}
