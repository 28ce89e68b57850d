package acl

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
)

const (
	etherIPv4 = 0x0800
	etherARP  = 0x0806
	etherIPv6 = 0x86dd
)

// A term is one match of a rule.
type term struct {
	name, text string
	// Each packet that the term takes has these bits in its place.
	place       *flow.Field
	value, mask []byte
	// low and high bound a number or a range.
	low, high uint32
	// loose says that other packets have those bits too.
	loose bool
}

// A matchField is a kind of match. Its place is the field of a flow.Match that stands for it
// in a cover. Those without an obvious one each take a register.
type matchField struct {
	place *flow.Field
	parse func(text string) (term, error)
}

func at(place string, parse func(string) (term, error)) *matchField {
	return &matchField{flow.FieldByName(place), parse}
}

var matchFields = map[string]*matchField{
	"SRC_IP":            at("nw_src", prefix(4)),
	"DST_IP":            at("nw_dst", prefix(4)),
	"SRC_IPV6":          at("ipv6_src", prefix(16)),
	"DST_IPV6":          at("ipv6_dst", prefix(16)),
	"INNER_SRC_IP":      at("tun_src", prefix(4)),
	"INNER_SRC_IPV6":    at("tun_ipv6_src", prefix(16)),
	"ETHER_TYPE":        at("eth_type", number(0, math.MaxUint16)),
	"IP_PROTOCOL":       at("nw_proto", number(0, math.MaxUint8)),
	"L4_SRC_PORT":       at("tp_src", number(0, math.MaxUint16)),
	"L4_DST_PORT":       at("tp_dst", number(0, math.MaxUint16)),
	"L4_SRC_PORT_RANGE": at("tp_src", portRange),
	"L4_DST_PORT_RANGE": at("tp_dst", portRange),
	"IP_TYPE":           at("reg2", ipType),
	"TCP_FLAGS":         at("reg3", masked(0x3f)),
	"VLAN_ID":           at("reg12", number(1, 4095)),
	"NEXT_HEADER":       at("reg13", number(0, math.MaxUint8)),
	"DSCP":              at("reg14", masked(0x3f)),
	"ICMP_TYPE":         at("reg15", number(0, math.MaxUint8)),
	"ICMP_CODE":         at("reg16", number(0, math.MaxUint8)),
	"ICMPV6_TYPE":       at("reg17", number(0, math.MaxUint8)),
	"ICMPV6_CODE":       at("reg18", number(0, math.MaxUint8)),
	"TC":                at("reg19", number(0, math.MaxUint8)),
	"TUNNEL_VNI":        at("reg20", number(0, math.MaxUint32)),
	"META_DATA":         at("reg21", number(0, math.MaxUint32)),
	"IN_PORTS":          at("reg22", interfaces),
	"OUT_PORTS":         at("reg23", interfaces),
	"OUT_PORT":          at("reg24", interfaces),
	"BTH_OPCODE":        at("reg25", masked(math.MaxUint8)),
	"AETH_SYNDROME":     at("reg26", masked(math.MaxUint8)),
	"INNER_ETHER_TYPE":  at("reg27", number(0, math.MaxUint16)),
	"INNER_IP_PROTOCOL": at("reg28", number(0, math.MaxUint8)),
	"INNER_L4_SRC_PORT": at("reg29", number(0, math.MaxUint16)),
	"INNER_L4_DST_PORT": at("reg30", number(0, math.MaxUint16)),
}

// bitsTerm returns a term for a place of up to four bytes.
func bitsTerm(text string, value, mask uint32) term {
	both := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(make([]byte, 0, 8), value&mask), mask)
	return term{text: text, value: both[:4], mask: both[4:]}
}

// parseNumber reads a number as orchagent does: 0x starts a hexadecimal one, and 0 an octal one.
func parseNumber(text string, least, most uint32) (uint32, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 0, 32)
	onlyInGo := strings.ContainsAny(text, "_oO") || strings.HasPrefix(strings.ToLower(text), "0b")
	if err != nil || onlyInGo || uint32(n) < least || uint32(n) > most {
		return 0, fmt.Errorf("%.40q is not a number from %d to %d", text, least, most)
	}
	return uint32(n), nil
}

