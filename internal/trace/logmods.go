package trace

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

const anyTable = "255"

var printedCommands = map[string]flow.Command{
	"ADD": flow.Add, "MOD": flow.Modify, "MOD_STRICT": flow.ModifyStrict, "DEL": flow.Delete, "DEL_STRICT": flow.DeleteStrict,
}

func (l *ovsLog) flowMod(h header) (e entry) {
	if l.sawMod && l.sent != l.header.sent {
		l.warnOnce("the log has flow-mods both sent and received, so some may count twice; keep the lines of one program")
	}
	l.sawMod, l.sent, l.expect = true, l.header.sent, nothing
	if strings.HasPrefix(h.body, "***") { // as in ***decode error: OFPBAC_BAD_VENDOR***
		l.expect = details
		return l.malformed(l.at, fmt.Sprintf("Open vSwitch printed %.60q", h.body))
	}
	// In OpenFlow 1.0 only an extension names tables. Without it a mod spans them all.
	table := "0"
	if h.version == ofp.V10 && !l.tableIDs[l.at.link()] {
		table = anyTable
		if _, rest := cutWord(h.body); hasPrefixFold(rest, "table:") {
			remember(&l.tableIDs, l.at.link(), true, maxConnections)
		}
	}
	e.Mod, e.err = parsePrintedMod(h.body, table)
	e.Mod.Version = uint8(h.version)
	if e.Mod.Command == flow.Delete && l.sawGroup && h.version > ofp.V10 {
		l.warnOnce("Open vSwitch does not print a delete's out_group, so this delete and later ones are read as having none; a capture keeps it")
	}
	return e
}

// parsePrintedMod reads a flow-mod such as
//
//	ADD table:1 priority=5,tcp cookie:0x7 idle:300 send_flow_rem actions=output:2
//
// by way of flow text. Table is the one that is meant where none is printed.
func parsePrintedMod(body, table string) (flow.Mod, error) {
	split := indexActions(body)
	if split == len(body) {
		return flow.Mod{}, errors.New(`the flow-mod ends before "actions="; is the line cut short or wrapped?`)
	}
	word, rest := cutWord(body[:split])
	command, ok := printedCommands[strings.ToUpper(word)]
	if !ok {
		return flow.Mod{}, fmt.Errorf("%.40q is not ADD, MOD, MOD_STRICT, DEL or DEL_STRICT", word)
	}
	var cookie, earlier, buffer string
	var text strings.Builder
	text.Grow(len(body) + 32)
	text.WriteString(command.String())
	write := func(key, value string) { text.WriteString(key); text.WriteString(value) }
	for rest != "" {
		word, rest = cutWord(rest)
		switch key, value := printedKey(word); key {
		case "table":
			table = value
		case "buf":
			buffer = value
		case "cookie": // the one to set comes first, and then the one to select by
			masked := strings.Contains(value, "/")
			selects, sets := masked && command != flow.Add, !masked && !command.Deletes()
			if selects || sets {
				earlier, cookie = cookie, value
			}
		case "idle":
			write(" idle_timeout=", value)
		case "hard":
			write(" hard_timeout=", value)
		case "pri":
			write(" priority=", value)
		default:
			write(" ", word)
		}
	}
	if command == flow.Add && table == anyTable {
		table = "0" // the switch's choice
	}
	write(" table=", table)
	if cookie != "" {
		write(" cookie=", cookie)
	}
	if !command.Deletes() {
		write(" ", body[split:])
	}
	m, err := flow.ParseMod(text.String())
	if earlier != "" && err == nil {
		m.NewCookie = new(uint64)
		*m.NewCookie, err = strconv.ParseUint(earlier, 0, 64)
	}
	if buffer != "" && err == nil {
		var id uint64
		id, err = strconv.ParseUint(buffer, 0, 32)
		m.Buffer = flow.Option{Value: uint32(id), Set: true}
	}
	return m, err
}

// printedKey splits a word such as "idle:300". A match has no such key.
func printedKey(word string) (key, value string) {
	if i := strings.IndexByte(word, ':'); i >= 0 && i <= len("cookie") {
		return strings.ToLower(word[:i]), word[i+1:]
	}
	return "", ""
}

// printedDelete reads a group-mod such as "DEL group_id=1,type=all", or a
// meter-mod such as "DEL meter=1". A delete takes the rules that use the group
// or meter with it, so it gets its bytes back. Any other is only a fence.
func printedDelete(t ofp.Type, line string) (e entry) {
	e.Kind = Message
	if !hasPrefixFold(line, "DEL") {
		return e
	}
	key := "group_id="
	if t == ofp.TypeMeterMod {
		key = "meter="
	}
	text := valueOf(line, key)
	id, err := strconv.ParseUint(text, 0, 32)
	switch {
	case t == ofp.TypeMeterMod && (text == "slowpath" || text == "controller"): // no rule can use them
	case t == ofp.TypeMeterMod && text == "all":
		e.Raw = ofp.MeterMod{Command: ofp.CommandDelete, ID: ofp.AllMeters}.Encode(ofp.V13, 0)
	case text == "all":
		e.Raw = ofp.GroupMod{Command: ofp.CommandDelete, ID: ofp.AllGroups}.Encode(ofp.V13, 0)
	case err != nil:
		e.err = fmt.Errorf("the delete needs a number after %q", key)
	case t == ofp.TypeMeterMod:
		e.Raw = ofp.MeterMod{Command: ofp.CommandDelete, ID: uint32(id)}.Encode(ofp.V13, 0)
	default:
		e.Raw = ofp.GroupMod{Command: ofp.CommandDelete, ID: uint32(id)}.Encode(ofp.V13, 0)
	}
	return e
}

// monitorEvent reads a line of "ovs-ofctl monitor BRIDGE watch:", such as
//
//	event=ADDED table=0 cookie=0x5 arp actions=output:1
func (l *ovsLog) monitorEvent(line string) {
	event, rule := cutWord(line)
	if hasPrefixFold(rule, "reason=") {
		_, rule = cutWord(rule)
	}
	split := indexActions(rule)
	if split == len(rule) {
		rule += " actions=drop"
	}
	var e entry
	e.Mod, e.err = flow.ParseMod(rule)
	switch strings.ToUpper(event) {
	case "EVENT=INITIAL", "EVENT=ADDED":
	case "EVENT=MODIFIED": // as in OpenFlow 1.0, since the monitor may not have shown the rule
		e.Mod.Command, e.Mod.Version = flow.ModifyStrict, uint8(ofp.V10)
	case "EVENT=DELETED", "EVENT=REMOVED":
		e.Mod = flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: e.Mod.Match, Priority: e.Mod.Priority, Table: e.Mod.Table}}
	case "EVENT=ABBREV", "EVENT=PAUSED", "EVENT=RESUMED":
		l.warnOnce("the monitor does not show every change from here on")
		return
	default:
		e.err = errors.New(`a monitor's line starts with event=ADDED, MODIFIED or DELETED`)
	}
	l.sawEvent = true
	if valueOf(rule[:split], "priority=") == "" {
		l.warnOnce(`ovs-ofctl monitor prints no priorities, so its rules get 32768, and those with one match become one; "ovs-ofctl snoop" prints them`)
	}
	l.deliver(l.at, e)
}

func cutWord(s string) (word, rest string) {
	word, _, _ = strings.Cut(s, " ")
	word, _, _ = strings.Cut(word, "\t")
	return word, strings.TrimSpace(s[len(word):])
}
