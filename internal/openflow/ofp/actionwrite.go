package ofp

import (
	"fmt"
	"strings"
)

// An actionWriter turns action text into the bytes that ovs-ofctl would send
// for it. The first error sticks.
type actionWriter struct {
	b       builder
	version Version
	packet  packetShape
	depth   int
	action  string // the one being written
	err     error

	// For [Canonical]: consecutive writes to a field become one.
	merge bool
	last  *assignment
}

// packetShape is what the match, and the actions so far, say about a packet.
// OpenFlow 1.0's actions need it to be written in later versions.
type packetShape struct {
	vlans   int   // tags known to be there
	ipProto uint8 // 0 if unknown
}

func (w *actionWriter) failf(format string, args ...any) {
	if w.err == nil {
		w.err = malformed(BadAction, "action %s: %s", w.action, fmt.Sprintf(format, args...))
	}
}

func (w *actionWriter) unavailable() { w.failf("%v does not have it", w.version) }

// put appends an action with the given body.
func (w *actionWriter) put(op opcode, body builder) {
	start := w.open(op)
	w.b = w.b.bytes(body)
	w.close(start)
}

func (w *actionWriter) open(op opcode) (start int) {
	start, w.last = len(w.b), nil
	if op&nx != 0 {
		w.b = w.b.u16(actionExperimenter).u16(0).u32(nicira).u16(uint16(op))
	} else {
		w.b = w.b.u16(uint16(op)).u16(0)
	}
	return start
}

func (w *actionWriter) close(start int) {
	w.b, w.last = w.b.align(start).length(start+2, start), nil
}

// args starts an action's body.
func args() builder { return make(builder, 0, 32) }

// nested writes a list of actions within an action or instruction.
func (w *actionWriter) nested(list string) {
	w.depth++
	if w.depth > maxNesting {
		w.failf("actions are nested more than %d deep", maxNesting)
	}
	outer, packet := w.action, w.packet
	for name, arg := range w.items(list) {
		w.write(name, arg)
	}
	w.action, w.packet = outer, packet
	w.depth--
}

func (w *actionWriter) write(name, arg string) {
	w.action = name
	name = strings.ToLower(name)
	switch name {
	case "drop":
	case "output":
		w.output(arg)
	case "enqueue":
		w.enqueue(arg)
	case "set_field":
		w.setField(arg)
	case "unknown":
		w.unknown(arg)
	case "set_vlan_vid", "set_vlan_pcp":
		w.packet.vlans = max(w.packet.vlans, 1) // these never add a tag
		w.write("mod"+name[3:], arg)
	case "set_nw_ttl":
		w.write("mod_nw_ttl", arg)
	default:
		if w.nicira(name, arg) {
			return
		}
		if a := simpleByName[name]; a != nil {
			w.simple(a, arg)
		} else if port, ok := parsePort(name); ok && arg == "" {
			w.outputTo(port, 0)
		} else {
			w.failf("tailor cannot write this action as OpenFlow; send the mod as raw OpenFlow instead")
		}
	}
}

func (w *actionWriter) output(arg string) {
	if port, ok := parsePort(arg); ok {
		var maxLen uint16
		if port == PortController {
			maxLen = 0xffff
		}
		w.outputTo(port, maxLen)
	} else if strings.Contains(arg, "=") {
		w.outputTruncated(arg)
	} else if name, _, _ := strings.Cut(arg, "["); isField(name) {
		w.put(opOutputField, w.packed(w.subfield(arg)).u16(0xffff))
	} else {
		w.port(arg)
	}
}

func (w *actionWriter) outputTo(port uint32, maxLen uint16) {
	if w.version == V10 {
		w.put(opOutput10, args().u16(w.port16(portName(port))).u16(maxLen))
	} else {
		w.put(opOutput, args().u32(port).u16(maxLen))
	}
}

func (w *actionWriter) enqueue(arg string) {
	parts := w.split(strings.NewReplacer(":", ",", "q", ",").Replace(arg), 2)
	if w.version == V10 {
		w.put(opEnqueue10, args().u16(w.port16(parts[0])).pad(6).u32(w.u32(parts[1])))
		return
	}
	w.write("set_queue", parts[1])
	w.outputTo(w.port(parts[0]), 0)
	w.write("pop_queue", "")
}

// unknown writes back what readActions could not name. Numbers mean different
// actions in different versions, so it must have no name in this one either.
func (w *actionWriter) unknown(arg string) {
	action := w.hexBytes(arg)
	if len(action) < 8 || len(action)%8 != 0 || int(be.Uint16(action[2:])) != len(action) {
		w.failf("the bytes are not one whole action")
	} else if text, ok := readAction(action, w.version, w.depth); ok && be.Uint16(action) != actionExperimenter {
		w.failf("in %v these bytes would mean %s", w.version, text)
	}
	w.b, w.last = w.b.bytes(action), nil
}

func (w *actionWriter) simple(a *simpleAction, arg string) {
	if a.name == "set_tunnel" && w.number(arg, 64)>>32 != 0 {
		a = simpleByName["set_tunnel64"]
	}
	var n uint64
	if a.arg.size > 0 {
		n = w.argument(a.arg, arg)
	} else if arg != "" {
		w.failf("takes no argument")
	}
	op := a.later
	if w.version == V10 {
		op = a.old
	}
	if op == 0 || (w.merge && a.field != "") {
		w.asSetField(a, n)
	} else {
		w.put(op, args().pad(a.arg.offset(op)).bytes(args().u64(n)[8-a.arg.size:]))
	}
	switch a.name {
	case "push_vlan":
		w.packet.vlans++
	case "pop_vlan", "strip_vlan":
		w.packet.vlans = max(w.packet.vlans-1, 0)
	}
}

const vlanPresent = 0x1000

// transports names the protocols whose ports mod_tp_src and mod_tp_dst set.
var transports = map[uint8]string{6: "tcp", 17: "udp", 132: "sctp"}

// asSetField writes an action that this version has only as a set_field.
func (w *actionWriter) asSetField(a *simpleAction, n uint64) {
	name := a.field
	switch a.name {
	case "mod_vlan_vid", "mod_vlan_pcp":
		if w.packet.vlans == 0 {
			w.simple(simpleByName["push_vlan"], "0x8100")
		}
		name = a.name[len("mod_"):]
		if name == "vlan_vid" {
			n |= vlanPresent
		}
	case "mod_nw_tos":
		name = "ip_dscp"
		if n&3 != 0 {
			w.failf("%d is not a multiple of 4", n)
		}
		n >>= 2
	case "mod_tp_src", "mod_tp_dst":
		name = transports[w.packet.ipProto]
		if name == "" {
			w.failf(`after OpenFlow 1.0 it needs "tcp", "udp" or "sctp" in the match`)
			return
		}
		name += a.name[len("mod_tp"):]
	}
	if name == "" {
		w.unavailable()
		return
	}
	w.assign(whole(w.field(name), n))
}
