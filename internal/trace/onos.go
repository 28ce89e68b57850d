package trace

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// An onosRule turns the criteria and instructions of ONOS, which its JSON and
// its console name alike, into flow text. The first error sticks.
type onosRule struct {
	ruleText
	err error
}

// onosFields has the criteria whose names differ from flow text's.
var onosFields = map[string]string{
	"vlan_vid": "dl_vlan", "vlan_id": "dl_vlan", "tunnel_id": "tun_id",
}

var etherTypes = map[string]string{
	"ipv4": "0x0800", "arp": "0x0806", "rarp": "0x8035", "ipv6": "0x86dd", "lldp": "0x88cc", "bddp": "0x8942", "vlan": "0x8100", "qinq": "0x88a8",
	"mpls_unicast": "0x8847", "mpls_multicast": "0x8848", "eapol": "0x888e", "pppoed": "0x8863", "slow": "0x8809",
}

func (r *onosRule) failf(format string, args ...any) {
	if r.err == nil {
		r.err = fmt.Errorf(format, args...)
	}
}

// spell returns a value as flow text has it.
func (r *onosRule) spell(field, text string) string {
	text = strings.ToLower(strings.TrimSpace(text))
	if name, number, ok := strings.Cut(text, "]("); ok && strings.HasPrefix(name, "[") { // a port with its name
		text = strings.TrimSuffix(number, ")")
	}
	if text == "" || !plainValue().MatchString(text) {
		r.failf("%s needs one number, address or name, not %.80q", strings.ToUpper(field), text)
	}
	switch field {
	case "eth_type":
		if n, err := strconv.ParseInt(text, 10, 16); err == nil && n < 0 { // Java's short
			return strconv.Itoa(int(uint16(n)))
		}
		return cmp.Or(etherTypes[text], text)
	case "mpls_bos":
		return cmp.Or(map[string]string{"true": "1", "false": "0"}[text], text)
	}
	return text
}

func onosField(name string) string {
	name = strings.TrimSuffix(strings.ToLower(name), "_masked")
	return cmp.Or(onosFields[name], ryuField(name))
}

func (r *onosRule) criterion(name, text string) {
	field := onosField(name)
	if field != "dl_vlan" && flow.FieldByName(field) == nil {
		r.failf("the criterion %.40q has no counterpart in OpenFlow that tailor knows", name)
		return
	}
	text = r.spell(field, text)
	switch {
	case field == "dl_vlan" && (text == "none" || text == "-1"):
		r.set("vlan_tci", "0/0x1fff")
	case field == "dl_vlan" && (text == "any" || text == "4096"):
		r.set("vlan_tci", "0x1000/0x1000")
	default:
		r.set(field, text)
	}
}

// instruction adds an instruction to a list of actions, or to the rule if it is none.
func (r *onosRule) instruction(list *[]string, name, text string) {
	action := ""
	name = strings.ToUpper(name)
	switch name {
	case "NOACTION", "DROP":
	case "OUTPUT":
		action = outputTo(r.spell(name, text))
	case "GROUP":
		action = "group:" + r.spell(name, text)
	case "QUEUE":
		action = "set_queue:" + r.spell(name, text)
	case "TABLE":
		r.next = r.spell(name, text)
	case "METER":
		r.meter = r.spell(name, text)
	case "METADATA":
		r.metadata = r.spell(name, text)
	case "VLAN_POP":
		action = "pop_vlan"
	case "VLAN_PUSH":
		action = "push_vlan:" + r.spell("eth_type", cmp.Or(text, "vlan"))
	case "MPLS_PUSH":
		action = "push_mpls:" + r.spell("eth_type", cmp.Or(text, "mpls_unicast"))
	case "MPLS_POP":
		action = "pop_mpls:" + r.spell("eth_type", cmp.Or(text, "mpls_unicast"))
	case "DEC_TTL", "DEC_MPLS_TTL":
		action = strings.ToLower(name)
	default:
		field := onosField(name)
		if field != "dl_vlan" && flow.FieldByName(field) == nil {
			r.failf("the instruction %.40q has no counterpart in OpenFlow that tailor knows", name)
			return
		}
		action = setField(field, r.spell(field, text))
	}
	if action != "" {
		*list = append(*list, action)
	}
}

