package ofp

import (
	"strings"

	"tailor/flow"
)

// An Encoder encodes the messages of one connection that hold rules. What its
// version cannot say is refused, never approximated. It is not safe for
// concurrent use, and its fields must not change once it has been used.
type Encoder struct {
	Version Version
	// Nicira says that an OpenFlow 1.0 peer has Open vSwitch's extended matches
	// and table ids. The messages from [Encoder.Setup] must be sent first.
	Nicira bool

	cache cache[actionKey, []byte]
}

type actionKey struct {
	text   string
	packet packetShape
}

func (e *Encoder) nxm() bool { return e.Nicira && e.Version == V10 }

// Setup returns the messages that prepare a switch for this Encoder. None has a reply.
func (e *Encoder) Setup() []Message {
	if !e.nxm() {
		return nil
	}
	const formatNXM = 2
	return []Message{
		New(V10, TypeSetFlowFormat, 0, args().u32(formatNXM)),
		New(V10, TypeFlowModTableID, 0, args().u8(1).pad(7)),
	}
}

// begin starts a message, in Nicira's form with the given subtype if that is in use.
func (e *Encoder) begin(b builder, t Type, subtype, xid uint32) builder {
	if e.nxm() {
		return builder(begin(b, V10, TypeExperimenter, xid)).u32(nicira).u32(subtype)
	}
	return begin(b, e.Version, t, xid)
}

// appendActions appends r's instructions, or in OpenFlow 1.0 its actions.
func (e *Encoder) appendActions(b builder, r *flow.Rule) (builder, error) {
	if v, wire := r.Actions.Wire(); Version(v) == e.Version {
		return append(b, wire...), nil
	}
	key := actionKey{text: r.Actions.String()}
	if text := strings.ToLower(key.text); strings.Contains(text, "mod_vlan") || strings.Contains(text, "mod_tp") {
		key.packet = shapeOf(&r.Match) // no other action depends on it
	}
	wire, ok := e.cache.entries[key]
	if !ok {
		w := actionWriter{version: e.Version, packet: key.packet}
		w.instructions(key.text)
		if w.err != nil {
			return b, w.err
		}
		wire = w.b
		e.cache.add(key, wire, len(key.text)+len(wire))
	}
	return b.bytes(wire), nil
}

func shapeOf(m *flow.Match) packetShape {
	return packetShape{int(small(m, vlanVID) / vlanPresent), uint8(small(m, ipProto))}
}

// Canonical returns r's actions in one spelling, which is the same for a rule
// as it was added and as a switch of version v reports it. Lists that do
// different things on such a switch never share a spelling.
func Canonical(v Version, r *flow.Rule) string {
	// The first pass respells as the switch would. The second goes through the
	// version that has a single way to write to a field.
	text, packet := r.Actions.String(), shapeOf(&r.Match)
	for _, w := range []actionWriter{{version: v, packet: packet}, {version: V15, packet: packet, merge: true}} {
		w.instructions(text)
		if w.err != nil || len(w.b) > MaxLen {
			continue
		}
		if respelled, err := actionText(w.b, w.version); err == nil {
			text = respelled
		}
	}
	return text
}
