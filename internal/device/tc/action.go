package tc

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"tailor/flow"
)

// maxOutputs keeps the kernel's description of a filter within one page. It
// cannot delete a filter that it cannot describe.
const maxOutputs = 16

// OpenFlow's reserved ports.
const (
	portIngress = 0xfffffff8
	portNormal  = 0xfffffffa
	portAny     = 0xffffffff
)

// An action is one of tc's: mirred if it has a device, and else gact.
type action struct {
	device  uint32 // index
	verdict uint32
}

// translateActions turns a rule's actions into a mirred for each output, and a
// gact for what then becomes of the packet. If nothing does, the last output
// takes the packet itself instead of a copy.
func (t *translator) translateActions(r *flow.Rule) ([]action, *flow.Error) {
	var list []action
	fate := uint32(verdictDrop)
	for name, arg := range r.Actions.All() {
		a, refusal := t.translateAction(r.Table, name, arg)
		switch {
		case refusal != nil:
			return nil, refusal
		case a.device != 0:
			list = append(list, a)
		case fate != verdictDrop:
			return nil, refuse("bad_action/unsupported_order", "tc can pass a packet on only once: use one normal or one goto_table")
		default:
			fate = a.verdict
		}
	}
	if len(list) > maxOutputs {
		return nil, refuse("bad_action/too_many", "tc takes at most %d outputs in a rule", maxOutputs)
	}
	if fate == verdictDrop && len(list) > 0 {
		list[len(list)-1].verdict = verdictStolen
		return list, nil
	}
	return append(list, action{verdict: fate}), nil
}

func (t *translator) translateAction(table uint8, name, arg string) (action, *flow.Error) {
	switch name {
	case "output":
		return t.translateOutput(arg)
	case "goto_table":
		next, err := strconv.ParseUint(arg, 0, 8)
		if err != nil || next <= uint64(table) || next == flow.AllTables {
			return action{}, refuse("bad_instruction/bad_table_id", "goto_table:%s must name a table after %d, by its number", arg, table)
		}
		return action{verdict: verdictGotoChain | uint32(next)}, nil
	}
	return action{}, refuse("bad_action/bad_type", "tc has no action %s: it takes drop, normal, output, in_port and goto_table", name)
}

func (t *translator) translateOutput(arg string) (action, *flow.Error) {
	value, _, err := inPort.Parse(arg)
	if err != nil || len(value) != 4 {
		return action{}, refuse(badOutput, "tc cannot output to %s: name a port by its number", arg)
	}
	port := binary.BigEndian.Uint32(value)
	link, mapped := t.ports[port]
	switch {
	case port == portNormal:
		return action{verdict: verdictPass}, nil
	case port == portIngress:
		return action{t.ingress.index, verdictPipe}, nil
	case port > lastPort:
		return action{}, refuse(badOutput, "tc cannot output to %s", arg)
	case !mapped:
		return action{}, refuse(badOutput, "output:%d has no device: add %[1]d=DEVICE to the switch's address", port)
	case link == t.ingress:
		return action{}, refuse(badOutput, "output:%d is %s, where the packets come in, so OpenFlow would send nothing: use in_port to send them back", port, link.name)
	}
	return action{link.index, verdictPipe}, nil
}

// gotoOf returns the table that a rule leads to, or 0 if there is none.
func gotoOf(r *flow.Rule) uint8 {
	for name, arg := range r.Actions.All() {
		if name == "goto_table" {
			next, _ := strconv.ParseUint(arg, 0, 8) // translateAction refuses a bad one
			return uint8(next)
		}
	}
	return 0
}

// countOutputs returns how many ports a rule sends a packet to, and whether it also passes it on.
func countOutputs(r *flow.Rule) (outputs int, passesOn bool) {
	for name, arg := range r.Actions.All() {
		switch {
		case name == "goto_table", name == "output" && isNormal(arg):
			passesOn = true
		case name == "output":
			outputs++
		}
	}
	return outputs, passesOn
}

func isNormal(port string) bool {
	value, _, err := inPort.Parse(port)
	return err == nil && len(value) == 4 && binary.BigEndian.Uint32(value) == portNormal
}

// encodeActions appends a filter's actions. The first one carries the cookie.
func encodeActions(e *encoder, list []action, cookie []byte) {
	all := e.begin(flowerActions)
	for i, a := range list {
		one := e.begin(uint16(i + 1))
		// Both kinds start with index, capabilities, verdict and two counts of users.
		kind, parameters := "gact", []uint32{0, 0, a.verdict, 0, 0}
		if a.verdict == verdictStolen {
			kind, parameters = "mirred", append(parameters, egressRedirect, a.device)
		} else if a.device != 0 {
			kind, parameters = "mirred", append(parameters, egressMirror, a.device)
		}
		e.string(actionKind, kind)
		options := e.begin(actionOptions)
		e.uint32s(optionParameters, parameters...)
		e.end(options)
		if i == 0 {
			e.bytes(actionCookie, cookie...)
		}
		e.end(one)
	}
	e.end(all)
}

// decodeActions reads the attribute flowerActions.
func decodeActions(all attributes) (list []action) {
	for i := uint16(1); all[i] != nil; i++ {
		options := decodeAttributes(decodeAttributes(all[i])[actionOptions])
		parameters := options.padded(optionParameters, 28)
		list = append(list, action{device: host.Uint32(parameters[24:]), verdict: host.Uint32(parameters[8:])})
	}
	return list
}

// describeActions is the inverse of translateActions.
func (t *translator) describeActions(list []action) flow.Actions {
	var text []string
	for _, a := range list {
		switch {
		case a.device == t.ingress.index:
			text = append(text, "IN_PORT")
		case a.verdict == verdictPipe || a.verdict == verdictStolen:
			port := t.portWhere(func(l link) bool { return l.index == a.device })
			text = append(text, "output:"+inPort.Format(binary.BigEndian.AppendUint32(nil, port), nil))
		case a.verdict == verdictPass:
			text = append(text, "NORMAL")
		case a.verdict&verdictGotoChain != 0:
			text = append(text, "goto_table:"+strconv.Itoa(int(uint8(a.verdict))))
		}
	}
	return flow.WireActions(strings.Join(text, ","), 0, nil)
}

// usage is what the kernel has counted for a filter.
type usage struct {
	packets, bytes uint64
	age, idle      time.Duration // since it was written, and since its last packet
}

// decodeUsage reads a filter's first action, which all of its packets meet.
func decodeUsage(first attributes) usage {
	const tick = 10 * time.Millisecond // USER_HZ
	stats := decodeAttributes(first[actionStats])
	basic := stats.padded(statsBasic, 12)
	times := decodeAttributes(first[actionOptions]).padded(optionTimes, 16)
	return usage{
		bytes:   host.Uint64(basic),
		packets: max(uint64(host.Uint32(basic[8:])), host.Uint64(stats.padded(statsPackets64, 8))),
		age:     time.Duration(host.Uint64(times)) * tick,
		idle:    time.Duration(host.Uint64(times[8:])) * tick,
	}
}

// plus returns the usage of a rule whose packets are divided between two filters.
func (u usage) plus(v usage) usage {
	return usage{u.packets + v.packets, u.bytes + v.bytes, max(u.age, v.age), min(u.idle, v.idle)}
}
