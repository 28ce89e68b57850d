package ofp

import (
	"cmp"
	"regexp"

	"tailor/flow"
)

// A switch may report a rule in other words than it was added in.

// SameActions reports whether two rules' actions differ at most in spelling, to
// a switch of the version in which the old one was reported.
func SameActions(old, want *flow.Rule) bool {
	reported, _ := old.Actions.Wire()
	v := cmp.Or(Version(reported), V13)
	return Canonical(v, old) == Canonical(v, want)
}

// optionMask finds a mask that may cover the whole of a tunnel option, whose length is a multiple of four bytes.
var optionMask = regexp.MustCompile(`/0x(ffffffff)+(->tun_metadata)`)

// Reports says whether a switch of version v may report the actions of want as those of held.
func Reports(v Version, held, want *flow.Rule) bool {
	if held.Actions.Equal(want.Actions) {
		return true
	}
	reported, added := Canonical(v, held), Canonical(v, want)
	return reported == added || reported == optionMask.ReplaceAllString(added, "$2")
}

// Reported returns a match as a switch of version v reports it. After OpenFlow
// 1.0 a VLAN tag is told as an id and an exact priority, whatever mask it has.
func Reported(v Version, m flow.Match) flow.Match {
	const idBits, priorityBits = 0x1fff, 0xe000
	value, mask := m.Get(vlanTCI)
	if value == nil {
		return m
	}
	tci, bits := be.Uint16(value), uint16(0xffff)
	if mask != nil {
		bits = be.Uint16(mask)
	}
	untagged := tci == 0 && bits&idBits == idBits
	switch {
	case untagged:
		bits = idBits
	case v == V10:
	case tci&idBits != 0 && bits&priorityBits != 0:
		bits |= priorityBits
	default:
		bits &= idBits
	}
	var b flow.Builder
	for f := range m.Fields() {
		if f != vlanTCI {
			value, mask := m.Get(f)
			b.Set(f, value, mask)
		}
	}
	b.Set(vlanTCI, args().u16(tci&bits), args().u16(bits))
	return b.Match()
}
