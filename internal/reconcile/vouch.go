package reconcile

import (
	"strconv"
	"strings"

	"tailor/backends"
	"tailor/flow"
)

// shapes remembers what kinds of mod an OpenFlow switch has accepted. A mod
// that is folded away never reaches the switch, so its error would be lost; we
// fold away only those that we have reason to trust.
type shapes map[shape]bool

// A shape is what a switch's verdict on an add or modify may depend on.
type shape struct {
	table    uint8
	actions  string
	protocol uint64 // the Ethernet type and IP protocol, which actions may require
	words    uint64 // a digest of which words the match has
}

const maxShapes = 1 << 16

var ethType, nwProto = flow.FieldByName("eth_type"), flow.FieldByName("nw_proto")

func shapeOf(m *flow.Rule) shape {
	s := shape{table: m.Table, actions: m.Actions.String()}
	for _, f := range []*flow.Field{ethType, nwProto} {
		value, _ := m.Match.Get(f)
		for _, b := range value {
			s.protocol = s.protocol<<8 | uint64(b)
		}
	}
	for w := range m.Match.Words() {
		s.words = s.words*0x9e3779b97f4a7c15 + w.Key + 1
	}
	return s
}

// simple reports whether every switch accepts the actions: they drop the
// packet, or output it to one ordinary port.
func simple(a flow.Actions) bool {
	const firstReserved = 0xff00
	port, err := strconv.ParseUint(strings.TrimPrefix(a.String(), "output:"), 10, 16)
	ordinaryPort := err == nil && port > 0 && port < firstReserved
	return ordinaryPort || a.String() == "drop"
}

func (s shapes) vouch(m *flow.Mod) bool { return simple(m.Actions) || s[shapeOf(&m.Rule)] }

// note takes in a rule that the switch has accepted.
func (s shapes) note(r *flow.Rule) {
	if !simple(r.Actions) && len(s) < maxShapes {
		s[shapeOf(r)] = true
	}
}

// learn takes in the outcome of a plan. After a rejection it starts over, since
// we cannot tell what about the switch has changed.
func (s shapes) learn(steps []backends.Step, rejected []backends.Rejection) {
	if len(rejected) > 0 || len(s) >= maxShapes {
		clear(s)
		return
	}
	for _, step := range steps {
		if !step.Mod.Command.Deletes() {
			s.note(&step.Mod.Rule)
		}
	}
}