func (r *onosRule) setTable(table string) {
	if _, isNumber := decimal(table); !isNumber {
		r.failf("the table %.60q belongs to a P4 pipeline, whose entries tailor does not read", table)
	}
	r.set("table", table)
}

// emit adds the rule, unless its state says that it is on its way out.
func (r *onosRule) emit(d *dumps, e Event, state string) {
	state = strings.ToUpper(state)
	if strings.Contains(state, "REMOVE") || state == "FAILED" {
		d.warnf(e.Line, "left out a flow whose state is %.20s", textfile.Escape(state))
		return
	}
	if r.err == nil {
		e.Mod, r.err = flow.ParseMod(r.String())
	}
	d.record(e, r.err)
}

// onosSwitch names a device as other formats name its switch.
func onosSwitch(device string) string {
	if name, ok := hexDatapath(device); ok {
		return name
	}
	return device
}

func isONOS(v *value) bool {
	_, hasSelector := v.get("selector")
	_, hasTreatment := v.get("treatment")
	return hasSelector || hasTreatment
}

// onosEntry reads a flow of the REST interface.
func (j *jsonEntries) onosEntry(v *value) {
	var r onosRule
	text := func(key string) string { m, _ := v.get(key); return m.text }
	r.setTable(cmp.Or(text("tableid"), "0"))
	r.set("priority", r.spell("priority", text("priority")))
	if id, err := strconv.ParseUint(text("id"), 10, 64); err == nil {
		r.set("cookie", strconv.FormatUint(id, 10))
	}
	if !strings.EqualFold(text("ispermanent"), "true") && text("timeout") != "" {
		r.set("idle_timeout", r.spell("timeout", text("timeout")))
	}
	selector, _ := v.get("selector")
	treatment, _ := v.get("treatment")
	r.eachTerm(&selector, "criteria", r.criterion)
	r.eachTerm(&treatment, "instructions", func(name, text string) { r.instruction(&r.apply, name, text) })
	r.eachTerm(&treatment, "deferred", func(name, text string) { r.instruction(&r.write, name, text) })
	cleared, _ := treatment.get("cleardeferred")
	r.clear = strings.EqualFold(cleared.text, "true")
	for _, m := range slices.Concat(selector.items, treatment.items) {
		if !slices.Contains([]string{"criteria", "instructions", "deferred", "cleardeferred"}, m.key) {
			r.failf("unknown key %.80q in a flow for ONOS", m.key)
		}
	}
	if selector.kind == '[' || treatment.kind == '[' {
		r.failf(`"selector" and "treatment" must be objects`)
	}
	r.emit(j.dumps, Event{Line: v.line, Switch: onosSwitch(cmp.Or(text("deviceid"), j.request.device))}, text("state"))
}

// eachTerm visits a list of criteria or instructions. Each has a type, and
// perhaps a value and a mask, under keys that vary with the type.
func (r *onosRule) eachTerm(parent *value, key string, visit func(name, text string)) {
	list, ok := parent.get(key)
	if ok && list.kind != '[' {
		r.failf("%q must be a list", key)
	}
	for _, term := range list.items {
		var kind, subtype, mask string
		var values []string
		for _, m := range term.items {
			switch {
			case m.key == "type":
				kind = m.text
			case m.key == "subtype":
				subtype = m.text
			case strings.HasSuffix(m.key, "mask"):
				mask = "/" + unsigned(m.text)
			default:
				values = append(values, unsigned(m.text))
			}
		}
		if len(values) > 1 {
			r.failf("the %.40q in %q has more than one value", cmp.Or(subtype, kind), key)
		}
		visit(cmp.Or(subtype, kind), strings.Join(values, "")+mask)
	}
}

// unsigned returns a Java long that stands for 64 bits as such, and any other text as it is.
func unsigned(text string) string {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n < -1<<15 {
		return strconv.FormatUint(uint64(n), 10)
	}
	return text
}
