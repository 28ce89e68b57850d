package flow

import (
	"slices"
	"strconv"
	"strings"
	"sync"
)

// fieldCatalogue indexes the fields of OpenFlow 1.3 and of Open vSwitch, as
// ovs-fields(7) lists them.
type fieldCatalogue struct {
	fields   []*Field
	options  []*Field          // the tunnel options, whose many words are not in byWord
	byName   map[string]*Field // by the names of flow text
	byWord   [][]*Field        // the fields that can describe each word, variants first
	tops     []uint64          // the top bit of each plain field, for each word
	onesOnly []uint64          // for each word, the bits that are matched only where the value has a one
	used     int               // bits taken in the last word
}

var catalogue = newCatalogue()

// A wireIndex finds fields by their headers, and by the names of those.
type wireIndex struct {
	byName map[string]*Field
	byOXM  map[OXM]*Field // without the name
}

// onWire is built on first use, which many runs never come to.
var onWire = sync.OnceValue(func() wireIndex {
	x := wireIndex{map[string]*Field{}, map[OXM]*Field{}}
	enter := func(f *Field, h OXM) {
		if h != none {
			x.byName[h.Name] = f
			h.Name = ""
			x.byOXM[h] = f
		}
	}
	for _, f := range catalogue.fields {
		enter(f, f.oxm)
		enter(f, f.nxm)
		if f.oxm.Experimenter == onf { // OpenFlow 1.5 took these over, numbers and all
			enter(f, oxmOF(strings.ToUpper(f.name), f.oxm.Field))
		}
	}
	return x
})

// Fields that the code treats specially.
var (
	packetKind = catalogue.byName["packet_type"]
	ethType    = catalogue.byName["eth_type"]
	nwProto    = catalogue.byName["nw_proto"]
	nwTOS      = catalogue.byName["nw_tos"]
	arpOp      = catalogue.byName["arp_op"]
	tpSrc      = catalogue.byName["tp_src"]
	tpDst      = catalogue.byName["tp_dst"]
	inPort     = catalogue.byName["in_port_oxm"]
	inPort16   = catalogue.byName["in_port"]
	inPortName = catalogue.byName["in_port_name"]
	vlanTCI    = catalogue.byName["vlan_tci"]
	vlanVID    = catalogue.byName["vlan_vid"]
	vlanPCP    = catalogue.byName["vlan_pcp"]
	ctState    = catalogue.byName["ct_state"]
	ipv6Label  = catalogue.byName["ipv6_label"]
	ipFrag     = catalogue.byName["ip_frag"]
)

// onf is the experimenter id of the Open Networking Foundation.
const onf = 0x4f4e4600

func header(prefix string, class uint16, experimenter uint32) func(string, uint8) OXM {
	return func(name string, field uint8) OXM { return OXM{class, field, experimenter, prefix + name} }
}

// newCatalogue lists the fields in the order in which they print, which puts
// each after its prerequisites.
func newCatalogue() *fieldCatalogue {
	const fields, names, words = 211, 231, 72 // growing would slow every start
	c := &fieldCatalogue{
		fields: make([]*Field, 0, fields), byName: make(map[string]*Field, names),
		byWord: make([][]*Field, headWords, words), tops: make([]uint64, headWords, words), used: 64,
		onesOnly: make([]uint64, headWords, words),
	}
	c.pipelineFields()
	c.tunnelFields()
	c.linkFields()
	c.networkFields()
	c.transportFields()
	c.conntrackFields()
	for _, fields := range c.byWord {
		if len(fields) > 1 {
			slices.SortStableFunc(fields, func(f, g *Field) int { return int(g.role) - int(f.role) })
		}
	}
	return c
}

var (
	oxmOF  = header("OXM_OF_", 0x8000, 0)
	oxmReg = header("OXM_OF_PKT_REG", 0x8001, 0)
	nxmOF  = header("NXM_OF_", 0, 0)
	nxmNX  = header("NXM_NX_", 1, 0)
	onfET  = header("ONFOXM_ET_", experimenterClass, onf)
	nxET   = header("NXOXM_ET_", experimenterClass, 0x2320)
	nxNSH  = header("NXOXM_NSH_", experimenterClass, 0x005ad650)
	eric   = header("ERICOXM_OF_", 0x1000, 0)
	none   OXM
)

func numbered(name string, n uint8) string { return name + strconv.Itoa(int(n)) }

