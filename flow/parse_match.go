package flow

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
)

// ParseMatch reads a match such as "tcp,nw_dst=10.0.0.0/8,tp_dst=80".
func ParseMatch(text string) (Match, error) {
	var p matchParser
	for name, value := range items(text) {
		if err := p.item(lookUp(name), name, value); err != nil {
			return Match{}, err
		}
	}
	return p.finish()
}

// A protocol is a shorthand for an Ethernet type and perhaps an IP protocol.
type protocol struct {
	name         string
	ether, proto uint64
}

var protocols = []protocol{
	{"tcp", etherIPv4, protoTCP}, {"udp", etherIPv4, protoUDP}, {"sctp", etherIPv4, protoSCTP}, {"icmp", etherIPv4, protoICMP},
	{"tcp6", etherIPv6, protoTCP}, {"udp6", etherIPv6, protoUDP}, {"sctp6", etherIPv6, protoSCTP}, {"icmp6", etherIPv6, protoICMPv6},
	{"ip", etherIPv4, 0}, {"ipv4", etherIPv4, 0}, {"ip4", etherIPv4, 0}, {"ipv6", etherIPv6, 0}, {"ip6", etherIPv6, 0},
	{"arp", etherARP, 0}, {"rarp", etherRARP, 0}, {"mpls", 0x8847, 0}, {"mplsm", 0x8848, 0},
	{"igmp", etherIPv4, protoIGMP}, // after "ip", so it is read but never printed: few versions of ovs-ofctl take it
}

// A keyword is what a name in flow text stands for. At most one member is set.
type keyword struct {
	field    *Field
	protocol *protocol
	key      modKey
}

// keywords is filled on first use, in lower case.
var (
	keywords     map[string]keyword
	keywordsOnce sync.Once
)

func listKeywords() {
	keywords = make(map[string]keyword, 2*len(catalogue.byName))
	for _, names := range []map[string]*Field{catalogue.byName, onWire().byName} {
		for name, f := range names {
			keywords[strings.ToLower(name)] = keyword{field: f}
		}
	}
	for i, p := range protocols {
		keywords[p.name] = keyword{protocol: &protocols[i]}
	}
	for name, key := range modKeys {
		keywords[name] = keyword{key: key}
	}
}

func lookUp(name string) keyword {
	keywordsOnce.Do(listKeywords)
	if word, ok := keywords[name]; ok {
		return word
	}
	return keywords[strings.ToLower(name)]
}

// fieldNamed is [FieldByName] in any letter case.
func fieldNamed(name string) *Field {
	if f := lookUp(name).field; f != nil {
		return f
	}
	return FieldByName(name)
}

type matchParser struct {
	Builder
	// asked has, for each prerequisite, the name of a field that needs it.
	asked [len(prerequisites)]string
}

func (p *matchParser) item(word keyword, name, value string) error {
	switch {
	case word.protocol != nil && value != "":
		return fmt.Errorf("%s takes no value", name)
	case word.protocol != nil:
		agrees := p.setWord(ethType, 0, ternary{word.protocol.ether, 0xffff})
		if agrees && word.protocol.proto != 0 {
			agrees = p.setWord(nwProto, 0, ternary{word.protocol.proto, 0xff})
		}
		if !agrees {
			return contradiction(name)
		}
		return nil
	case word.field != nil:
		return p.field(word.field, name, value)
	}
	switch lower := strings.ToLower(name); {
	case name == "" && value == "", lower == "eth" && value == "": // every packet is Ethernet unless packet_type says otherwise
		return nil
	case lower == "dl_vlan":
		return p.vlan(value)
	case strings.HasSuffix(name, "]"):
		return p.subfield(name, value)
	case FieldByName(lower) != nil:
		return p.field(FieldByName(lower), name, value)
	}
	return fmt.Errorf("unknown match field %s; ovs-fields(7) lists them", quote(name))
}

func contradiction(name string) error {
	return fmt.Errorf("%s contradicts an earlier part of the match; give each field once", name)
}

