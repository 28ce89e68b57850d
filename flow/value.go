package flow

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/big"
	"math/bits"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// A format is a way to write the values of a field.
type format uint8

const (
	decimal format = iota
	hexadecimal
	ipv4
	ipv6
	ethernet
	port
	portName
	packetType
	fragment
	tcpFlags
	ctFlags
	tunnelFlags
)

var formats = [...]struct {
	want  string   // for error messages
	flags []string // names of the bits, from the right
}{
	decimal:     {want: "a number"},
	hexadecimal: {want: "a number"},
	ipv4:        {want: "an IPv4 address, with a prefix length or mask if any"},
	ipv6:        {want: "an IPv6 address, with a prefix length or mask if any"},
	ethernet:    {want: "an Ethernet address such as 02:00:00:00:00:01"},
	port:        {want: "a port number or a name such as LOCAL"},
	portName:    {want: "a port number or a name of at most 64 bytes"},
	packetType:  {want: "(namespace,type)"},
	fragment:    {want: "no, yes, first, later or not_later"},
	tcpFlags:    {"a number or flags such as +syn-ack", []string{"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns", "[200]", "[400]", "[800]"}},
	ctFlags:     {"a number or flags such as +trk-new", []string{"new", "est", "rel", "rpl", "inv", "trk", "snat", "dnat"}},
	tunnelFlags: {"a number, +oam or -oam", []string{"oam"}},
}

var fragments = map[string]ternary{"no": {0, 3}, "yes": {1, 1}, "first": {1, 3}, "later": {3, 3}, "not_later": {0, 2}}

// Parse reads a value as flow text writes it, with a mask if there is one.
// The mask is nil otherwise.
func (f *Field) Parse(text string) (value, mask []byte, err error) {
	if f.words() > 1 {
		return f.parseWide(text)
	}
	t, err := f.parseSmall(text)
	if err != nil {
		return nil, nil, err
	}
	value = make([]byte, f.size)
	writeBig(value, t.value)
	all := f.significant(0)
	if t.mask&all != all {
		mask = make([]byte, f.size)
		writeBig(mask, t.mask&all)
	}
	return value, mask, nil
}

func (f *Field) badValue(text string) error {
	return fmt.Errorf("%s is not %s", quote(text), formats[f.format].want)
}

// parseSmall reads a value of a field that has at most 64 bits.
func (f *Field) parseSmall(text string) (ternary, error) {
	all := f.ones(0)
	t, ok := f.scan(text, all)
	switch {
	case !ok:
		return t, f.badValue(text)
	case f == nwTOS && t.value&3 != 0 && t.value <= 0xff:
		return t, fmt.Errorf("%s sets the two ECN bits; match those with nw_ecn", quote(text))
	case t.value&^f.significant(0) != 0 || t.mask>>(8*f.size-1) > 1:
		return t, fmt.Errorf("%s does not fit in %d bits", quote(text), f.bits)
	case t.mask&all != all && t.mask != 0 && !f.Maskable():
		return t, fmt.Errorf("%s has a mask, which this field does not allow", quote(text))
	}
	return ternary{t.value & t.mask & all, t.mask & all}, nil
}

func (f *Field) scan(text string, all uint64) (t ternary, ok bool) {
	one := parseUint
	switch f.format {
	case ipv4:
		one = parseIPv4
	case ethernet:
		one = parseEthernet
	case port:
		p, ok := parsePort(text)
		if f == inPort16 && p >= widenPort(firstReserved16) {
			p &= 0xffff
		}
		return ternary{uint64(p), all}, ok
	case packetType:
		space, kind, _ := strings.Cut(strings.Trim(text, "()"), ",")
		hi, okHi := parseUint(space)
		lo, okLo := parseUint(kind)
		return ternary{hi<<16 | lo, all}, okHi && okLo && hi|lo <= 0xffff
	case fragment:
		if named, ok := fragments[strings.ToLower(text)]; ok {
			return named, true
		}
	case tcpFlags, ctFlags, tunnelFlags:
		if text != "" && hexDigit(text[0]) > 9 {
			return parseFlags(formats[f.format].flags, text, all)
		}
	default:
	}
	value, mask, masked := strings.Cut(text, "/")
	t.value, ok = one(value)
	if !ok || !masked {
		return ternary{t.value, all}, ok
	}
	if mask == "-1" {
		return ternary{t.value, all}, true
	}
	if f.format == ipv4 && len(mask) <= 2 {
		n, err := strconv.ParseUint(mask, 10, 8)
		return ternary{t.value, all &^ (all >> n)}, err == nil && n <= 32
	}
	t.mask, ok = one(mask)
	return t, ok
}