func (c *fieldCatalogue) pipelineFields() {
	c.add("packet_type", 4, 32, packetType, exact, anyPacket, oxmOF("PACKET_TYPE", 44), none)
	c.add("conj_id", 4, 32, decimal, exact, anyPacket, none, nxmNX("CONJ_ID", 37))
	c.add("pkt_mark", 4, 32, hexadecimal, masked, anyPacket, none, nxmNX("PKT_MARK", 33))
	state := c.add("ct_state", 4, 32, ctFlags, masked, anyPacket, none, nxmNX("CT_STATE", 105))
	c.onesOnly[state.key] |= 0xffffff00 << state.shift // these bits are never set, and a one there is for the switch to refuse
	c.add("ct_zone", 2, 16, decimal, exact, anyPacket, none, nxmNX("CT_ZONE", 106))
	c.add("ct_mark", 4, 32, hexadecimal, masked, anyPacket, none, nxmNX("CT_MARK", 107))
	c.add("ct_label", 16, 128, hexadecimal, masked, anyPacket, none, nxmNX("CT_LABEL", 108))
	c.registers() // ct_label ended a word, so the wider registers are whole words
	c.add("metadata", 8, 64, hexadecimal, masked, anyPacket, oxmOF("METADATA", 2), none)
	in := c.add("in_port_oxm", 4, 32, port, exact, anyPacket, oxmOF("IN_PORT", 0), none)
	c.at(in.key, in.shift, view).add("in_port", 2, 16, port, exact, anyPacket, none, nxmOF("IN_PORT", 0))
	c.add("in_phy_port", 4, 32, port, exact, anyPacket, oxmOF("IN_PHY_PORT", 1), none)
	// A dump may name a port whose number only its switch knows. Such a match
	// keeps the name, so it can be placed and printed but not sent.
	c.add("in_port_name", 64, 512, portName, exact, anyPacket, none, none)
	c.add("actset_output", 4, 32, port, exact, anyPacket, onfET("ACTSET_OUTPUT", 43), none)
	c.add("skb_priority", 4, 32, hexadecimal, exact, anyPacket, none, none)
	c.add("recirc_id", 4, 32, decimal, exact, anyPacket, none, nxmNX("RECIRC_ID", 36))
	c.add("dp_hash", 4, 32, hexadecimal, masked, anyPacket, none, nxmNX("DP_HASH", 35))
}

// registers adds the 32 registers and their wider views. Open vSwitch 3.7
// brought the upper 16, with headers of another class.
func (c *fieldCatalogue) registers() {
	for i := range uint8(32) {
		narrow, wide := nxmNX(numbered("REG", i), i), nxmNX(numbered("XXREG", i/4), 111+i/4)
		if i >= 16 {
			narrow, wide = nxET(numbered("REG", i), i+1), nxET(numbered("XXREG", i/4), 29+i/4)
		}
		reg := c.add(numbered("reg", i), 4, 32, hexadecimal, masked, anyPacket, none, narrow)
		if i%2 == 0 {
			c.at(reg.key, 0, view).add(numbered("xreg", i/2), 8, 64, hexadecimal, masked, anyPacket, oxmReg(numbered("", i/2), i/2), none)
		}
		if i%4 == 0 {
			c.at(reg.key, 0, view).add(numbered("xxreg", i/4), 16, 128, hexadecimal, masked, anyPacket, none, wide)
		}
	}
}

