package trace

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"tailor/flow"
)

// maxNamedEntries bounds the static entries that are remembered by name.
const maxNamedEntries = 1 << 20

// floodlightFields has the names, from version 0.9 on, that differ from flow text's.
var floodlightFields = map[string]string{
	"ingress_port": "in_port", "src_mac": "eth_src", "dst_mac": "eth_dst", "ether_type": "eth_type",
	"vlan_id": "dl_vlan", "eth_vlan_vid": "dl_vlan", "vlan_vid": "dl_vlan", "vlan_priority": "vlan_pcp", "eth_vlan_pcp": "vlan_pcp",
	"protocol": "ip_proto", "src_ip": "ip_src", "dst_ip": "ip_dst", "src_port": "tp_src", "dst_port": "tp_dst",
	"tos_bits": "nw_tos", "ip_tos": "nw_tos", "arp_opcode": "arp_op", "ipv6_flow_label": "ipv6_label", "ipv6_nd_ssl": "nd_sll",
}

func floodlightField(name string) string {
	name = strings.ReplaceAll(name, "-", "_")
	return cmp.Or(floodlightFields[name], ryuField(name))
}

func (j *jsonEntries) isFloodlight(v *value) bool {
	_, hasSwitch := v.get("switch")
	_, hasName := v.get("name")
	isListed := j.dpid != "" && len(v.items) == 1 && v.items[0].kind == '{' && v.items[0].key != "match"
	return hasSwitch || isListed || (hasName && j.request.command == "delete")
}

// floodlightEntry reads a request to the static entry pusher, or an item of its list.
// An entry takes the place of an earlier one with the same name.
func (j *jsonEntries) floodlightEntry(v *value) {
	label, _ := v.get("name")
	name, e := label.text, Event{Line: v.line, Switch: j.dpid}
	if _, hasSwitch := v.get("switch"); !hasSwitch && j.dpid != "" {
		name, v = v.items[0].key, &v.items[0]
	}
	if j.request.command == "delete" {
		if !j.deleteNamed(name, e.Line) {
			j.warnf(e.Line, "left out the deletion of %.80q, which this file has not added", name)
		}
		return
	}
	r := floodlightRule{priority: "32767"}
	err := r.members(v, &e)
	if err == nil {
		e.Mod, err = flow.ParseMod(r.String())
	}
	if err != nil {
		j.emit(e, err)
		return
	}
	if earlier := j.floodlight[name]; r.inactive || earlier.Switch != e.Switch || earlier.Mod.Key() != e.Mod.Key() {
		j.deleteNamed(name, e.Line)
	}
	if r.inactive {
		j.warnf(e.Line, "left out the entry %.80q, which is not active", name)
		return
	}
	switch {
	case len(j.floodlight) == maxNamedEntries:
		err = fmt.Errorf("the file names more than the limit of %d entries", maxNamedEntries)
	case name != "":
		remember(&j.floodlight, name, e, maxNamedEntries)
	}
	j.record(e, err)
}

func (j *jsonEntries) deleteNamed(name string, line int) (found bool) {
	e, found := j.floodlight[name]
	if found {
		delete(j.floodlight, name)
		j.record(Event{Mod: strictDelete(&e.Mod.Rule), Line: line, Switch: e.Switch}, nil)
	}
	return found
}

type floodlightRule struct {
	ruleText
	priority string
	inactive bool
}

func (r *floodlightRule) String() string { return "priority=" + r.priority + "," + r.ruleText.String() }

func (r *floodlightRule) members(v *value, e *Event) error {
	for i := range v.items {
		if err := r.member(&v.items[i], e); err != nil {
			return err
		}
	}
	return nil
}

