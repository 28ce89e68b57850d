package sonic

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"tailor/flow"
	"tailor/internal/acl"
)

// A rule from a flow-mod keeps in its name what an ACL has no field for: its priority, its
// cookie, its hard timeout, its flags and the second at which it was added. FLOW1 is the version.
const (
	flowMark = "FLOW1_"
	flowName = flowMark + "%d_%x_%d_%x_%d"
)

func nameOf(r *flow.Rule, added time.Time) string {
	return fmt.Sprintf(flowName, r.Priority, r.Cookie, r.HardTimeout, uint16(r.Flags), added.Unix())
}

func othersOwn(name string) bool {
	return !strings.HasPrefix(name, flowMark) && !strings.HasPrefix(name, "PROBE_")
}

// aclFields has the ACL's name for each field of a flow that it can match.
var aclFields = map[string]string{
	"in_port": "IN_PORTS", "in_port_oxm": "IN_PORTS", "eth_type": "ETHER_TYPE", "vlan_tci": "VLAN_ID",
	"ip_src": "SRC_IP", "ip_dst": "DST_IP", "ipv6_src": "SRC_IPV6", "ipv6_dst": "DST_IPV6",
	"nw_proto": "IP_PROTOCOL", "ip_dscp": "DSCP", "tcp_flags": "TCP_FLAGS",
	"tcp_src": "L4_SRC_PORT", "udp_src": "L4_SRC_PORT", "sctp_src": "L4_SRC_PORT",
	"tcp_dst": "L4_DST_PORT", "udp_dst": "L4_DST_PORT", "sctp_dst": "L4_DST_PORT",
	"icmp_type": "ICMP_TYPE", "icmp_code": "ICMP_CODE", "icmpv6_type": "ICMPV6_TYPE", "icmpv6_code": "ICMPV6_CODE",
}

const (
	etherIPv6   = 0x86dd
	vlanPresent = 0x1000
	vlanBits    = 0x1fff
)

// A translator turns flow rules into those of one ACL, and back.
type translator struct {
	Address
	table *acl.Table
}

// hashOf returns a rule's entry in CONFIG_DB. The chips start at priority 1, so that is what 0 becomes.
func (t translator) hashOf(r *flow.Rule) (acl.Hash, *flow.Error) {
	switch {
	case r.Table != 0:
		return nil, &flow.Error{Code: "bad_table_id", Message: "an ACL is one table, whose number is 0"}
	case r.IdleTimeout != 0:
		return nil, &flow.Error{Code: "bad_timeout", Message: "an ACL has no idle timeouts"}
	}
	hash := acl.Hash{"PRIORITY": strconv.Itoa(int(max(r.Priority, 1)))}
	if err := t.putAction(hash, r.Actions); err != nil {
		return nil, err
	}
	for f := range r.Match.Fields() {
		value, mask := r.Match.Get(f)
		name, text, ok := t.spell(aclFields[f.Name()], value, mask)
		if !ok {
			return nil, &flow.Error{Code: "bad_match/bad_field", Message: fmt.Sprintf("an ACL cannot match %s=%s", f.Name(), f.Format(value, mask))}
		}
		hash[name] = text
	}
	if r.Match == (flow.Match{}) {
		hash["IP_TYPE"] = "ANY"
	}
	if _, err := t.table.NewRule("", hash); err != nil {
		return nil, &flow.Error{Code: "bad_match/bad_field", Message: err.Error()}
	}
	return hash, nil
}

func (t translator) putAction(hash acl.Hash, actions flow.Actions) *flow.Error {
	var words []string
	for name, arg := range actions.All() {
		if name == "output" {
			name = strings.ToLower(arg)
		}
		name, _, _ = strings.Cut(name, ":") // the length for a controller
		words = append(words, name)
	}
	list := strings.Join(words, ",")
	port, _ := strconv.ParseUint(list, 10, 32)
	switch {
	case list == "":
		hash["PACKET_ACTION"] = "DROP"
	case list == "normal":
		hash["PACKET_ACTION"] = "FORWARD"
	case list == "normal,controller" || list == "controller,normal":
		hash["PACKET_ACTION"] = "COPY"
	case t.Ports[uint32(port)] != "":
		hash["REDIRECT_ACTION"] = t.Ports[uint32(port)]
	default:
		return &flow.Error{Code: "bad_action/bad_type", Message: fmt.Sprintf(
			"an ACL can drop, forward (NORMAL), copy (NORMAL,CONTROLLER), or output to one port that the address names, as in 1=Ethernet0; not %.80s", actions)}
	}
	return nil
}

