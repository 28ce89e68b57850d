package flow

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"strings"
)

// This file refuses actions that no switch takes. What depends on the switch or
// on the rule's match, such as a field that cannot be set, is left to the switch.
// Ports and tables may have names, so only their numbers are judged.

// maxNesting bounds actions within actions, as Open vSwitch does.
const maxNesting = 100

// A stage is an instruction's place in a rule. Actions, and meter, which is one
// since OpenFlow 1.5, come before all others.
type stage uint8

const (
	stageApply stage = iota
	stageClear
	stageWrite
	stageMetadata
	stageUnknown
	stageGoto
)

func stageOf(name string) stage {
	switch name {
	case "clear_actions":
		return stageClear
	case "write_actions":
		return stageWrite
	case "write_metadata":
		return stageMetadata
	case "unknown_instruction":
		return stageUnknown
	case "goto_table":
		return stageGoto
	}
	return stageApply
}

// isControl reports whether c is a control character other than a tab.
func isControl(c byte) bool { return c != '\t' && (c < ' ' || c == 0x7f) }

func checkBrackets(text string) error {
	depth, quoted := 0, false
	for i := range len(text) {
		switch c := text[i]; {
		case isControl(c):
			return fmt.Errorf("the actions hold the control character %q", c)
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '(':
			depth++
		case c == ')':
			depth--
			if depth < 0 {
				return errors.New(`the actions have a ")" without its "("`)
			}
		}
	}
	if depth > 0 || quoted {
		return errors.New("the actions have an unclosed bracket or quote; is the line cut short?")
	}
	return nil
}

// checkList checks a list of actions that stands within depth others.
func checkList(list string, depth int) error {
	if depth > maxNesting {
		return fmt.Errorf("actions are nested more than %d deep", maxNesting)
	}
	if depth > 0 && strings.EqualFold(list, "drop") {
		return nil
	}
	last := stageApply
	for name, arg := range items(list) {
		lower := strings.ToLower(name)
		next := stageOf(lower)
		mayRepeat := next == stageApply || next == stageUnknown
		repeated := next == last && !mayRepeat
		switch {
		case depth > 0 && next != stageApply:
			return fmt.Errorf("%s cannot stand within another action; move it out of the brackets", lower)
		case next < last || repeated:
			return fmt.Errorf("%s is repeated or out of place; the order is actions, clear_actions, write_actions, write_metadata, goto_table", quote(name))
		}
		if err := checkAction(lower, arg, depth); err != nil {
			return err
		}
		last = next
	}
	return nil
}

func checkAction(name, arg string, depth int) error {
	switch name {
	case "output":
		return checkOutput(arg)
	case "drop":
		return errors.New(`"drop" must be the only action`)
	case "clone", "write_actions":
		return checkList(arg, depth+1)
	case "ct":
		return checkConntrack(arg, depth)
	case "resubmit":
		return checkResubmit(arg)
	case "set_field":
		return checkSetField(arg)
	case "load", "move":
		return checkCopy(name, arg)
	case "push", "pop":
		_, err := actionBits(name, arg)
		return err
	}
	nestedNAT := name == "nat" && depth > 0
	if actionNames[name] || nestedNAT {
		return checkArgument(name, arg)
	}
	if _, ok := parsePort(name); arg == "" && (ok || strings.HasPrefix(name, `"`)) {
		return checkOutput(name)
	}
	if FieldByName(name) != nil || modKeys[name] != 0 {
		return fmt.Errorf("%s is not an action; put it before actions=, which takes the rest of the line", quote(name))
	}
	return fmt.Errorf("unknown action %s; ovs-actions(7) lists them, and a named port is written output:NAME", quote(name))
}

