package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"tailor/flow"
	"tailor/internal/textfile"
)

// A filter is one line of a ClassBench set.
type filter struct {
	src, dst           netip.Prefix
	srcPorts, dstPorts span
	protocol           ternary
	// flags is the sixth column. For TCP it has the flags in its high byte;
	// for ICMP, the type there and the code in its low byte.
	flags ternary
}

type (
	ternary struct{ value, mask uint32 }
	span    struct{ low, high uint32 }
)

var allPorts = span{0, 0xffff}

const (
	protoICMP   = 1
	protoTCP    = 6
	protoUDP    = 17
	protoICMPv6 = 58
	protoSCTP   = 132
)

// filterColumns splits a line. A spreadsheet may have put commas, semicolons or quotes between the columns.
var filterColumns = textfile.Pattern(strings.NewReplacer("_", `[\s,;"]`, "/", `\s*/\s*`, " : ", `\s*:\s*`).Replace(
	`^"?@?\s*([\da-fA-F.:]+)/(\d+)_+([\da-fA-F.:]+)/(\d+)_+(\d+) : (\d+)_+(\d+) : (\d+)_+(\w+)/(\w+)(?:_+(\w+)/(\w+))?_*$`,
))

func parseFilter(line string) (f filter, err error) {
	c := filterColumns().FindStringSubmatch(line)
	if c == nil {
		return f, errors.New(`a ClassBench filter is "@SOURCE/LENGTH DESTINATION/LENGTH PORT : PORT PORT : PORT PROTOCOL/MASK", and then perhaps "FLAGS/MASK"`)
	}
	number := func(what, text string, limit uint64) uint32 {
		base := 10
		if hasPrefixFold(text, "0x") {
			base = 0
		}
		n, bad := strconv.ParseUint(text, base, 32)
		if bad != nil || n > limit {
			err = fmt.Errorf("the %s %.20q is not a number from 0 to %d", what, text, limit)
		}
		return uint32(n)
	}
	prefix := func(text, length string) netip.Prefix {
		addr, bad := netip.ParseAddr(text)
		if bad != nil {
			err = fmt.Errorf("%.50q is not an IP address", text)
			return netip.Prefix{}
		}
		return netip.PrefixFrom(addr, int(number("prefix length", length, uint64(addr.BitLen())))).Masked()
	}
	f.src, f.dst = prefix(c[1], c[2]), prefix(c[3], c[4])
	f.srcPorts = span{number("port", c[5], 0xffff), number("port", c[6], 0xffff)}
	f.dstPorts = span{number("port", c[7], 0xffff), number("port", c[8], 0xffff)}
	f.protocol = masked(number("protocol", c[9], 0xff), number("protocol's mask", c[10], 0xff))
	if c[11] != "" {
		f.flags = masked(number("flags value", c[11], 0xffff), number("flags' mask", c[12], 0xffff))
	}
	if err != nil {
		return f, err
	}
	return f, f.check()
}

func masked(value, mask uint32) ternary { return ternary{value & mask, mask} }

func (t ternary) admits(n uint32) bool { return n&t.mask == t.value }

func (f *filter) hasPorts() bool { return f.srcPorts != allPorts || f.dstPorts != allPorts }

// check refuses a filter that OpenFlow could express only by widening it, or
// that no packet matches.
func (f *filter) check() error {
	switch {
	case f.src.Addr().Is6() != f.dst.Addr().Is6():
		return errors.New("one address is IPv4 and the other IPv6")
	case f.srcPorts.low > f.srcPorts.high || f.dstPorts.low > f.dstPorts.high:
		return errors.New("a port range runs backwards; put the lower port first")
	case len(f.protocols()) == 0 && f.flags.mask != 0:
		return fmt.Errorf("protocol %d has no flags; clear their mask", f.protocol.value)
	case len(f.protocols()) == 0:
		return fmt.Errorf(`protocol %d has no ports; make both ranges "0 : 65535"`, f.protocol.value)
	case f.isICMP() && f.hasPorts() && f.flags.mask != 0:
		return errors.New("both the ports and the flags stand for ICMP's type and code; clear one of the two")
	case f.isICMP() && (f.srcPorts.low > 0xff || f.dstPorts.low > 0xff):
		return errors.New("for ICMP the ports stand for the type and code, which are at most 255")
	case !f.isICMP() && f.flags.mask>>8 != 0 && f.flags.mask&0xff != 0:
		return errors.New("the mask of the TCP flags spans both bytes, so it is unclear which holds them; ClassBench uses the high one")
	}
	return nil
}

