package acl

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const (
	protocolICMP   = 1
	protocolTCP    = 6
	protocolICMPv6 = 58
)

var (
	etherTypes = map[string]uint32{
		"ETHERTYPE_IPV4": etherIPv4, "ETHERTYPE_ARP": etherARP, "ETHERTYPE_VLAN": 0x8100, "ETHERTYPE_IPV6": etherIPv6,
		"ETHERTYPE_MPLS": 0x8847, "ETHERTYPE_LLDP": 0x88cc, "ETHERTYPE_ROCE": 0x8915,
	}
	protocols = map[string]uint32{
		"IP_ICMP": protocolICMP, "IP_IGMP": 2, "IP_TCP": protocolTCP, "IP_UDP": 17, "IP_RSVP": 46,
		"IP_GRE": 47, "IP_AUTH": 51, "IP_ICMPV6": protocolICMPv6, "IP_PIM": 103, "IP_L2TP": 115,
	}
	// tcpFlags are in the order of their bits.
	tcpFlags = []string{"TCP_FIN", "TCP_SYN", "TCP_RST", "TCP_PSH", "TCP_ACK", "TCP_URG", "TCP_ECE", "TCP_CWR"}
)

// An entry is an acl-entry of OpenConfig on its way to a rule. Its first error sticks.
type entry struct {
	*reader
	table  *Table
	leaves map[string]node
	hash   Hash
	err    error
}

func (e *entry) read(n node) (rule *Rule, sequence uint32, err error) {
	if err := e.collect(n, ""); err != nil {
		return nil, 0, err
	}
	sequence, numbered := e.number("config/sequence-id", 0, math.MaxInt32-2, nil)
	if !numbered {
		e.fail(errors.New("it has no sequence-id"))
	}
	e.action()
	isV6 := e.linkLayer()
	protocol := e.network(isV6)
	e.icmp(isV6, protocol)
	e.transport(protocol)
	if port := e.text("input-interface/interface-ref/config/interface"); port != "" {
		e.hash["IN_PORTS"] = port
	}
	e.hash[priorityField] = "1" // the set decides it
	rule, err = e.table.NewRule("RULE_"+strconv.Itoa(int(sequence)), e.hash)
	return rule, sequence, cmp.Or(e.err, err)
}

func (e *entry) fail(err error) { e.err = cmp.Or(e.err, err) }

func (e *entry) failAt(leaf, format string, args ...any) {
	n := e.leaves[leaf]
	e.fail(fault(n.line, "%s: %s", n.key, fmt.Sprintf(format, args...)))
}

// text returns a leaf's value, which is empty if there is none.
func (e *entry) text(leaf string) string {
	n := e.leaves[leaf]
	if n.kind != 0 {
		e.failAt(leaf, "give one value")
	}
	if n.text == "null" {
		return ""
	}
	return n.text
}

// number returns a leaf that is a decimal number, or one of some names.
func (e *entry) number(leaf string, least, most uint32, names map[string]uint32) (n uint32, given bool) {
	text := e.text(leaf)
	if n, named := names[text]; named || text == "" {
		return n, named
	}
	parsed, err := strconv.ParseUint(text, 10, 32)
	if err != nil || uint32(parsed) < least || uint32(parsed) > most {
		orName := ""
		if names != nil {
			orName = ", or a name that acl-loader knows"
		}
		e.failAt(leaf, "%.40q is not a number from %d to %d%s", text, least, most, orName)
	}
	return uint32(parsed), true
}

// nonZero is number for the leaves whose zero acl-loader cannot tell from none.
func (e *entry) nonZero(leaf string, most uint32, names map[string]uint32) uint32 {
	n, given := e.number(leaf, 0, most, names)
	if given && n == 0 {
		e.warn(e.leaves[leaf].line, "%s 0 matches every packet, as it does for acl-loader", e.leaves[leaf].key)
	}
	return n
}

func (e *entry) set(field string, n uint32) { e.hash[field] = strconv.FormatUint(uint64(n), 10) }

func (e *entry) action() {
	const leaf = "actions/config/forwarding-action"
	switch action := e.text(leaf); {
	case action == "":
		e.fail(errors.New("it has no forwarding-action"))
	case action == "DROP" || action == "REJECT":
		e.hash[packetAction] = "DROP"
	case action != "ACCEPT":
		e.failAt(leaf, "%.40q is not ACCEPT, DROP or REJECT", action)
	case e.table.ControlPlane():
		e.hash[packetAction] = "ACCEPT"
	case e.table.mirrors():
		e.mirror()
	default:
		e.hash[packetAction] = "FORWARD"
	}
}

func (e *entry) mirror() {
	i := slices.IndexFunc(e.on.Sessions, func(name string) bool {
		return name == e.Session || (e.Session == "" && strings.HasPrefix(name, "everflow"))
	})
	switch {
	case i < 0:
		e.fail(fmt.Errorf("the switch has no mirror session %.60q; name one with --mirror-session", cmp.Or(e.Session, "everflow*")))
	case e.MirrorEgress:
		e.hash["MIRROR_EGRESS_ACTION"] = e.on.Sessions[i]
	default:
		e.hash["MIRROR_INGRESS_ACTION"] = e.on.Sessions[i]
	}
}