func checkArgument(name, arg string) error {
	switch name {
	case "mod_dl_src", "mod_dl_dst", "mod_nw_src", "mod_nw_dst":
		if _, ok := catalogue.byName[name[len("mod_"):]].scan(arg, 0); !ok || strings.Contains(arg, "/") {
			return fmt.Errorf("%s needs an address without a mask, not %s", name, quote(arg))
		}
	case "mod_nw_tos":
		if n, _ := parseUint(arg); n%4 != 0 {
			return fmt.Errorf("mod_nw_tos:%s sets the two ECN bits; set those with mod_nw_ecn", arg)
		}
	case "goto_table":
		if arg != "255" { // no table has that number, yet Open vSwitch holds such a rule
			return checkTable(name, arg)
		}
	case "write_metadata":
		value, mask, masked := strings.Cut(arg, "/")
		if masked {
			return cmp.Or(checkNumber(name, value, math.MaxUint64), checkNumber(name, mask, math.MaxUint64))
		}
	case "controller":
		if numeric(arg) {
			return checkNumber(name, arg, math.MaxUint16)
		}
	case "enqueue":
		at := strings.LastIndexAny(arg, ":q,")
		if at < 1 {
			return fmt.Errorf("enqueue needs PORT:QUEUE, not %s", quote(arg))
		}
		return cmp.Or(checkOutput(arg[:at]), checkNumber("enqueue's queue", arg[at+1:], math.MaxUint32))
	case "conjunction":
		return checkConjunction(arg)
	}
	if limit := largestArgument(name); limit != 0 {
		return checkNumber(name, arg, limit)
	}
	return nil
}

// largestArgument returns the limit of an action that takes one number, or zero.
func largestArgument(name string) uint64 {
	switch name {
	case "mod_nw_ecn":
		return 3
	case "mod_vlan_pcp", "set_vlan_pcp", "set_mpls_tc":
		return 7
	case "mod_nw_tos", "mod_nw_ttl", "set_nw_ttl", "set_mpls_ttl":
		return math.MaxUint8
	case "mod_vlan_vid", "set_vlan_vid":
		return 1<<12 - 1
	case "mod_tp_src", "mod_tp_dst", "push_vlan", "push_mpls", "pop_mpls", "push_pbb":
		return math.MaxUint16
	case "set_mpls_label":
		return 1<<20 - 1
	case "group", "meter", "set_queue":
		return math.MaxUint32
	case "set_tunnel", "set_tunnel64", "write_metadata":
		return math.MaxUint64
	}
	return 0
}

func numeric(s string) bool { return s != "" && '0' <= s[0] && s[0] <= '9' }

func checkNumber(what, text string, limit uint64) error {
	if n, ok := parseUint(text); !ok || n > limit {
		return fmt.Errorf("%s needs a number from 0 to %d, not %s", what, limit, quote(text))
	}
	return nil
}

func checkTable(what, text string) error {
	n, isNumber := parseUint(text)
	tooHigh := isNumber && n >= AllTables
	if text == "" || tooHigh {
		return fmt.Errorf("%s needs a table from 0 to 254, not %s", what, quote(text))
	}
	return nil
}

func checkOutput(arg string) error {
	port, ok := parsePort(arg)
	unassigned := port > lastPort && port <= firstNamedPort
	switch {
	case ok && (port == anyPort || unassigned):
		return fmt.Errorf("no packet can be output to the reserved port %s; write actions=drop to discard it", arg)
	case ok:
	case arg == "":
		return errors.New("output needs an argument")
	case strings.HasSuffix(arg, "]"):
		_, err := actionBits("output", arg)
		return err
	default:
		if _, isNumber := parseUint(arg); isNumber {
			return fmt.Errorf("output:%s is not a port number", arg)
		}
	}
	return nil
}

func checkResubmit(arg string) error {
	port, rest, _ := strings.Cut(arg, ",")
	table, option, _ := strings.Cut(rest, ",")
	port, table, option = strings.TrimSpace(port), strings.TrimSpace(table), strings.TrimSpace(option)
	_, isNumber := parseUint(port)
	switch _, isPort := parsePort(port); {
	case isNumber && !isPort:
		return fmt.Errorf("resubmit: %s is not a port number", port)
	case option != "" && option != "ct":
		return fmt.Errorf("resubmit takes a port, a table and ct, not %s", quote(option))
	case table == "" || table == "255": // the rule's own
		if port == "" {
			return errors.New("resubmit needs a port or a table, as in resubmit(,1)")
		}
		return nil
	}
	return checkTable("resubmit", table)
}

