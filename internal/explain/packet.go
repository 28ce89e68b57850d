package explain

import (
	"math/big"
	"strconv"
	"strings"

	"tailor/flow"
)

// A packet has the fields of a match, and 0 in all bits of which that says nothing.
// A rewrite that cannot be read leaves it as it is.
type packet struct{ flow.Match }

// matcher returns a function that reports whether a rule takes the packet as it is now.
func (p *packet) matcher() func(*flow.Rule) bool {
	words := map[uint64]uint64{}
	for w := range p.Words() {
		words[w.Key] = w.Value & w.Mask
	}
	return func(r *flow.Rule) bool {
		for w := range r.Match.Words() {
			if (words[w.Key]^w.Value)&w.Mask != 0 {
				return false
			}
		}
		return true
	}
}

// modifiers are the actions that set one field.
var modifiers = map[string]string{
	"write_metadata": "metadata", "set_tunnel": "tun_id", "set_tunnel64": "tun_id",
	"mod_dl_src": "eth_src", "mod_dl_dst": "eth_dst", "mod_nw_src": "ip_src", "mod_nw_dst": "ip_dst",
	"mod_tp_src": "tcp_src", "mod_tp_dst": "tcp_dst", "mod_nw_tos": "nw_tos", "mod_nw_ecn": "nw_ecn", "mod_nw_ttl": "nw_ttl",
}

const (
	vlanID       = "vlan_tci[0..11]"
	vlanPresent  = "vlan_tci[12]"
	vlanPriority = "vlan_tci[13..15]"
)

// rewrite carries out an action, if it is one that changes a field.
func (p *packet) rewrite(name, arg string) {
	from, to, _ := strings.Cut(arg, "->")
	switch name {
	case "set_field":
		p.set(from, to)
	case "load":
		p.load(from, to)
	case "move":
		if source, ok := parseSubfield(from); ok {
			value := p.get(source.field)
			p.load(value.Rsh(value, source.low).String(), to)
		}
	case "push_vlan":
		p.load("1", vlanPresent)
	case "pop_vlan", "strip_vlan":
		p.load("0", "vlan_tci")
	case "mod_vlan_vid", "set_vlan_vid":
		p.load(arg, vlanID)
		p.load("1", vlanPresent)
	case "mod_vlan_pcp", "set_vlan_pcp":
		p.load(arg, vlanPriority)
		p.load("1", vlanPresent)
	case "ct_clear":
		p.load("0", "ct_state")
	default:
		p.set(arg, modifiers[name])
	}
}

func (p *packet) get(f *flow.Field) *big.Int {
	value, _ := p.Get(f)
	return new(big.Int).SetBytes(value)
}

// put changes the bits of a field that are in the mask.
func (p *packet) put(f *flow.Field, value, mask *big.Int) {
	mask = new(big.Int).And(mask, ones(uint(f.Bits())))
	kept := new(big.Int).AndNot(p.get(f), mask)
	whole := kept.Or(kept, new(big.Int).And(value, mask))
	p.Match = p.With(f, whole.FillBytes(make([]byte, f.Size())), nil)
}

func ones(n uint) *big.Int {
	one := big.NewInt(1)
	return new(big.Int).Sub(new(big.Int).Lsh(one, n), one)
}

// set takes a value in the field's own syntax, perhaps with a mask.
func (p *packet) set(text, name string) {
	f := flow.FieldByName(name)
	if f == nil {
		return
	}
	value, mask, err := f.Parse(text)
	if err != nil {
		return
	}
	bits := ones(uint(f.Bits()))
	if mask != nil {
		bits.SetBytes(mask)
	}
	p.put(f, new(big.Int).SetBytes(value), bits)
}

// load puts a number in a subfield.
func (p *packet) load(number, destination string) {
	value, isNumber := new(big.Int).SetString(number, 0)
	to, ok := parseSubfield(destination)
	if isNumber && ok {
		mask := ones(to.width)
		p.put(to.field, value.Lsh(value, to.low), mask.Lsh(mask, to.low))
	}
}

// A subfield is some bits of a field.
type subfield struct {
	field      *flow.Field
	low, width uint
}

// parseSubfield reads NAME, NAME[], NAME[BIT] or NAME[LOW..HIGH].
func parseSubfield(text string) (s subfield, ok bool) {
	name, bits, _ := strings.Cut(strings.TrimSuffix(text, "]"), "[")
	s.field = flow.FieldByName(name)
	if s.field == nil {
		return s, false
	}
	if bits == "" {
		s.width = uint(s.field.Bits())
		return s, true
	}
	first, last, isRange := strings.Cut(bits, "..")
	if !isRange {
		last = first
	}
	low, lowErr := strconv.ParseUint(first, 10, 16)
	high, highErr := strconv.ParseUint(last, 10, 16)
	s.low, s.width = uint(low), uint(high-low+1)
	return s, lowErr == nil && highErr == nil && low <= high
}
