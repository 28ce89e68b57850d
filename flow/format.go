package flow

import (
	"bytes"
	"strconv"
)

// printedAs has the names that ovs-ofctl prints in place of a field's own.
var printedAs = map[string]string{
	"eth_src": "dl_src", "eth_dst": "dl_dst", "eth_type": "dl_type", "ip_src": "nw_src", "ip_dst": "nw_dst",
	"tcp_src": "tp_src", "udp_src": "tp_src", "sctp_src": "tp_src", "tcp_dst": "tp_dst", "udp_dst": "tp_dst", "sctp_dst": "tp_dst",
	"icmpv6_type": "icmp_type", "icmpv6_code": "icmp_code", "ip_frag": "nw_frag", "in_port_oxm": "in_port", "in_port_name": "in_port",
}

// A list collects the items of flow text, with commas between them.
type list struct {
	text  []byte
	start int // where the list begins in text
}

func (l *list) item(s string) {
	if len(l.text) > l.start {
		l.text = append(l.text, ',')
	}
	l.text = append(l.text, s...)
}

func (l *list) key(name string) []byte {
	l.item(name)
	return append(l.text, '=')
}

// number adds name=n unless n is zero.
func (l *list) number(name string, n uint16) {
	if n != 0 {
		l.text = strconv.AppendUint(l.key(name), uint64(n), 10)
	}
}

func (l *list) match(m *Match) {
	var short protocol
	ether, proto := m.small(ethType), m.small(nwProto)
	for _, p := range protocols {
		if ether == (ternary{p.ether, 0xffff}) && (p.proto == 0 || proto == ternary{p.proto, 0xff}) {
			short = p
			l.item(p.name)
			break
		}
	}
	for _, f := range m.appendFields(make([]*Field, 0, 24)) {
		if (f != ethType || short.ether == 0) && (f != nwProto || short.proto == 0) {
			l.field(m, f)
		}
	}
}

func (l *list) field(m *Match, f *Field) {
	name, renamed := printedAs[f.name]
	if !renamed {
		name = f.name
	}
	if f.words() > 1 {
		value, mask := m.Get(f)
		if mask != nil && len(bytes.TrimLeft(mask, "\x00")) == 0 {
			l.item(name)
		} else {
			l.text = f.appendWide(l.key(name), value, mask)
		}
		return
	}
	t := m.small(f)
	if f.masking == onesOnly {
		t.mask = f.ones(0) // the value says it all
	}
	switch {
	case f == vlanTCI && t.value&vlanPresent != 0 && (t.mask == 0x1fff || t.mask == 0xffff):
		l.text = strconv.AppendUint(l.key("dl_vlan"), t.value&0xfff, 10)
		if t.mask == 0xffff {
			l.text = strconv.AppendUint(l.key("dl_vlan_pcp"), t.value>>13, 10)
		}
	case f.name == "ip_dscp" && t.mask == f.ones(0):
		l.text = strconv.AppendUint(l.key("nw_tos"), t.value<<2, 10)
	default:
		l.text = f.appendSmall(l.key(name), t)
	}
}

// rest adds what follows a mod's command, table and cookie.
func (l *list) rest(r *Rule, withPriority, withActions bool) {
	if withActions {
		l.number("idle_timeout", r.IdleTimeout)
		l.number("hard_timeout", r.HardTimeout)
		l.number("importance", r.Importance)
		for i, name := range flagNames {
			if r.Flags>>i&1 != 0 {
				l.item(name)
			}
		}
	}
	if withPriority {
		l.text = strconv.AppendUint(l.key("priority"), uint64(r.Priority), 10)
	}
	l.match(&r.Match)
	if withActions {
		if len(l.text) > l.start {
			l.text = append(l.text, ' ')
		}
		l.text = append(append(l.text, "actions="...), r.Actions.String()...)
	}
}

// String returns the match as flow text, which is empty if it takes every packet.
func (m Match) String() string {
	var l list
	l.match(&m)
	return string(l.text)
}

// AppendText appends the rule as a line for "ovs-ofctl add-flows", without a
// newline. It never fails.
func (r *Rule) AppendText(b []byte) ([]byte, error) {
	l := list{b, len(b)}
	l.number("table", uint16(r.Table))
	if r.Cookie != 0 {
		l.text = appendHex(l.key("cookie"), r.Cookie)
	}
	l.rest(r, true, true)
	return l.text, nil
}

// String returns the rule as flow text.
func (r *Rule) String() string {
	b, _ := r.AppendText(nil)
	return string(b)
}

// AppendText appends the mod as a line for "ovs-ofctl add-flows", without a
// newline. Text has no place for a version, a buffer or a new cookie. It never
// fails.
func (m *Mod) AppendText(b []byte) ([]byte, error) {
	b = append(append(b, m.Command.String()...), ' ')
	if m.Command == Add {
		return m.Rule.AppendText(b)
	}
	l, deletes := list{b, len(b)}, m.Command.Deletes()
	defaultTable := uint8(0)
	if deletes {
		defaultTable = AllTables
	}
	if m.Table != defaultTable {
		l.text = strconv.AppendUint(l.key("table"), uint64(m.Table), 10)
	}
	if m.CookieMask != 0 {
		l.text = appendHex(append(appendHex(l.key("cookie"), m.Cookie), '/'), m.CookieMask)
	} else if m.Cookie != 0 && !deletes {
		l.text = appendHex(l.key("cookie"), m.Cookie)
	}
	if deletes && m.OutPort.Set {
		l.text = appendPort(l.key("out_port"), m.OutPort.Value)
	}
	if deletes && m.OutGroup.Set {
		l.text = strconv.AppendUint(l.key("out_group"), uint64(m.OutGroup.Value), 10)
	}
	l.rest(&m.Rule, m.Command == ModifyStrict || m.Command == DeleteStrict, !deletes)
	if len(l.text) == l.start {
		return l.text[:l.start-1], nil
	}
	return l.text, nil
}

// String returns the mod as flow text.
func (m *Mod) String() string {
	b, _ := m.AppendText(nil)
	return string(b)
}