func checkConntrack(arg string, depth int) (err error) {
	for name, value := range items(arg) {
		switch strings.ToLower(name) {
		case "commit", "force", "nat", "alg":
		case "table":
			err = checkTable("ct", value)
		case "zone":
			if numeric(value) {
				err = checkNumber("ct's zone", value, math.MaxUint16)
			} else {
				_, err = actionBits("ct's zone", value)
			}
		case "exec":
			err = checkList(value, depth+1)
		default:
			err = fmt.Errorf("ct has no option %s; ovs-actions(7) lists them", quote(name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func checkConjunction(arg string) error {
	id, rest, _ := strings.Cut(arg, ",")
	first, second, _ := strings.Cut(strings.TrimSpace(rest), "/")
	clause, _ := parseUint(first)
	if clauses, _ := parseUint(second); clause < 1 || clause > clauses || clauses < 2 || clauses > 64 {
		return fmt.Errorf("conjunction needs ID,K/N for clause K of 2 to 64, not %s", quote(arg))
	}
	return checkNumber("conjunction's id", id, math.MaxUint32)
}

func checkSetField(arg string) error {
	value, name, ok := strings.Cut(arg, "->")
	if !ok {
		return fmt.Errorf("set_field needs VALUE->FIELD, not %s", quote(arg))
	}
	switch f := fieldNamed(name); {
	case f == nil && strings.EqualFold(name, "dl_vlan"):
		return checkNumber("set_field of dl_vlan", value, largestArgument("mod_vlan_vid"))
	case f == nil:
		return fmt.Errorf("set_field: unknown field %s; ovs-fields(7) lists them", quote(name))
	case f.format != port || numeric(value):
		if _, _, err := f.Parse(value); err != nil {
			return fmt.Errorf("set_field of %s: %w", name, err)
		}
	}
	return nil
}

// checkCopy checks a load or a move.
func checkCopy(name, arg string) error {
	from, to, ok := strings.Cut(arg, "->")
	if !ok {
		return fmt.Errorf("%s needs SOURCE->FIELD, not %s", name, quote(arg))
	}
	bits, err := actionBits(name, to)
	switch {
	case err != nil:
	case name == "move":
		var source int
		if source, err = actionBits(name, from); err == nil && source != bits {
			err = fmt.Errorf("move: %s has %d bits but %s has %d", from, source, to, bits)
		}
	case bits <= 64:
		err = checkNumber("load into "+to, from, 1<<bits-1)
	}
	return err
}

// actionBits returns the width of a field, or of a range of its bits, that an action names.
func actionBits(action, text string) (int, error) {
	name, span, _ := strings.Cut(strings.TrimSuffix(text, "]"), "[")
	f := fieldNamed(name)
	if f == nil {
		return 0, fmt.Errorf("%s: unknown field %s; ovs-fields(7) lists them", action, quote(name))
	}
	bits := f.bits
	if f == vlanVID {
		bits-- // an action cannot reach the bit that says a header is present
	}
	if span == "" {
		return bits, nil
	}
	low, high, ok := parseSpan(span, bits)
	if !ok {
		return 0, fmt.Errorf("%s: %s is not a range within the %d bits of %s", action, quote(text), bits, name)
	}
	return high - low + 1, nil
}

// checkGoto refuses a jump that does not lead onward from the given table.
func (a Actions) checkGoto(table uint8) error {
	if !strings.Contains(a.text, "goto_table") {
		return nil
	}
	for name, arg := range a.All() {
		switch n, ok := parseUint(arg); {
		case !ok || name != "goto_table":
		case table == AllTables:
			return fmt.Errorf("goto_table:%d would lead backwards from some tables; name the table to modify", n)
		case n <= uint64(table):
			return fmt.Errorf("goto_table:%d must name a table after table %d, up to 254", n, table)
		}
	}
	return nil
}