// parseParts reads n numbers of one byte each, with sep between them.
func parseParts(s string, sep byte, n int, base uint64) (uint64, bool) {
	var all, part uint64
	digits := 0
	for i := range len(s) {
		if d := hexDigit(s[i]); d < base {
			part, digits = part*base+d, digits+1
		} else if s[i] == sep && digits > 0 {
			all, part, digits, n = all<<8|part, 0, 0, n-1
		} else {
			return 0, false
		}
		if part > 0xff {
			return 0, false
		}
	}
	return all<<8 | part, n == 1 && digits > 0
}

func parseIPv4(s string) (uint64, bool) { return parseParts(s, '.', 4, 10) }

// parseEthernet also takes the hyphens that Windows and the IEEE write.
func parseEthernet(s string) (uint64, bool) {
	if n, ok := parseParts(s, ':', 6, 16); ok {
		return n, true
	}
	return parseParts(s, '-', 6, 16)
}

// parseFlags reads "+syn-ack", which leaves the other flags open, or "syn|ack",
// which wants them clear.
func parseFlags(names []string, text string, all uint64) (t ternary, ok bool) {
	signed := text[0] == '+' || text[0] == '-'
	if !signed {
		text = "+" + strings.ReplaceAll(text, "|", "+")
	}
	for text != "" {
		end := 1 + strings.IndexAny(text[1:]+"+", "+-")
		i := slices.Index(names, strings.ToLower(text[1:end]))
		straySign := !signed && text[0] == '-'
		if i < 0 || t.mask>>i&1 != 0 || straySign {
			return t, false
		}
		t.mask |= 1 << i
		if text[0] == '+' {
			t.value |= 1 << i
		}
		text = text[end:]
	}
	if !signed {
		t.mask = all
	}
	return t, true
}

// parseWide reads a value of a field that has more than 64 bits.
func (f *Field) parseWide(text string) (value, mask []byte, err error) {
	if f.format == portName {
		name := strings.Trim(text, `"`)
		isNumber := strings.Trim(text, "0123456789") == ""
		needsEscape := strings.ContainsFunc(name, func(r rune) bool { return r == '"' || r == '\\' || !strconv.IsPrint(r) })
		if name == "" || len(name) > f.size || isNumber || needsEscape {
			return nil, nil, f.badValue(text)
		}
		return append(make([]byte, f.size-len(name)), name...), nil, nil
	}
	valueText, maskText, masked := strings.Cut(text, "/")
	value = f.scanWide(valueText)
	if value == nil {
		return nil, nil, f.badValue(text)
	}
	if maskText == "-1" && f.format != ipv6 && f.size == 16 {
		maskText = "0xffffffffffffffff" // Open vSwitch reads it as a number of 64 bits
	}
	if !masked || maskText == "-1" {
		return value, nil, nil
	}
	if n, err := strconv.ParseUint(maskText, 10, 8); f.format == ipv6 && err == nil && n <= 128 {
		mask = netip.PrefixFrom(netip.AddrFrom16([16]byte(bytes.Repeat([]byte{0xff}, 16))), int(n)).Masked().Addr().AsSlice()
	} else {
		mask = f.scanWide(maskText)
	}
	if mask == nil {
		return nil, nil, f.badValue(text)
	}
	return value, mask, nil
}