// linkLayer reports whether the table, or the rule's type in a table of both families, makes it a rule of IPv6.
func (e *entry) linkLayer() (isV6 bool) {
	const leaf = "l2/config/ethertype"
	switch name := e.text(leaf); e.table.Type {
	case "L3":
		e.set("ETHER_TYPE", etherIPv4)
	case "L3V6":
		e.hash["IP_TYPE"] = "IPV6ANY"
	case "L3V4V6":
		isV6 = name == "ETHERTYPE_IPV6"
		if !isV6 && name != "ETHERTYPE_IPV4" {
			e.fail(errors.New("a table of type L3V4V6 needs the ethertype ETHERTYPE_IPV4 or ETHERTYPE_IPV6 in each rule"))
		}
	}
	if etherType := e.nonZero(leaf, math.MaxUint16, etherTypes); etherType != 0 {
		e.set("ETHER_TYPE", etherType)
	}
	if vlan, given := e.number("l2/config/vlan-id", 1, 4095, nil); given {
		e.set("VLAN_ID", vlan)
	}
	return isV6 || e.table.onlyV6()
}

// network returns the rule's protocol, or 0.
func (e *entry) network(isV6 bool) uint32 {
	const protocolLeaf, dscpLeaf = "ip/config/protocol", "ip/config/dscp"
	protocol := e.nonZero(protocolLeaf, math.MaxUint8, protocols)
	if isV6 && e.text(protocolLeaf) == "IP_ICMP" {
		protocol = protocolICMPv6
	}
	if protocol != 0 {
		e.set("IP_PROTOCOL", protocol)
		if e.hash["IP_TYPE"] == "" && e.table.allows("IP_TYPE") == nil {
			e.hash["IP_TYPE"] = "IP" // or the same bits of another kind of packet could match
		}
	}
	e.address("ip/config/source-ip-address", "SRC_IP")
	e.address("ip/config/destination-ip-address", "DST_IP")
	switch dscp := e.nonZero(dscpLeaf, 63, nil); {
	case dscp == 0:
	case e.table.mirrors():
		e.set("DSCP", dscp)
	default:
		e.warn(e.leaves[dscpLeaf].line, "acl-loader matches on dscp only in a mirror table, so the rule takes more packets than it says")
	}
	return protocol
}

func (e *entry) address(leaf, field string) {
	text := e.text(leaf)
	switch p, err := netip.ParsePrefix(text); {
	case text == "":
	case err != nil:
		e.failAt(leaf, "%.60q is not a prefix, such as 192.0.2.0/24", text)
	case p != p.Masked():
		e.failAt(leaf, "%s has bits set beyond its length; write %s", text, p.Masked())
	case p.Addr().Is4():
		e.hash[field] = text
	default:
		e.hash[field+"V6"] = text
	}
}

func (e *entry) icmp(isV6 bool, protocol uint32) {
	family, own := "ICMP_", uint32(protocolICMP)
	if isV6 || (protocol == protocolICMPv6 && e.table.Type != "L3V4V6") {
		family, own = "ICMPV6_", protocolICMPv6
	}
	for _, part := range []string{"type", "code"} {
		leaf := "icmp/config/" + part
		n, given := e.number(leaf, 0, math.MaxUint8, nil)
		if !given {
			continue
		}
		e.set(family+strings.ToUpper(part), n)
		if protocol != 0 && protocol != own {
			e.failAt(leaf, "it needs the protocol %d, not %d", own, protocol)
		}
	}
}

func (e *entry) transport(protocol uint32) {
	e.port("transport/config/source-port", "L4_SRC_PORT")
	e.port("transport/config/destination-port", "L4_DST_PORT")
	const leaf = "transport/config/tcp-flags"
	n, given := e.leaves[leaf]
	if !given {
		return
	}
	names, err := n.words()
	e.fail(err)
	flags := 0
	for _, name := range names {
		bit := slices.Index(tcpFlags, name)
		if bit < 0 {
			e.failAt(leaf, "%.40q is not one of %s", name, strings.Join(tcpFlags, ", "))
			return
		}
		flags |= 1 << bit
	}
	if flags == 0 {
		return
	}
	e.hash["TCP_FLAGS"] = fmt.Sprintf("0x%02x/0x%02x", flags, flags)
	if protocol != 0 && protocol != protocolTCP {
		e.failAt(leaf, "they need the protocol TCP, not %d", protocol)
	}
}

func (e *entry) port(leaf, field string) {
	if low, high, isRange := strings.Cut(e.text(leaf), ".."); isRange {
		e.hash[field+"_RANGE"] = low + "-" + high
	} else if port := e.nonZero(leaf, math.MaxUint16, nil); port != 0 {
		e.set(field, port)
	}
}
