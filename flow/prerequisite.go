package flow

import (
	"fmt"
	"slices"
)

// A prerequisite is what a match must also say before it may speak of a field.
type prerequisite uint8

const (
	anyPacket prerequisite = iota
	needIP
	needIPv6
	needARP
	needIPv4OrARP
	needIPOrARP
	needMPLS
	needPBB
	needNSH
	needPorts
	needTCP
	needUDP
	needSCTP
	needICMP
	needICMPv6
	needND
	needSolicit
	needAdvert
	needTracked
	needTrackedIPv4
	needTrackedIPv6
)

const (
	etherIPv4, etherIPv6, etherARP, etherRARP = 0x0800, 0x86dd, 0x0806, 0x8035

	protoICMP, protoIGMP, protoTCP, protoUDP, protoICMPv6, protoSCTP = 1, 2, 6, 17, 58, 132

	ndSolicit, ndAdvert = 135, 136

	etherNamespace = 1 // a packet_type in it is an Ethernet type, without the Ethernet header

	vlanPresent = 0x1000
	fragLater   = 2
	ctInvalid   = 0x10
	ctValid     = 0xcf // any state but trk and inv implies a valid connection
	ctTracked   = 0x20
)

var etherIP = []uint64{etherIPv4, etherIPv6}

var prerequisites = [...]struct {
	remedy                string
	ether, proto, icmp    []uint64
	tracked, hasTransport bool
}{
	needIP:          {remedy: `"ip" or "ipv6"`, ether: etherIP},
	needIPv6:        {remedy: `"ipv6"`, ether: []uint64{etherIPv6}},
	needARP:         {remedy: `"arp" or "rarp"`, ether: []uint64{etherARP, etherRARP}},
	needIPv4OrARP:   {remedy: `"ip" or "arp"`, ether: []uint64{etherIPv4, etherARP, etherRARP}},
	needIPOrARP:     {remedy: `"ip", "ipv6" or "arp"`, ether: []uint64{etherIPv4, etherIPv6, etherARP, etherRARP}},
	needMPLS:        {remedy: `"mpls" or "mplsm"`, ether: []uint64{0x8847, 0x8848}},
	needPBB:         {remedy: `"dl_type=0x88e7"`, ether: []uint64{0x88e7}},
	needNSH:         {remedy: `"dl_type=0x894f"`, ether: []uint64{0x894f}},
	needPorts:       {remedy: `"tcp", "udp" or "sctp"`, ether: etherIP, proto: []uint64{protoTCP, protoUDP, protoSCTP}, hasTransport: true},
	needTCP:         {remedy: `"tcp" or "tcp6"`, ether: etherIP, proto: []uint64{protoTCP}, hasTransport: true},
	needUDP:         {remedy: `"udp" or "udp6"`, ether: etherIP, proto: []uint64{protoUDP}, hasTransport: true},
	needSCTP:        {remedy: `"sctp" or "sctp6"`, ether: etherIP, proto: []uint64{protoSCTP}, hasTransport: true},
	needICMP:        {remedy: `"icmp" or "icmp6"`, ether: []uint64{etherIPv4}, proto: []uint64{protoICMP}, hasTransport: true},
	needICMPv6:      {remedy: `"icmp6"`, ether: []uint64{etherIPv6}, proto: []uint64{protoICMPv6}, hasTransport: true},
	needND:          {remedy: `"icmp6" and icmp_type 135 or 136`, ether: []uint64{etherIPv6}, proto: []uint64{protoICMPv6}, icmp: []uint64{ndSolicit, ndAdvert}},
	needSolicit:     {remedy: `"icmp6,icmp_type=135"`, ether: []uint64{etherIPv6}, proto: []uint64{protoICMPv6}, icmp: []uint64{ndSolicit}},
	needAdvert:      {remedy: `"icmp6,icmp_type=136"`, ether: []uint64{etherIPv6}, proto: []uint64{protoICMPv6}, icmp: []uint64{ndAdvert}},
	needTracked:     {remedy: `a valid ct_state such as +trk+est`, tracked: true},
	needTrackedIPv4: {remedy: `"ip" and a valid ct_state such as +trk+est`, ether: []uint64{etherIPv4}, tracked: true},
	needTrackedIPv6: {remedy: `"ipv6" and a valid ct_state such as +trk+est`, ether: []uint64{etherIPv6}, tracked: true},
}

func (p prerequisite) holds(m *Match) bool {
	want, word := &prerequisites[p], m.head[0].value
	ether := word >> 48
	if ether == 0 && want.ether != nil && m.small(packetKind).value>>16 == etherNamespace {
		ether = m.small(packetKind).value & 0xffff
	}
	among := func(values []uint64, v uint64) bool { return values == nil || slices.Contains(values, v) }
	if !among(want.ether, ether) || !among(want.proto, word>>32&0xff) || !among(want.icmp, word>>16&0xffff) {
		return false
	}
	if want.tracked {
		s := m.small(ctState)
		trackedAndNotInvalid := s.value&ctTracked != 0 && s.mask&^s.value&ctInvalid != 0
		return s.value&ctValid != 0 || trackedAndNotInvalid
	}
	return true
}

// check explains why m may not speak of a field, which the user called name.
func (p prerequisite) check(m *Match, name string) error {
	if !p.holds(m) {
		return fmt.Errorf("%s needs %s in the same match", name, prerequisites[p].remedy)
	}
	if prerequisites[p].hasTransport && m.tail != "" && m.small(ipFrag).value&fragLater != 0 {
		return fmt.Errorf("%s cannot be matched with ip_frag=later: later fragments have no such header", name)
	}
	return nil
}

// Check reports the first field of m that lacks its prerequisite, such as
// nw_dst without ip. Parsed matches have passed it.
func (m Match) Check() error {
	for f := range m.Fields() {
		if err := f.needs.check(&m, f.name); err != nil {
			return err
		}
	}
	return nil
}