func (f *Field) scanWide(text string) []byte {
	if f.format == ipv6 {
		if a, err := netip.ParseAddr(text); err == nil && a.Is6() && a.Zone() == "" {
			return a.AsSlice()
		}
		return nil
	}
	if len(text) > 4*f.size || strings.ContainsAny(text, "_+-") {
		return nil
	}
	if n, ok := new(big.Int).SetString(text, 0); ok && n.BitLen() <= f.bits {
		return n.FillBytes(make([]byte, f.size))
	}
	return nil
}

// Format writes a value, and a mask unless it is nil, as flow text does.
func (f *Field) Format(value, mask []byte) string {
	if f.words() > 1 {
		return string(f.appendWide(nil, value, mask))
	}
	t := ternary{readBig(value), f.ones(0)}
	all := f.significant(0)
	if mask != nil && readBig(mask)&all != all {
		t.mask = readBig(mask) & all
	}
	return string(f.appendSmall(nil, t))
}

func appendHex(b []byte, n uint64) []byte {
	if n == 0 {
		return append(b, '0')
	}
	return strconv.AppendUint(append(b, "0x"...), n, 16)
}

func appendIPv4(b []byte, n uint64) []byte {
	return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)}).AppendTo(b)
}

func appendEthernet(b []byte, n uint64) []byte {
	for shift := 40; shift >= 0; shift -= 8 {
		b = append(hex.AppendEncode(b, []byte{byte(n >> shift)}), ':')
	}
	return b[:len(b)-1]
}

func (f *Field) appendSmall(b []byte, t ternary) []byte {
	whole, one := t.mask == f.ones(0), appendHex
	switch f.format {
	case decimal:
		if whole {
			return strconv.AppendUint(b, t.value, 10)
		}
	case ipv4:
		if n := bits.LeadingZeros32(^uint32(t.mask)); !whole && n == bits.OnesCount64(t.mask) {
			return strconv.AppendInt(append(appendIPv4(b, t.value), '/'), int64(n), 10)
		}
		one = appendIPv4
	case ethernet:
		one = appendEthernet
	case port:
		if f == inPort16 {
			return appendPort(b, widenPort(uint16(t.value)))
		}
		return appendPort(b, uint32(t.value))
	case packetType:
		return fmt.Appendf(b, "(%d,%#x)", t.value>>16, t.value&0xffff)
	case fragment:
		for name, u := range fragments {
			if t == u {
				return append(b, name...)
			}
		}
	case tcpFlags, ctFlags, tunnelFlags:
		if names := formats[f.format].flags; t.mask != 0 && t.mask>>min(len(names), 9) == 0 {
			return appendFlags(b, names, t)
		}
	default:
	}
	b = one(b, t.value)
	if whole {
		return b
	}
	return one(append(b, '/'), t.mask)
}

func appendFlags(b []byte, names []string, t ternary) []byte {
	for i, name := range names {
		if t.mask>>i&1 != 0 {
			b = append(append(b, "-+"[t.value>>i&1]), name...)
		}
	}
	return b
}

func (f *Field) appendWide(b, value, mask []byte) []byte {
	if f.format == portName {
		return fmt.Appendf(b, `"%s"`, bytes.TrimLeft(value, "\x00"))
	}
	if f.format == ipv6 && len(value) == 16 {
		b = netip.AddrFrom16([16]byte(value)).AppendTo(b)
	} else {
		b = fmt.Appendf(b, "%#x", new(big.Int).SetBytes(value))
	}
	if mask == nil {
		return b
	}
	b = append(b, '/')
	if m := new(big.Int).SetBytes(mask); f.format == ipv6 {
		n := 128 - int(m.TrailingZeroBits())
		if m.Add(m, new(big.Int).Lsh(big.NewInt(1), uint(128-n))).TrailingZeroBits() == 128 {
			return strconv.AppendInt(b, int64(n), 10)
		}
	}
	return f.appendWide(b, mask, nil)
}
