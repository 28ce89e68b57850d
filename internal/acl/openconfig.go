package acl

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/textfile"
)

// acl-loader gives sequence n the priority loaderTop - n, and the default drop the priority 1.
const loaderTop = 10000

var tableNameOf = strings.NewReplacer(" ", "_", "-", "_")

// readOpenConfig gives the file the meaning that SONiC's acl-loader does.
func (r *reader) readOpenConfig(root node) error {
	sets, err := descend(root, "acl", "acl-sets", "acl-set")
	if err != nil {
		return err
	}
	for _, set := range sets {
		entries, err := descend(set, "acl-entries", "acl-entry")
		if err != nil {
			return err
		}
		name := strings.ToUpper(tableNameOf.Replace(set.key))
		if !r.wants(name) {
			continue
		}
		if slices.ContainsFunc(r.policy.Tables, func(t *Table) bool { return t.Name == name }) {
			return fault(set.line, "%.60q is the second set for the table %s", set.key, name)
		}
		t := r.table(name)
		if t == nil {
			r.warn(set.line, "the switch has no table %.60q, so its rules are left out", name)
			continue
		}
		if err := r.readSet(t, entries); err != nil {
			return err
		}
	}
	return nil
}

// besidePath are the keys that OpenConfig allows on the way to the entries, and that mean nothing to SONiC.
var besidePath = []string{"config", "state", "name", "type", "interfaces"}

// descend returns the members of the object at a path, or none if the path ends early. A key
// that does not belong is refused: were it a misspelling, the table would seem empty.
func descend(n node, path ...string) ([]node, error) {
	members, err := n.members()
	if err != nil || len(path) == 0 {
		return members, err
	}
	var found []node
	for _, m := range members {
		switch key := yangName(m.key); {
		case key == path[0]:
			found, err = descend(m, path[1:]...)
		case !slices.Contains(besidePath, key):
			err = fault(m.line, "unknown key %.60q, where %q belongs", m.key, path[0])
		}
		if err != nil {
			return nil, err
		}
	}
	return found, nil
}

// yangName spells a key with hyphens. acl-loader also takes underscores.
func yangName(key string) string { return strings.ReplaceAll(key, "_", "-") }

func (r *reader) readSet(t *Table, entries []node) error {
	top, lines := loaderTop, map[uint32]int{}
	for _, n := range entries {
		e := entry{reader: r, table: t, leaves: map[string]node{}, hash: Hash{}}
		rule, sequence, err := e.read(n)
		if earlier := lines[sequence]; err == nil && earlier != 0 {
			err = fmt.Errorf("sequence-id %d is also that of the rule at line %d", sequence, earlier)
		}
		if err != nil {
			line := n.line
			if within, ok := errors.AsType[*textfile.Error](err); ok {
				line, err = within.Line, within.Err
			}
			return fault(line, "rule %.60q of %s: %w", n.key, t.Name, err)
		}
		rule.Line, rule.Priority, lines[sequence] = n.line, -int(sequence), n.line
		if sequence >= loaderTop { // only the order counts, so there is no limit
			top = max(top, int(sequence)+2)
		}
		t.Rules = append(t.Rules, rule)
	}
	for _, rule := range t.Rules {
		rule.Priority += top
	}
	r.policy.Written += len(entries)
	if match, drops := defaultDrops[t.Type]; drops && !t.Egress {
		rule, err := t.NewRule("DEFAULT_RULE", Hash{priorityField: "1", packetAction: "DROP", match.Name: match.Value})
		for _, last := range t.Rules {
			if last.Priority == rule.Priority && last.Action != rule.Action {
				r.warn(last.Line, "%s of %s shares its priority with the default drop, as it does for acl-loader, so the chip may let either win; give it a lower sequence-id", last.Name, t.Name)
			}
		}
		t.Rules = append(t.Rules, rule)
		return err
	}
	return nil
}

// defaultDrops has the match of the rule that ends an ingress table of each type.
var defaultDrops = map[string]Field{
	"L3":     {"ETHER_TYPE", strconv.Itoa(etherIPv4)},
	"L3V6":   {"IP_TYPE", "IPV6ANY"},
	"L3V4V6": {"IP_TYPE", "IP"},
}

// The use that acl-loader has for a leaf of an entry.
type use int

const (
	converted use = iota + 1
	remark        // it says nothing of packets
	ignored       // it should narrow the rule, and does not
)

var leafUses = map[string]use{
	"config/sequence-id":                             converted,
	"actions/config/forwarding-action":               converted,
	"l2/config/ethertype":                            converted,
	"l2/config/vlan-id":                              converted,
	"ip/config/protocol":                             converted,
	"ip/config/source-ip-address":                    converted,
	"ip/config/destination-ip-address":               converted,
	"ip/config/dscp":                                 converted,
	"icmp/config/type":                               converted,
	"icmp/config/code":                               converted,
	"transport/config/source-port":                   converted,
	"transport/config/destination-port":              converted,
	"transport/config/tcp-flags":                     converted,
	"input-interface/interface-ref/config/interface": converted,

	"sequence-id":               remark,
	"config/description":        remark,
	"actions/config/log-action": remark,
	"ip/config/ip-version":      remark,

	"l2/config/source-mac":                              ignored,
	"l2/config/source-mac-mask":                         ignored,
	"l2/config/destination-mac":                         ignored,
	"l2/config/destination-mac-mask":                    ignored,
	"ip/config/hop-limit":                               ignored,
	"ip/config/source-ip-flow-label":                    ignored,
	"ip/config/destination-ip-flow-label":               ignored,
	"input-interface/interface-ref/config/subinterface": ignored,
}

// collect finds the leaves below a node, whose own path ends in a slash or is empty.
func (e *entry) collect(n node, path string) error {
	members, err := n.members()
	if err != nil {
		return err
	}
	for _, m := range members {
		leaf := path + yangName(m.key)
		switch use := leafUses[leaf]; {
		case use == converted:
			e.leaves[leaf] = m
		case use == ignored:
			e.warn(m.line, "SONiC does not match on %s, so the rule takes more packets than it says", m.key)
		case use == remark, m.key == "state":
		case m.kind == '{':
			err = e.collect(m, leaf+"/")
		default:
			err = fault(m.line, "unknown key %.80q; %s", leaf, textfile.Suggest(leaf, slices.Sorted(maps.Keys(leafUses))))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