func (c *fieldCatalogue) tunnelFields() {
	c.add("tun_id tunnel_id", 8, 64, hexadecimal, masked, anyPacket, oxmOF("TUNNEL_ID", 38), nxmNX("TUN_ID", 16))
	c.add("tun_src", 4, 32, ipv4, masked, anyPacket, none, nxmNX("TUN_IPV4_SRC", 31))
	c.add("tun_dst", 4, 32, ipv4, masked, anyPacket, none, nxmNX("TUN_IPV4_DST", 32))
	c.add("tun_ipv6_src", 16, 128, ipv6, masked, anyPacket, none, nxmNX("TUN_IPV6_SRC", 109))
	c.add("tun_ipv6_dst", 16, 128, ipv6, masked, anyPacket, none, nxmNX("TUN_IPV6_DST", 110))
	c.add("tun_gbp_id", 2, 16, decimal, masked, anyPacket, none, nxmNX("TUN_GBP_ID", 38))
	c.add("tun_gbp_flags", 1, 8, hexadecimal, masked, anyPacket, none, nxmNX("TUN_GBP_FLAGS", 39))
	c.add("tun_erspan_ver", 1, 4, decimal, onesOnly, anyPacket, none, nxET("ERSPAN_VER", 12))
	c.add("tun_erspan_idx", 4, 20, hexadecimal, padded, anyPacket, none, nxET("ERSPAN_IDX", 11))
	c.add("tun_erspan_dir", 1, 1, decimal, onesOnly, anyPacket, none, nxET("ERSPAN_DIR", 13))
	c.add("tun_erspan_hwid", 1, 6, hexadecimal, onesOnly, anyPacket, none, nxET("ERSPAN_HWID", 14))
	c.add("tun_gtpu_flags gtpu_flags", 1, 8, hexadecimal, onesOnly, anyPacket, none, nxET("GTPU_FLAGS", 15))
	c.add("tun_gtpu_msgtype gtpu_msgtype", 1, 8, decimal, onesOnly, anyPacket, none, nxET("GTPU_MSGTYPE", 16))
	c.add("tun_flags", 2, 1, tunnelFlags, masked, anyPacket, none, nxmNX("TUN_FLAGS", 104))
	for i := range uint8(64) {
		c.at(optionKey+optionWords*uint64(i), 0, plain).
			add(numbered("tun_metadata", i), optionSize, 8*optionSize, hexadecimal, masked, anyPacket, none, nxmNX(numbered("TUN_METADATA", i), 40+i))
	}
}

func (c *fieldCatalogue) linkFields() {
	tci := c.add("vlan_tci", 2, 16, hexadecimal, masked, anyPacket, none, nxmOF("VLAN_TCI", 4))
	c.at(tci.key, tci.shift, view).add("vlan_vid", 2, 13, decimal, masked, anyPacket, oxmOF("VLAN_VID", 6), none)
	c.at(tci.key, tci.shift+13, view).add("vlan_pcp dl_vlan_pcp", 1, 3, decimal, exact, anyPacket, oxmOF("VLAN_PCP", 7), none)
	c.add("eth_src dl_src", 6, 48, ethernet, masked, anyPacket, oxmOF("ETH_SRC", 4), nxmOF("ETH_SRC", 2))
	c.add("eth_dst dl_dst", 6, 48, ethernet, masked, anyPacket, oxmOF("ETH_DST", 3), nxmOF("ETH_DST", 1))
	c.at(0, 48, plain).add("eth_type dl_type", 2, 16, hexadecimal, exact, anyPacket, oxmOF("ETH_TYPE", 5), nxmOF("ETH_TYPE", 3))
	c.add("mpls_label", 4, 20, decimal, exact, needMPLS, oxmOF("MPLS_LABEL", 34), none)
	c.add("mpls_tc", 1, 3, decimal, exact, needMPLS, oxmOF("MPLS_TC", 35), none)
	c.add("mpls_bos", 1, 1, decimal, exact, needMPLS, oxmOF("MPLS_BOS", 36), none)
	c.add("mpls_ttl", 1, 8, decimal, exact, needMPLS, none, nxmNX("MPLS_TTL", 30))
	c.add("pbb_isid", 3, 24, hexadecimal, masked, needPBB, oxmOF("PBB_ISID", 37), none)
	c.add("nsh_flags", 1, 8, decimal, masked, needNSH, none, nxNSH("FLAGS", 1))
	c.add("nsh_ttl", 1, 8, decimal, exact, needNSH, none, nxNSH("TTL", 10))
	c.add("nsh_mdtype", 1, 8, decimal, exact, needNSH, none, nxNSH("MDTYPE", 2))
	c.add("nsh_np", 1, 8, decimal, exact, needNSH, none, nxNSH("NP", 3))
	c.add("nsh_spi nsp", 4, 24, hexadecimal, exact, needNSH, none, nxNSH("SPI", 4))
	c.add("nsh_si nsi", 1, 8, decimal, exact, needNSH, none, nxNSH("SI", 5))
	for i := uint8(1); i <= 4; i++ {
		c.add(numbered("nsh_c", i)+numbered(" nshc", i), 4, 32, hexadecimal, masked, needNSH, none, nxNSH(numbered("C", i), 5+i))
	}
}