func number(least, most uint32) func(string) (term, error) {
	return func(text string) (term, error) {
		n, err := parseNumber(text, least, most)
		t := bitsTerm(strconv.FormatUint(uint64(n), 10), n, math.MaxUint32)
		t.low, t.high = n, n
		return t, err
	}
}

func masked(all uint32) func(string) (term, error) {
	return func(text string) (term, error) {
		valueText, maskText, hasMask := strings.Cut(text, "/")
		value, err := parseNumber(valueText, 0, all)
		mask := all
		if hasMask && err == nil {
			mask, err = parseNumber(maskText, 0, all)
		}
		return bitsTerm(fmt.Sprintf("0x%02x/0x%02x", value&mask, mask), value, mask), err
	}
}

// portRange leaves the bits open. A cover tells ranges apart by its cuts.
func portRange(text string) (term, error) {
	lowText, highText, _ := strings.Cut(text, "-")
	low, errLow := strconv.ParseUint(strings.TrimSpace(lowText), 10, 16)
	high, errHigh := strconv.ParseUint(strings.TrimSpace(highText), 10, 16)
	if errLow != nil || errHigh != nil || low > high {
		return term{}, fmt.Errorf("%.40q is not a range of ports, such as 1024-65535", text)
	}
	return term{text: fmt.Sprintf("%d-%d", low, high), low: uint32(low), high: uint32(high)}, nil
}

// prefix reads an address of so many bytes, with or without a length.
func prefix(size int) func(string) (term, error) {
	return func(text string) (term, error) {
		withLength := text
		if !strings.Contains(text, "/") {
			withLength += "/" + strconv.Itoa(8*size)
		}
		p, err := netip.ParsePrefix(withLength)
		if err != nil || p.Addr().BitLen() != 8*size {
			return term{}, fmt.Errorf("%.60q is not a prefix of a %d-bit address", text, 8*size)
		}
		p = p.Masked()
		mask := make([]byte, size)
		for i := range mask {
			mask[i] = ^byte(0xff >> min(max(p.Bits()-8*i, 0), 8))
		}
		return term{text: p.String(), value: p.Addr().AsSlice(), mask: mask}, nil
	}
}

// The bits in which IP_TYPE and ETHER_TYPE say what kind of packet they take.
const (
	isIP = 1 << iota
	isIPv4
	isIPv6
	isARP
	isReply

	anyKind = isIP | isIPv4 | isIPv6 | isARP
)

var ipTypes = map[string]struct{ value, mask uint32 }{
	"ANY":         {},
	"IP":          {isIP, isIP | isARP},
	"NON_IP":      {0, isIP | isIPv4 | isIPv6},
	"IPV4ANY":     {isIP | isIPv4, anyKind},
	"NON_IPV4":    {0, isIPv4},
	"IPV6ANY":     {isIP | isIPv6, anyKind},
	"NON_IPV6":    {0, isIPv6},
	"ARP":         {isARP, anyKind},
	"ARP_REQUEST": {isARP, anyKind | isReply},
	"ARP_REPLY":   {isARP | isReply, anyKind | isReply},
}

// ipTypeOf gives the IP_TYPE that an ETHER_TYPE implies.
var ipTypeOf = map[uint32]string{etherIPv4: "IPV4ANY", etherIPv6: "IPV6ANY", etherARP: "ARP"}

// ipType takes a word that it does not know to match any packet.
func ipType(text string) (term, error) {
	text = strings.ToUpper(text)
	kind, known := ipTypes[text]
	t := bitsTerm(quoteIfOdd(text), kind.value, kind.mask)
	t.loose = !known
	return t, nil
}

// interfaces stands for a list of names by the bits that their checksums share.
func interfaces(text string) (term, error) {
	names := strings.Split(text, ",")
	slices.Sort(names)
	if names[0] == "" {
		return term{}, fmt.Errorf("%.60q is not a list of ports, such as Ethernet0,Ethernet4", text)
	}
	value, mask := crc32.ChecksumIEEE([]byte(names[0])), uint32(math.MaxUint32)
	for _, name := range names[1:] {
		mask &^= value ^ crc32.ChecksumIEEE([]byte(name))
	}
	t := bitsTerm(quoteIfOdd(strings.Join(slices.Compact(names), ",")), value, mask)
	t.loose = len(names) > 1
	return t, nil
}
