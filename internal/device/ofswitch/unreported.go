package ofswitch

import (
	"context"
	"encoding/binary"
	"errors"
	"math/bits"
	"slices"
	"sync"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// Open vSwitch leaves some bits of a match out of its reports: in OXM, which bits of a
// VLAN tag's priority count, and in any format a connection's ports without its
// protocol. A copy or a strict delete by the reported match would then name another rule.
// But a question selects by the true match. So this file asks, bit by bit, for the
// rules that want a zero there and for those that want a one.

var (
	vlanTCI   = flow.FieldByName("vlan_tci")
	vlanPCP   = flow.FieldByName("vlan_pcp")
	ctState   = flow.FieldByName("ct_state")
	ctProto   = flow.FieldByName("ct_nw_proto")
	ctSrcPort = flow.FieldByName("ct_tp_src")
	ctDstPort = flow.FieldByName("ct_tp_dst")
)

// A choice is the ways in which a match can speak of one bit. It need take none of them.
type choice []flow.Match

// bitsOf returns a choice for each bit of a field of two bytes, from the given one up.
func bitsOf(f *flow.Field, lowest int) (choices []choice) {
	for bit := lowest; bit < 16; bit++ {
		mask := binary.BigEndian.AppendUint16(nil, 1<<bit)
		choices = append(choices, choice{flow.Match{}.With(f, nil, mask), flow.Match{}.With(f, mask, mask)})
	}
	return choices
}

var (
	priorityChoices = bitsOf(vlanTCI, 13)
	// The protocol is unreported only if it is zero.
	portChoices = slices.Concat([]choice{{flow.Match{}.With(ctProto, nil, nil)}}, bitsOf(ctSrcPort, 0), bitsOf(ctDstPort, 0))
)

// A scope is the rules that one question asks for: those of a selector, narrowed to a match.
type scope struct {
	selector *flow.Mod
	match    flow.Match
}

// A draft is a reported rule, and the narrowest scope that is known to hold it.
type draft struct {
	rule *flow.Rule
	scope
}

// A look is all that tells a rule from the others in a selector's answer.
type look struct {
	selector *flow.Mod
	key      flow.Key
	cookie   uint64
	actions  string
}

func lookOf(selector *flow.Mod, r *flow.Rule) look {
	return look{selector, r.Key(), r.Cookie, r.Actions.String()}
}

// completeMatches gives the entries that were reported for each selector their true matches.
// A selector with a match mostly asks for one known rule, so there only a sign of
// unreported bits, in the selector or in the entry's tag, is worth further questions.
func (s *Switch) completeMatches(ctx context.Context, selectors []*flow.Mod, answers [][]device.Entry) error {
	var tagged, tracked []*draft
	for i, selector := range selectors {
		thorough := selector.Match == flow.Match{} || ofp.Reported(s.Version(), selector.Match) != selector.Match
		for _, e := range answers[i] {
			if e.Unreadable {
				continue
			}
			if s.Version() != ofp.V10 && (thorough || mayHidePriority(&e.Rule.Match)) {
				tagged = append(tagged, &draft{e.Rule, scope{selector, selector.Match}})
			}
			if thorough && mayHidePorts(&e.Rule.Match) {
				value, mask := e.Rule.Match.Get(ctState)
				tracked = append(tracked, &draft{e.Rule, scope{selector, selector.Match.With(ctState, value, mask)}})
			}
		}
	}
	err := errors.Join(s.narrow(ctx, tagged, priorityChoices), s.narrow(ctx, tracked, portChoices))
	if err != nil {
		return s.Err() // nil after a refusal: a switch that lacks a field has no rule with it
	}
	for _, d := range tagged {
		if d.match != (flow.Match{}) {
			s.complete(d.rule, d.rule.Match.With(vlanPCP, nil, []byte{0}), d.match)
		}
	}
	for _, d := range tracked {
		s.complete(d.rule, d.rule.Match, d.match)
	}
	return nil
}

// mayHidePriority reports whether a reported match shows a priority, or has an id beside which none is shown.
func mayHidePriority(m *flow.Match) bool {
	value, mask := m.Get(vlanTCI)
	return value != nil && (mask == nil || mask[0]&0xe0 != 0 || value[0]|value[1] == 0)
}

func mayHidePorts(m *flow.Match) bool {
	state, _ := m.Get(ctState)
	return state != nil && ofp.HidesTrackedPorts(m) && m.With(ctSrcPort, nil, nil).Check() == nil
}

// complete gives r the bits that are sure and those that were found, if they explain its report.
// They may not if the rule has left the switch between two questions.
func (s *Switch) complete(r *flow.Rule, sure, found flow.Match) {
	whole, ok := sure.Intersect(&found)
	if ok && ofp.Reported(s.Version(), whole) == ofp.Reported(s.Version(), r.Match) {
		r.Match = whole
	}
}

// narrow settles the choices for each draft, with one round trip for each choice.
func (s *Switch) narrow(ctx context.Context, drafts []*draft, choices []choice) error {
	if len(drafts) == 0 {
		return nil
	}
	alike := sync.OnceValue(func() map[look][]*draft { // most tables have no rule that a question finds
		byLook := make(map[look][]*draft, len(drafts))
		for _, d := range drafts {
			l := lookOf(d.selector, d.rule)
			byLook[l] = append(byLook[l], d)
		}
		return byLook
	})
	for _, c := range choices {
		var from []scope
		var questions []*flow.Mod
		for _, wide := range scopesOf(drafts) {
			for _, way := range c {
				q := *wide.selector
				var possible bool
				q.Match, possible = wide.match.Intersect(&way)
				if possible && q.Match != wide.match {
					from, questions = append(from, wide), append(questions, &q)
				}
			}
		}
		answers, err := s.ask(ctx, questions)
		if err != nil {
			return err
		}
		for i, entries := range answers {
			claimed := map[*draft]bool{}
			for _, e := range entries {
				claim(alike()[lookOf(from[i].selector, e.Rule)], claimed, from[i].match, questions[i].Match)
			}
		}
	}
	return nil
}

// scopesOf lists the drafts' scopes, each before those that are wider.
func scopesOf(drafts []*draft) (scopes []scope) {
	matchedBits := map[scope]int{}
	for _, d := range drafts {
		if _, listed := matchedBits[d.scope]; listed {
			continue
		}
		n := 0
		for w := range d.match.Words() {
			n += bits.OnesCount64(w.Mask)
		}
		scopes, matchedBits[d.scope] = append(scopes, d.scope), n
	}
	slices.SortStableFunc(scopes, func(a, b scope) int { return matchedBits[b] - matchedBits[a] })
	return scopes
}

// claim accounts for one entry in the answer to a question that narrowed wide to narrow. Of the drafts
// that look like it, it is one that is already known to be within narrow, or else one that now is.
func claim(alike []*draft, claimed map[*draft]bool, wide, narrow flow.Match) {
	i := slices.IndexFunc(alike, func(d *draft) bool { return !claimed[d] && narrow.Covers(&d.match) })
	if i < 0 {
		i = slices.IndexFunc(alike, func(d *draft) bool { return d.match == wide })
	}
	if i < 0 {
		return // the rule is new
	}
	claimed[alike[i]] = true
	if alike[i].match == wide {
		alike[i].match = narrow
	}
}
