package ofp

import (
	"cmp"
	"regexp"

	"tailor/flow"
)

// A switch may report a rule's actions in other words than they were added in.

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

// Shows reports whether an entry that a switch of version v has reported is what
// want would be there, as far as that version tells. Table and priority do not count.
func Shows(v Version, entry, want *flow.Rule) bool {
	const keptFlags = flow.SendFlowRemoved | flow.NoPacketCounts | flow.NoByteCounts
	sameMatch := entry.Match == want.Match || entry.Match == Reported(v, want.Match)
	sameTimeouts := entry.IdleTimeout == want.IdleTimeout && entry.HardTimeout == want.HardTimeout
	sameFlags := v < V13 || (entry.Flags^want.Flags)&keptFlags == 0
	sameImportance := v < V14 || entry.Importance == want.Importance
	return sameMatch && entry.Cookie == want.Cookie && sameFlags && sameImportance &&
		(sameTimeouts || setsTimeouts(want)) && Reports(v, entry, want)
}

// setsTimeouts reports whether a packet can change the rule's timeouts.
func setsTimeouts(r *flow.Rule) bool {
	for name := range r.Actions.All() {
		if name == "fin_timeout" {
			return true
		}
	}
	return false
}
