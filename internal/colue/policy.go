package colue

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"tailor/flow"
)

// A ModError says which mod of a list cannot be part of a policy, and why.
type ModError struct {
	Index int
	Err   error
}

func (e *ModError) Error() string { return fmt.Sprintf("mod %d: %v", e.Index+1, e.Err) }
func (e *ModError) Unwrap() error { return e.Err }

// NewPolicy returns the table that mods make of an empty one. The error is a
// [*ModError].
func NewPolicy(mods []flow.Mod) (*flow.Table, error) {
	policy := new(flow.Table)
	_, err := run(policy, mods)
	return policy, err
}

// run applies mods to a policy and returns their net effect on each rule that
// they touch.
func run(policy *flow.Table, mods []flow.Mod) (net []flow.Change, err error) {
	var changes []flow.Change
	index := map[flow.Key]int{}
	for i := range mods {
		if changes, err = policy.Effect(changes[:0], &mods[i]); err != nil {
			return nil, &ModError{i, err}
		}
		for _, c := range changes {
			if c.New != nil {
				if err := checkRule(c.New); err != nil {
					return nil, &ModError{i, err}
				}
			}
			policy.Commit(c)
			if at, seen := index[c.Rule().Key()]; seen {
				net[at].New = c.New
			} else {
				index[c.Rule().Key()] = len(net)
				net = append(net, c)
			}
		}
	}
	return net, nil
}

// checkRule refuses a rule that would mean something else away from the
// ingress, or whose actions the egress could not run for it.
func checkRule(r *flow.Rule) error {
	if r.Table != 0 {
		return fmt.Errorf("a policy is one table, and this rule is in table %d; remove table=", r.Table)
	}
	if r.Expires() {
		return errors.New("the copies of a rule would time out one by one; remove the timeout, and delete the rule with an update")
	}
	for name, arg := range r.Actions.All() {
		switch name {
		case "goto_table", "resubmit", "conjunction", "learn", "fin_timeout":
		case "ct":
			if !strings.Contains(arg, "table") {
				continue
			}
		default:
			continue
		}
		return fmt.Errorf("%s works on the tables of one switch, so it cannot be in a policy that is spread; use actions that end the lookup", name)
	}
	return checkHeaders(r.Match)
}

// localFields are the prefixes of the fields that are not in the packet.
var localFields = []string{
	"in_p", "metadata", "reg", "ct_", "tun_", "pkt_mark", "skb_priority", "conj_id", "recirc_id", "dp_hash", "actset_output",
}

// checkHeaders refuses a match that would not take the same packets at every
// switch of a path.
func checkHeaders(m flow.Match) error {
	for f := range m.Fields() {
		if f == vlanTCI {
			return errors.New("the VLAN headers carry the tag, so neither a rule nor a path can match them; remove the VLAN fields")
		}
		for _, prefix := range localFields {
			if strings.HasPrefix(f.Name(), prefix) {
				return fmt.Errorf("%s is not a header, so it differs from switch to switch; match only headers, or a numbered in_port in a path",
					strings.TrimSuffix(f.Name(), "_oxm"))
			}
		}
	}
	return nil
}

var (
	inPort  = flow.FieldByName("in_port_oxm")
	vlanTCI = flow.FieldByName("vlan_tci")
)

// splitInPort returns a match without its in_port, and that port or 0.
func splitInPort(m flow.Match) (headers flow.Match, port uint32) {
	value, _ := m.Get(inPort)
	if value == nil {
		return m, 0
	}
	return m.With(inPort, []byte{0}, []byte{0}), binary.BigEndian.Uint32(value)
}