func (c *fieldCatalogue) networkFields() {
	c.at(1, 32, plain).add("ip_src nw_src", 4, 32, ipv4, masked, needIPv4OrARP, oxmOF("IPV4_SRC", 11), nxmOF("IP_SRC", 7))
	c.at(1, 0, plain).add("ip_dst nw_dst", 4, 32, ipv4, masked, needIPv4OrARP, oxmOF("IPV4_DST", 12), nxmOF("IP_DST", 8))
	c.at(1, 32, variant).add("arp_spa", 4, 32, ipv4, masked, needARP, oxmOF("ARP_SPA", 22), nxmOF("ARP_SPA", 16))
	c.at(1, 0, variant).add("arp_tpa", 4, 32, ipv4, masked, needARP, oxmOF("ARP_TPA", 23), nxmOF("ARP_TPA", 17))
	c.at(0, 32, variant).add("arp_op", 2, 16, decimal, exact, needARP, oxmOF("ARP_OP", 21), nxmOF("ARP_OP", 15))
	c.add("arp_sha", 6, 48, ethernet, masked, needARP, oxmOF("ARP_SHA", 24), nxmNX("ARP_SHA", 17))
	c.add("arp_tha", 6, 48, ethernet, masked, needARP, oxmOF("ARP_THA", 25), nxmNX("ARP_THA", 18))
	c.add("ipv6_src", 16, 128, ipv6, masked, needIPv6, oxmOF("IPV6_SRC", 26), nxmNX("IPV6_SRC", 19))
	c.add("ipv6_dst", 16, 128, ipv6, masked, needIPv6, oxmOF("IPV6_DST", 27), nxmNX("IPV6_DST", 20))
	c.add("ipv6_label", 4, 20, hexadecimal, padded, needIPv6, oxmOF("IPV6_FLABEL", 28), nxmNX("IPV6_LABEL", 27))
	c.add("ipv6_exthdr", 2, 9, hexadecimal, masked, needIPv6, oxmOF("IPV6_EXTHDR", 39), none)
	c.at(0, 32, plain).add("nw_proto ip_proto", 1, 8, decimal, exact, needIPOrARP, oxmOF("IP_PROTO", 10), nxmOF("IP_PROTO", 6))
	c.add("ip_dscp", 1, 6, decimal, exact, needIP, oxmOF("IP_DSCP", 8), none)
	ecn := c.add("nw_ecn ip_ecn", 1, 2, decimal, exact, needIP, oxmOF("IP_ECN", 9), nxmNX("IP_ECN", 28))
	c.at(ecn.key, ecn.shift, view).add("nw_tos", 1, 8, decimal, exact, needIP, none, nxmOF("IP_TOS", 5))
	c.add("nw_ttl", 1, 8, decimal, exact, needIP, none, nxmNX("IP_TTL", 29))
	c.add("ip_frag nw_frag", 1, 2, fragment, masked, needIP, none, nxmNX("IP_FRAG", 26))
}

func (c *fieldCatalogue) transportFields() {
	c.at(0, 16, plain).add("tcp_src tp_src", 2, 16, decimal, masked, needPorts, oxmOF("TCP_SRC", 13), nxmOF("TCP_SRC", 9))
	c.at(0, 0, plain).add("tcp_dst tp_dst", 2, 16, decimal, masked, needPorts, oxmOF("TCP_DST", 14), nxmOF("TCP_DST", 10))
	c.at(0, 16, variant).add("udp_src", 2, 16, decimal, masked, needUDP, oxmOF("UDP_SRC", 15), nxmOF("UDP_SRC", 11))
	c.at(0, 0, variant).add("udp_dst", 2, 16, decimal, masked, needUDP, oxmOF("UDP_DST", 16), nxmOF("UDP_DST", 12))
	c.at(0, 16, variant).add("sctp_src", 2, 16, decimal, masked, needSCTP, oxmOF("SCTP_SRC", 17), none)
	c.at(0, 0, variant).add("sctp_dst", 2, 16, decimal, masked, needSCTP, oxmOF("SCTP_DST", 18), none)
	c.at(0, 16, variant).add("icmp_type", 1, 8, decimal, exact, needICMP, oxmOF("ICMPV4_TYPE", 19), nxmOF("ICMP_TYPE", 13))
	c.at(0, 0, variant).add("icmp_code", 1, 8, decimal, exact, needICMP, oxmOF("ICMPV4_CODE", 20), nxmOF("ICMP_CODE", 14))
	c.at(0, 16, variant).add("icmpv6_type", 1, 8, decimal, exact, needICMPv6, oxmOF("ICMPV6_TYPE", 29), nxmNX("ICMPV6_TYPE", 21))
	c.at(0, 0, variant).add("icmpv6_code", 1, 8, decimal, exact, needICMPv6, oxmOF("ICMPV6_CODE", 30), nxmNX("ICMPV6_CODE", 22))
	c.add("tcp_flags", 2, 12, tcpFlags, padded, needTCP, onfET("TCP_FLAGS", 42), nxmNX("TCP_FLAGS", 34))
	c.add("nd_target", 16, 128, ipv6, masked, needND, oxmOF("IPV6_ND_TARGET", 31), nxmNX("ND_TARGET", 23))
	c.add("nd_sll", 6, 48, ethernet, masked, needSolicit, oxmOF("IPV6_ND_SLL", 32), nxmNX("ND_SLL", 24))
	c.add("nd_tll", 6, 48, ethernet, masked, needAdvert, oxmOF("IPV6_ND_TLL", 33), nxmNX("ND_TLL", 25))
	c.add("nd_reserved", 4, 32, decimal, exact, needND, none, eric("ICMPV6_ND_RESERVED", 1))
	c.add("nd_options_type", 1, 8, decimal, exact, needND, none, eric("ICMPV6_ND_OPTIONS_TYPE", 2))
}