// spell returns the ACL's field for a value under a mask, which is nil for an exact one.
func (t translator) spell(name string, value, mask []byte) (field, text string, ok bool) {
	if address, isAddress := netip.AddrFromSlice(value); isAddress && strings.Contains(name, "_IP") {
		length, isPrefix := prefixLength(mask, len(value))
		return name, netip.PrefixFrom(address, length).String(), isPrefix
	}
	if name == "" {
		return "", "", false
	}
	n := widen(value)
	length, isPrefix := prefixLength(mask, len(value))
	exact := isPrefix && length == 8*len(value)
	switch {
	case name == "IN_PORTS":
		return name, t.Ports[n], t.Ports[n] != ""
	case name == "VLAN_ID":
		return name, fmt.Sprint(n &^ vlanPresent), mask != nil && widen(mask) == vlanBits && n > vlanPresent
	case name == "TCP_FLAGS":
		return name, fmt.Sprintf("0x%02x/0x%02x", n, widen(mask)), mask != nil
	case name == "ETHER_TYPE" && n == etherIPv6 && t.table.Type == "L3V6":
		return "IP_TYPE", "IPV6ANY", true
	case strings.HasPrefix(name, "L4_") && !exact:
		return name + "_RANGE", fmt.Sprintf("%d-%d", n, n|math.MaxUint16>>length), isPrefix
	}
	return name, fmt.Sprint(n), exact || name == "DSCP"
}

func widen(value []byte) uint32 {
	var wide [4]byte
	copy(wide[4-len(value):], value)
	return binary.BigEndian.Uint32(wide[:])
}

func prefixLength(mask []byte, size int) (length int, isPrefix bool) {
	if mask == nil {
		return 8 * size, true
	}
	for i, b := range mask {
		ones := bits.LeadingZeros8(^b)
		if b != 0 && (length < 8*i || b<<ones != 0) {
			return 0, false
		}
		length += ones
	}
	return length, true
}

// flowFields has the flow text for the fields of an ACL whose values need no change.
var flowFields = map[string]string{
	"ETHER_TYPE": "dl_type", "VLAN_ID": "dl_vlan", "SRC_IP": "nw_src", "DST_IP": "nw_dst", "SRC_IPV6": "ipv6_src", "DST_IPV6": "ipv6_dst",
	"IP_PROTOCOL": "nw_proto", "DSCP": "ip_dscp", "TCP_FLAGS": "tcp_flags", "L4_SRC_PORT": "tp_src", "L4_DST_PORT": "tp_dst",
	"ICMP_TYPE": "icmp_type", "ICMP_CODE": "icmp_code", "ICMPV6_TYPE": "icmpv6_type", "ICMPV6_CODE": "icmpv6_code",
}

var flowActions = map[string]string{"DROP": "drop", "FORWARD": "NORMAL", "COPY": "NORMAL,CONTROLLER:65535"}

// ruleOf undoes hashOf and nameOf. It returns nil for a rule that they did not make.
func (t translator) ruleOf(r *acl.Rule) (rule *flow.Rule, added time.Time) {
	var match []string
	var actions string
	for _, f := range r.Fields {
		switch port, isRange := strings.CutSuffix(f.Name, "_RANGE"); {
		case f.Name == "PACKET_ACTION":
			actions = flowActions[f.Value]
		case f.Name == "REDIRECT_ACTION" && t.portOf(f.Value) != 0:
			actions = fmt.Sprint("output:", t.portOf(f.Value))
		case f.Name == "IN_PORTS" && t.portOf(f.Value) != 0:
			match = append(match, fmt.Sprint("in_port=", t.portOf(f.Value)))
		case f == acl.Field{Name: "IP_TYPE", Value: "ANY"}:
		case f == acl.Field{Name: "IP_TYPE", Value: "IPV6ANY"}:
			match = append(match, "ipv6")
		case isRange:
			var low, high uint16
			_, _ = fmt.Sscanf(f.Value, "%d-%d", &low, &high) // the rule is compared with its source below
			match = append(match, fmt.Sprintf("%s=%#x/%#x", flowFields[port], low, ^(high-low)))
		default:
			match = append(match, flowFields[f.Name]+"="+f.Value)
		}
	}
	m, err := flow.ParseMod(strings.Join(append(match, "actions="+actions), ","))
	if err != nil {
		return nil, added
	}
	var second int64
	if _, err := fmt.Sscanf(r.Name, flowName+"_T", &m.Priority, &m.Cookie, &m.HardTimeout, &m.Flags, &second); err != nil {
		return nil, added
	}
	hash, refusal := t.hashOf(&m.Rule)
	again, _ := t.table.NewRule("", hash)
	if refusal != nil || again.Content() != r.Content() || again.Priority != r.Priority {
		return nil, added
	}
	return &m.Rule, time.Unix(second, 0)
}
