package ofp

import (
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
)

// An actionReader turns one action into the text that Open vSwitch prints for it.
// It sets err if text cannot say all that the bytes do.
type actionReader struct {
	cursor  // what follows the action's header
	version Version
	depth   int
	nests   bool // the action holds others
}

// readActions returns the text of each action in a list.
func readActions(list []byte, v Version, depth int) ([]string, error) {
	var texts []string
	for len(list) > 0 {
		n := 0
		if len(list) >= 8 {
			n = int(be.Uint16(list[2:]))
		}
		if n < 8 || n%8 != 0 || n > len(list) {
			return nil, malformed(BadActionLength, "action %d has a wrong length", len(texts)+1)
		}
		text, ok := readAction(list[:n], v, depth)
		// Text has no place for a write_metadata action but the end.
		if !ok || (n < len(list) && strings.HasPrefix(text, "write_metadata")) {
			text = "unknown(0x" + hex.EncodeToString(list[:n]) + ")"
		}
		texts, list = append(texts, text), list[n:]
	}
	return texts, nil
}

// onfCopyField is how the ONF's extension to OpenFlow 1.3 numbers copy-field.
const onfCopyField = 3200

func readAction(action []byte, v Version, depth int) (string, bool) {
	r := actionReader{cursor: cursor{b: action[4:]}, version: v, depth: depth}
	var text string
	switch typ := opcode(be.Uint16(action)); {
	case typ != actionExperimenter && v == V10:
		text = r.action(of10 | typ)
	case typ != actionExperimenter:
		text = r.action(of11 | typ)
	default:
		switch vendor, subtype := r.u32(), r.u16(); {
		case vendor == nicira:
			text = r.action(nx | opcode(subtype))
		case vendor == onf && subtype == onfCopyField:
			r.skip(2)
			text = r.move(2)
		default:
			return "", false
		}
	}
	// Standard padding may hold anything. In an extension it may be a newer field.
	if be.Uint16(action) == actionExperimenter {
		r.zeros(len(r.b))
	}
	return text, r.err == nil && len(r.b) < 8 && (r.nests || parses(text, depth))
}

// parses reports whether flow text takes an action. Rules are stored as text,
// so one that a switch ought to refuse must still have a text that reads back.
func parses(action string, depth int) bool {
	if depth > 0 {
		action = "clone(" + action + ")"
	}
	_, err := flow.ParseActions(action)
	return err == nil
}

func (r *actionReader) action(op opcode) string {
	if a := simpleByOpcode[op]; a != nil {
		return r.simple(a, op)
	}
	switch op {
	case opOutput10, opOutput:
		return r.output()
	case opEnqueue10:
		port := r.port(V10)
		r.skip(6)
		return "enqueue:" + portName(port) + ":" + itoa(r.u32())
	case opSetField, opLoad2:
		return r.setField()
	case opCopyField:
		return r.move(2)
	case opMeter:
		r.require(r.version >= V15 && r.depth == 0)
		return "meter:" + itoa(r.u32())
	}
	return r.nicira(op)
}

func (r *actionReader) simple(a *simpleAction, op opcode) string {
	r.require(r.version != V10 || a.old != 0)
	if a.arg.size == 0 {
		return a.name
	}
	r.skip(a.arg.offset(op))
	n := uintOf(r.take(a.arg.size))
	r.require(n>>a.arg.bits == 0)
	if a.parens {
		return a.name + "(" + a.arg.format(n) + ")"
	}
	return a.name + ":" + a.arg.format(n)
}

func (r *actionReader) output() string {
	switch port, maxLen := r.port(r.version), r.u16(); {
	case port == PortController:
		return "CONTROLLER:" + itoa(maxLen)
	case port >= PortIn:
		return portName(port)
	default:
		return "output:" + portName(port)
	}
}

// nested reads the rest of the action as a list of actions.
func (r *actionReader) nested() []string {
	r.nests = true
	r.require(r.depth < maxNesting)
	texts, err := readActions(r.rest(), r.version, r.depth+1)
	r.require(err == nil)
	return texts
}

func (r *actionReader) require(ok bool) {
	if !ok {
		r.fail(BadAction, "has no text")
	}
}

func (r *actionReader) zeros(n int) {
	r.require(!slices.ContainsFunc(r.take(n), func(b byte) bool { return b != 0 }))
}

// name returns names[i], which must exist.
func (r *actionReader) name(names []string, i uint16) string {
	if int(i) >= len(names) {
		r.require(false)
		return ""
	}
	return names[i]
}

// options collects the arguments of an action of the form name(a,b=1).
type options []string

func (o *options) add(when bool, option string) {
	if when {
		*o = append(*o, option)
	}
}

func (o options) in(name string) string { return name + "(" + strings.Join(o, ",") + ")" }

func itoa[T uint8 | uint16 | uint32 | int](n T) string { return strconv.FormatUint(uint64(n), 10) }

// dottedHex prints bytes as 01.02.03.
func dottedHex(b []byte) string {
	var text []byte
	for i := range b {
		text = append(hex.AppendEncode(text, b[i:i+1]), '.')
	}
	return strings.TrimSuffix(string(text), ".")
}

func portName(port uint32) string { return inPort.Format(args().u32(port), nil) }
