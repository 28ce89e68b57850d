package trace

import (
	"cmp"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// A ruleText gathers the parts of a controller's rule in any order, and prints
// them as flow text, so that the rule gets the very checks that text does.
type ruleText struct {
	head                  []string
	apply, write          []string
	clear                 bool
	meter, metadata, next string
}

// plainValue matches what flow text will take as one value, or as none.
var plainValue = textfile.Pattern(`^[\w.:/-]*$`)

func (r *ruleText) set(key, value string) { r.head = append(r.head, key+"="+value) }

// String has the instructions in the order in which a switch runs them.
func (r *ruleText) String() string {
	var actions []string
	add := func(present bool, action ...string) {
		if present {
			actions = append(actions, action...)
		}
	}
	add(r.meter != "", "meter:"+r.meter)
	add(true, r.apply...)
	add(r.clear, "clear_actions")
	add(len(r.write) > 0, "write_actions("+strings.Join(r.write, ",")+")")
	add(r.metadata != "", "write_metadata:"+r.metadata)
	add(r.next != "", "goto_table:"+r.next)
	return strings.Join(r.head, ",") + " actions=" + cmp.Or(strings.Join(actions, ","), "drop")
}

// outputTo returns the action that outputs to a port's number or a reserved port's name.
func outputTo(port string) string {
	switch name := strings.ToUpper(strings.ReplaceAll(port, "-", "_")); name {
	case "CONTROLLER":
		return "CONTROLLER:65535"
	case "INGRESS_PORT":
		return "IN_PORT"
	case "IN_PORT", "NORMAL", "FLOOD", "ALL", "LOCAL", "TABLE":
		return name
	}
	return "output:" + port
}

func setField(field, value string) string {
	if field == "dl_vlan" {
		vlan, err := strconv.ParseUint(value, 0, 13)
		if err == nil {
			field, value = "vlan_vid", strconv.FormatUint(vlan|0x1000, 10) // the bit says that there is a tag
		}
	}
	return "set_field:" + value + "->" + field
}

func strictDelete(r *flow.Rule) flow.Mod {
	return flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Table: r.Table, Priority: r.Priority, Match: r.Match}}
}