func (p *matchParser) field(f *Field, name, text string) error {
	if (text == "" || text == "*") && f.isOption() {
		text = "0/0"
	}
	if text == "*" {
		return nil
	}
	if f == inPort16 || f == inPort {
		f = inPort
		if isName := text != "" && (text[0] == '"' || text[0] > '9'); isName {
			if _, reserved := parsePort(text); !reserved {
				f = inPortName
			}
		}
	}
	var agrees bool
	some := true
	if f.words() == 1 {
		t, err := f.parseSmall(text)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		agrees, some = p.setWord(f, 0, t), t.mask != 0
	} else {
		value, mask, err := f.parseWide(text)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		agrees = p.set(f, value, mask)
	}
	if f == vlanPCP { // a priority implies a VLAN header
		present := ternary{vlanPresent << vlanTCI.shift, vlanPresent << vlanTCI.shift}
		agrees = p.put(vlanTCI.key, present.mask, present).excess(present) == 0 && agrees
	}
	if !agrees {
		return contradiction(name)
	}
	if some {
		p.asked[f.needs] = name
	}
	return nil
}

// vlan reads OpenFlow 1.0's dl_vlan, where 0xffff means no VLAN header.
func (p *matchParser) vlan(text string) error {
	id, ok := parseUint(text)
	tag := ternary{id | vlanPresent, 0x1fff}
	switch {
	case text == "*":
		return nil
	case ok && id == 0xffff:
		tag = ternary{0, 0xffff}
	case !ok || id > 0xfff:
		return fmt.Errorf("dl_vlan: %s is not a VLAN from 0 to 4095, or 0xffff for none", quote(text))
	}
	tag = ternary{tag.value << vlanTCI.shift, tag.mask << vlanTCI.shift}
	if p.put(vlanTCI.key, tag.mask, tag).excess(tag) != 0 {
		return contradiction("dl_vlan")
	}
	return nil
}

// subfield reads an item such as reg0[4..7]=5, reg0[3]=1 or reg0[]=5.
func (p *matchParser) subfield(name, text string) error {
	fieldName, span, _ := strings.Cut(strings.TrimSuffix(name, "]"), "[")
	f := lookUp(fieldName).field
	if f == nil {
		return fmt.Errorf("unknown match field %s; ovs-fields(7) lists them", quote(fieldName))
	}
	if span == "" {
		return p.field(f, fieldName, text)
	}
	low, high, ok := parseSpan(span, f.bits)
	if !ok || high-low >= 64 || !f.Maskable() {
		return fmt.Errorf("%s is not a range of at most 64 bits within a maskable field", quote(name))
	}
	value, ok := parseUint(text)
	if !ok || value>>(high-low) > 1 {
		return fmt.Errorf("%s: %s is not a number of %d bits", name, quote(text), high-low+1)
	}
	for bit := low; bit <= high; bit++ {
		key, at := f.key+uint64(f.words()-1-bit/64), bit%64+f.shift
		t := ternary{value >> (bit - low) & 1 << at, 1 << at}
		if p.put(key, t.mask, t).excess(t) != 0 {
			return contradiction(name)
		}
	}
	p.requirePresence(f)
	p.asked[f.needs] = fieldName
	return nil
}

// parseSpan reads BIT or LOW..HIGH, within a field of the given width.
func parseSpan(span string, bits int) (low, high int, ok bool) {
	from, to, ranged := strings.Cut(span, "..")
	if !ranged {
		to = from
	}
	low, errLow := strconv.Atoi(from)
	high, errHigh := strconv.Atoi(to)
	return low, high, errLow == nil && errHigh == nil && 0 <= low && low <= high && high < bits
}

func (p *matchParser) finish() (Match, error) {
	m := p.Match()
	if err := p.respell(&m); err != nil {
		return Match{}, err
	}
	for need, name := range p.asked[:] {
		if name != "" {
			if err := prerequisite(need).check(&m, name); err != nil {
				return Match{}, err
			}
		}
	}
	return m, nil
}

// respell follows OpenFlow 1.0 in letting nw_proto stand for ARP's opcode,
// tp_src and tp_dst for ICMP's type and code, and those of ICMP for ICMPv6's.
func (p *matchParser) respell(m *Match) error {
	word := &m.head[0]
	if word.mask&nwProto.place() != 0 && needARP.holds(m) {
		word.mask |= arpOp.place()
	}
	if p.asked[needPorts] == "" && p.asked[needICMP] == "" {
		return nil
	}
	if !needICMP.holds(m) && !needICMPv6.holds(m) {
		return nil
	}
	for _, f := range []*Field{tpSrc, tpDst} {
		t := m.small(f)
		partlyMasked := t.mask != 0 && t.mask&0xff != 0xff
		if t.value > 0xff || partlyMasked {
			return errors.New("under icmp, tp_src and tp_dst stand for the type and code, which are exact and at most 255")
		}
		word.mask &^= 0xff00 << f.shift
	}
	p.asked[needPorts], p.asked[needICMP] = "", ""
	return nil
}
