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
	if simple(m.Actions) {
		return shape{actions: m.Actions.String()}
	}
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

// simple reports whether a switch's verdict on the actions is the same for every rule: they output to one ordinary port.
func simple(a flow.Actions) bool {
	const firstReserved = 0xff00
	port, err := strconv.ParseUint(strings.TrimPrefix(a.String(), "output:"), 10, 16)
	return err == nil && port > 0 && port < firstReserved
}

func (s shapes) vouch(m *flow.Mod) bool { return m.Actions.String() == "drop" || s[shapeOf(&m.Rule)] }

// accepts reports whether the switch is sure enough to accept a mod, which then need not reach it.
func (s *Switch) accepts(m *flow.Mod) bool {
	return m.Command.Deletes() || ((s.traits.AcceptsAll || simple(m.Actions) || s.vouched.vouch(m)) && s.takes(m.Priority))
}

// vouch is for a window's plan, whose later steps count on a mod. A switch may lack even an ordinary port.
func (s *Switch) vouch(m *flow.Mod) bool {
	takenAtItsWord := s.reader == nil && simple(m.Actions)
	return takenAtItsWord || s.vouched.vouch(m)
}

// note takes in a rule that the switch has accepted.
func (s shapes) note(r *flow.Rule) {
	if r.Actions.String() != "drop" && len(s) < maxShapes {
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