func (r *floodlightRule) member(m *value, e *Event) (err error) {
	text := strings.TrimSpace(m.text)
	switch m.key {
	case "name", "version", "command", "outport", "outgroup", "flags", "cookiemask", "none":
	case "match", "instructions":
		return r.members(m, e)
	case "switch":
		name, ok := hexDatapath(text)
		if !ok {
			return m.errorf("%.80q is not a datapath id such as 00:00:00:00:00:00:00:01", text)
		}
		e.Switch = name
	case "entry_type":
		if !strings.EqualFold(text, "flow") {
			return m.errorf("an entry of the type %.40q is no rule", text)
		}
	case "active":
		r.inactive = strings.EqualFold(text, "false")
	case "actions", "instruction_apply_actions":
		r.apply, err = floodlightActions(m)
	case "instruction_write_actions":
		r.write, err = floodlightActions(m)
	case "instruction_clear_actions":
		r.clear = true
	default:
		return r.scalar(m)
	}
	return err
}

func (r *floodlightRule) scalar(m *value) error {
	if m.kind == '{' && len(m.items) == 1 { // a list wraps an instruction's value in an object
		m = &value{kind: m.items[0].kind, key: m.key, text: m.items[0].text, line: m.line}
	}
	word, err := m.word()
	if err != nil {
		return err
	}
	word = strings.Replace(word, "0x0x", "0x", 1) // as some versions list a number
	switch m.key {
	case "priority":
		r.priority = word
		if n, err := strconv.ParseInt(word, 10, 16); err == nil && n < 0 { // Java's short
			r.priority = strconv.Itoa(int(uint16(n)))
		}
	case "table", "cookie", "idle_timeout", "hard_timeout":
		r.set(m.key, word)
	case "idletimeoutsec", "hardtimeoutsec":
		r.set(m.key[:4]+"_timeout", word)
	case "instruction_goto_table":
		r.next = word
	case "instruction_goto_meter":
		r.meter = word
	case "instruction_write_metadata":
		r.metadata = word
	default:
		field := floodlightField(m.key)
		if field != "dl_vlan" && flow.FieldByName(field) == nil {
			return m.errorf("unknown key %.80q in an entry for Floodlight", m.key)
		}
		if field == "dl_vlan" {
			field, word = ryuVLAN(word, false)
		}
		r.set(field, word)
	}
	return nil
}

// floodlightActions reads a list such as "set_field=eth_dst->00:00:00:00:00:01,output=2".
func floodlightActions(m *value) (actions []string, err error) {
	if inner, ok := m.get("actions"); ok {
		m = &inner
	}
	if _, drops := m.get("none"); !m.scalar() && !drops {
		return nil, m.errorf(`Floodlight's actions are one string, as in "output=2"`)
	}
	for item := range strings.SplitSeq(strings.ToLower(m.text), ",") {
		name, argument, _ := strings.Cut(strings.TrimSpace(item), "=")
		name = strings.ReplaceAll(name, "-", "_")
		if field, setTo, ok := strings.Cut(argument, "->"); ok && name == "set_field" {
			name, argument = "set_"+field, setTo
		}
		if !plainValue().MatchString(argument) {
			return nil, m.errorf("the action %.80q has more than one value", item)
		}
		field, isSet := strings.CutPrefix(name, "set_")
		switch name {
		case "", "drop":
		case "output":
			actions = append(actions, outputTo(argument))
		case "strip_vlan", "pop_vlan", "dec_mpls_ttl":
			actions = append(actions, name)
		case "dec_ip_ttl":
			actions = append(actions, "dec_ttl")
		case "set_ip_ttl":
			actions = append(actions, "mod_nw_ttl:"+argument)
		case "enqueue", "group", "meter", "set_queue", "push_vlan", "push_mpls", "pop_mpls", "set_mpls_ttl":
			actions = append(actions, name+":"+argument)
		default:
			if !isSet {
				return nil, m.errorf("unknown action %.80q in an entry for Floodlight", name)
			}
			actions = append(actions, setField(floodlightField(field), argument))
		}
	}
	return actions, nil
}
