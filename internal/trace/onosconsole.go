package trace

import (
	"cmp"
	"strconv"
	"strings"

	"tailor/internal/textfile"
)

// onosConsole is the state of the output of ONOS's "flows" command.
type onosConsole struct {
	device  string
	partial bool // the command has a filter
	missing int  // flows that the device's heading has counted, and that have not come
	line    int  // of that heading
}

// after returns the state once another command has been typed.
func (*onosConsole) after(command string) *onosConsole {
	return &onosConsole{partial: onosFilter().MatchString(command)}
}

var (
	// onosFilter matches a pipe, or a "flows" that selects by a word, a state or a table.
	onosFilter = textfile.Pattern(`(?i)\|| --?f| (?:pending_\w+|removed|failed)\b| \w+:\S+ +\d+`)
	onosDevice = textfile.Pattern(`^deviceId=(\S+), flowRuleCount=(\d+)`)
	onosEntry  = textfile.Pattern(`^(?:id=\w+, state=|[A-Z_]+, bytes=\d+)`)
	// onosOther matches the entries of other lists that begin as a flow does: groups, meters and intents.
	onosOther = textfile.Pattern(`^id=\w+, state=\w+, (?:type|key|unit|appId)=`)
)

func isONOSFlow(text string) bool {
	return onosEntry().MatchString(text) && !onosOther().MatchString(text)
}

// endONOSList ends a device's list. One that has fewer flows than its heading counts is partial.
func (t *transcript) endONOSList() {
	if t.onos != nil && t.onos.missing > 0 {
		line := t.onos.line
		t.later(func() { t.dump.keepEarlier(line) })
		t.onos.missing = 0
	}
}

// onosLine reads a line of that output, and reports whether it is one.
func (t *transcript) onosLine(l numberedLine, text string) bool {
	device := onosDevice().FindStringSubmatch(text)
	if device == nil && !isONOSFlow(text) {
		return false
	}
	t.beLenient()
	t.format, t.told = "the console of ONOS", true
	if t.onos == nil {
		t.onos = new(onosConsole)
	}
	if device != nil {
		t.closeDump()
		name := onosSwitch(device[1])
		t.onos.device, t.onos.line = name, l.number
		t.onos.missing, _ = strconv.Atoi(device[2]) // one that overflows gives the largest
		t.other.showsTable = t.other.showsTable || t.onos.missing == 0
		if !t.onos.partial {
			t.later(func() { t.dump.beginDump(name, l.number, everything) })
		}
		return true
	}
	// Early versions print the selector and the treatment on lines of their own, and terminals wrap long lines.
	for len(text) < textfile.MaxLine && (!strings.Contains(text, "treatment=") || isUnbalanced(text)) {
		next := strings.TrimSpace(t.lines.peek())
		if next == "" || onosEntry().MatchString(next) || onosDevice().MatchString(next) {
			break
		}
		t.lines.take()
		if strings.HasPrefix(next, "selector=") || strings.HasPrefix(next, "treatment=") {
			text += ","
		}
		text += next
	}
	t.onos.missing--
	e := Event{Line: l.number, Switch: t.onos.device}
	t.later(func() {
		var r onosRule
		state := r.parseConsole(text)
		r.emit(&t.dump.dumps, e, state)
	})
	return true
}

func isUnbalanced(text string) bool {
	return strings.Count(text, "[")+strings.Count(text, "{") != strings.Count(text, "]")+strings.Count(text, "}")
}

// parseConsole reads a flow as the console prints it, long or short, and returns its state.
func (r *onosRule) parseConsole(text string) (state string) {
	if !strings.Contains(text, "selector=") || !strings.Contains(text, "treatment=") || isUnbalanced(text) {
		r.failf("the flow ends before its selector and its treatment do")
	}
	for _, item := range splitItems(text) {
		switch key, value, hasValue := strings.Cut(item, "="); key {
		case "id":
			r.set("cookie", "0x"+strings.TrimPrefix(r.spell(key, value), "0x"))
		case "priority":
			r.set(key, r.spell(key, value))
		case "tableId", "table":
			table, _, _ := strings.Cut(value, " ") // early versions have no comma after it
			r.setTable(table)
		case "state":
			state = value
		case "selector":
			for _, term := range splitItems(bracketed(value)) {
				r.criterion(splitTerm(term))
			}
		case "treatment":
			r.treatment(bracketed(value))
		default:
			if !hasValue {
				state = cmp.Or(state, key)
			}
		}
	}
	return state
}

func (r *onosRule) treatment(text string) {
	for _, item := range splitItems(text) {
		key, value, _ := strings.Cut(item, "=")
		list, terms := &r.apply, []string{item}
		switch key {
		case "immediate", "meter", "transition", "metadata":
			terms = splitItems(bracketed(value))
		case "deferred":
			list, terms = &r.write, splitItems(bracketed(value))
		case "cleared", "clearDeferred":
			r.clear, terms = value != "false", nil
		case "StatTrigger":
			terms = nil
		}
		for _, term := range terms {
			if term != "None" && term != "null" {
				name, value := splitTerm(term)
				r.instruction(list, name, value)
			}
		}
	}
}

// splitTerm splits "IN_PORT:1", or the early "IN_PORT{port=1}".
func splitTerm(term string) (name, value string) {
	at := strings.IndexAny(term, ":{")
	if at < 0 {
		return term, ""
	}
	name, value = term[:at], term[at+1:]
	if term[at] == '{' {
		_, value, _ = strings.Cut(strings.TrimSuffix(value, "}"), "=")
	}
	isBareHex := name == "METADATA" || name == "TUNNEL_ID" || (name == "ETH_TYPE" && term[at] == '{' && etherTypes[value] == "")
	if isBareHex && !strings.HasPrefix(value, "0x") {
		value = "0x" + strings.Replace(value, "/", "/0x", 1)
	}
	return name, value
}

// bracketed returns what is inside "[…]" or "Name{…}", and other text as it is.
func bracketed(text string) string {
	open := strings.IndexAny(text, "[{")
	isList := strings.HasPrefix(text, "[") || strings.HasPrefix(text, "Default")
	if !isList || open < 0 || open == len(text)-1 {
		return text
	}
	return text[open+1 : len(text)-1]
}

// splitItems splits text at the commas outside brackets.
func splitItems(text string) (items []string) {
	depth, start := 0, 0
	for i, c := range text + "," {
		switch {
		case c == '[' || c == '{':
			depth++
		case c == ']' || c == '}':
			depth--
		case c == ',' && depth == 0:
			if item := strings.TrimSpace(text[start:i]); item != "" {
				items = append(items, item)
			}
			start = i + 1
		}
	}
	return items
}