func (f *filter) isICMP() bool {
	if f.src.Addr().Is6() {
		return f.protocol == ternary{protoICMPv6, 0xff}
	}
	return f.protocol == ternary{protoICMP, 0xff}
}

// protocols returns the protocols that the filter admits and that have what it
// tests. OpenFlow takes a protocol whole or not at all.
func (f *filter) protocols() []ternary {
	var candidates []ternary
	switch {
	case f.isICMP():
		return []ternary{f.protocol}
	case f.flags.mask != 0:
		candidates = []ternary{{protoTCP, 0xff}}
	case f.hasPorts():
		candidates = []ternary{{protoTCP, 0xff}, {protoUDP, 0xff}, {protoSCTP, 0xff}}
	default:
		return exactBytes(f.protocol, allPorts)
	}
	return slices.DeleteFunc(candidates, func(p ternary) bool { return !f.protocol.admits(p.value) })
}

// reading says how the filter was read, if there was more than one way.
func (f *filter) reading() string {
	switch {
	case f.isICMP() && f.hasPorts():
		return "ports under ICMP are read as its type and code"
	case f.protocol.mask != 0xff && f.flags.mask != 0:
		return "flags under any protocol are read as TCP's"
	case f.protocol.mask != 0xff && f.hasPorts():
		return "ports under any protocol are read as those of TCP, UDP and SCTP"
	}
	return ""
}

var (
	ethType  = flow.FieldByName("eth_type")
	ipSrc    = flow.FieldByName("ip_src")
	ipDst    = flow.FieldByName("ip_dst")
	ipv6Src  = flow.FieldByName("ipv6_src")
	ipv6Dst  = flow.FieldByName("ipv6_dst")
	ipProto  = flow.FieldByName("ip_proto")
	srcPort  = flow.FieldByName("tcp_src") // UDP's and SCTP's ports share TCP's place
	dstPort  = flow.FieldByName("tcp_dst")
	tcpFlags = flow.FieldByName("tcp_flags")
	icmpType = flow.FieldByName("icmp_type")
	icmpCode = flow.FieldByName("icmp_code")
)

func (f *filter) expand(matches []flow.Match) []flow.Match {
	var b flow.Builder
	set := func(field *flow.Field, t ternary) {
		var value, mask [4]byte
		binary.BigEndian.PutUint32(value[:], t.value)
		binary.BigEndian.PutUint32(mask[:], t.mask)
		b.Set(field, value[4-field.Size():], mask[4-field.Size():])
	}
	ether, source, destination := uint32(0x0800), ipSrc, ipDst
	if f.src.Addr().Is6() {
		ether, source, destination = 0x86dd, ipv6Src, ipv6Dst
	}
	set(ethType, ternary{ether, 0xffff})
	b.Set(source, f.src.Addr().AsSlice(), net.CIDRMask(f.src.Bits(), f.src.Addr().BitLen()))
	b.Set(destination, f.dst.Addr().AsSlice(), net.CIDRMask(f.dst.Bits(), f.dst.Addr().BitLen()))
	first, second := srcPort, dstPort
	firsts, seconds := f.srcPorts.prefixes(), f.dstPorts.prefixes()
	high, low := ternary{f.flags.value >> 8, f.flags.mask >> 8}, ternary{f.flags.value & 0xff, f.flags.mask & 0xff}
	if f.isICMP() {
		first, second = icmpType, icmpCode
		firsts, seconds = exactBytes(high, f.srcPorts), exactBytes(low, f.dstPorts)
	} else {
		set(tcpFlags, ternary{high.value | low.value, high.mask | low.mask}) // one of the two is empty
	}
	for _, p := range f.protocols() {
		set(ipProto, p)
		for _, x := range firsts {
			set(first, x)
			for _, y := range seconds {
				set(second, y)
				matches = append(matches, b.Match())
			}
		}
	}
	return matches
}

// prefixes returns the fewest prefixes that cover a range of ports.
func (s span) prefixes() (prefixes []ternary) {
	for port := s.low; port <= s.high; {
		size := uint32(1) << min(bits.TrailingZeros32(port), bits.Len32(s.high-port+1)-1)
		prefixes = append(prefixes, ternary{port, 0xffff &^ (size - 1)})
		port += size
	}
	return prefixes
}

// exactBytes lists the bytes in s that t admits, for a field that takes no
// mask. If that is all of them, it returns the one wildcard.
func exactBytes(t ternary, s span) (values []ternary) {
	if t.mask == 0 && s.low == 0 && s.high >= 0xff {
		return []ternary{{}}
	}
	for n := s.low; n <= min(s.high, 0xff); n++ {
		if t.admits(n) {
			values = append(values, ternary{n, 0xff})
		}
	}
	return values
}