func (c *fieldCatalogue) conntrackFields() {
	c.add("ct_nw_src", 4, 32, ipv4, masked, needTrackedIPv4, none, nxmNX("CT_NW_SRC", 120))
	c.add("ct_nw_dst", 4, 32, ipv4, masked, needTrackedIPv4, none, nxmNX("CT_NW_DST", 121))
	c.add("ct_ipv6_src", 16, 128, ipv6, masked, needTrackedIPv6, none, nxmNX("CT_IPV6_SRC", 122))
	c.add("ct_ipv6_dst", 16, 128, ipv6, masked, needTrackedIPv6, none, nxmNX("CT_IPV6_DST", 123))
	c.add("ct_nw_proto", 1, 8, decimal, exact, needTracked, none, nxmNX("CT_NW_PROTO", 119))
	c.add("ct_tp_src", 2, 16, decimal, masked, needTracked, none, nxmNX("CT_TP_SRC", 124))
	c.add("ct_tp_dst", 2, 16, decimal, masked, needTracked, none, nxmNX("CT_TP_DST", 125))
}

// add enters a field in the next free bits. Words fill from the left, and a
// field of 64 bits or more starts a word.
func (c *fieldCatalogue) add(names string, size, bits int, format format, masking masking, needs prerequisite, oxm, nxm OXM) *Field {
	key, width := len(c.byWord)-1, widthOf(size, bits, masking)
	if c.used+width > 64 {
		key, c.used = key+1, 0
		for range (bits + 63) / 64 {
			c.byWord, c.tops, c.onesOnly = append(c.byWord, nil), append(c.tops, 0), append(c.onesOnly, 0)
		}
	}
	c.used = min(c.used+width, 64)
	return c.at(uint64(key), 64-c.used, plain).add(names, size, bits, format, masking, needs, oxm, nxm)
}

// widthOf returns how many bits a field takes in a match.
func widthOf(size, bits int, masking masking) int {
	if masking == padded {
		return 8 * size
	}
	return bits
}

// describing returns the known fields that can describe a word.
func (c *fieldCatalogue) describing(key uint64) []*Field {
	if key >= optionKey {
		return c.options[(key-optionKey)/optionWords:][:1]
	}
	return c.byWord[key]
}

// A position is a chosen place for a field.
type position struct {
	c     *fieldCatalogue
	key   uint64
	shift int
	role  role
}

func (c *fieldCatalogue) at(key uint64, shift int, r role) position {
	return position{c, key, shift, r}
}

// add enters a field under its names, which are separated by spaces.
func (p position) add(names string, size, bits int, format format, masking masking, needs prerequisite, oxm, nxm OXM) *Field {
	name, _, _ := strings.Cut(names, " ")
	c := p.c
	f := &Field{name, size, bits, widthOf(size, bits, masking), format, masking, needs, p.role, oxm, nxm, p.key, p.shift, len(c.fields)}
	c.fields = append(c.fields, f)
	for name := range strings.SplitSeq(names, " ") {
		c.byName[name] = f
	}
	switch {
	case f.role == view:
	case f.isOption():
		c.options = append(c.options, f)
	case f.words() > 1: // it has its words to itself
		alone := []*Field{f}
		for i := range uint64(f.words()) {
			c.byWord[f.key+i] = alone
		}
	default:
		c.byWord[f.key] = append(c.byWord[f.key], f)
		if f.role == plain {
			c.tops[f.key] |= 1 << (f.shift + f.width - 1)
		}
		if masking == onesOnly {
			c.onesOnly[f.key] |= (1<<bits - 1) << f.shift
		}
	}
	return f
}
