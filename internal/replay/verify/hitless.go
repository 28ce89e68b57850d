package verify

import (
	"cmp"
	"fmt"
	"slices"

	"tailor/flow"
)

// checkHitless looks for a packet that an operation has sent to a rule that is neither
// its old nor its new one. There was none before, so it must match gone or come.
//
// Nearly always the rule overlaps nothing that the batch has yet to do, and that is the
// proof. Otherwise only the packets in such an overlap can go wrong, and they are searched.
func (v *Verifier) checkHitless(t *slots, gone, come *flow.Rule) *Violation {
	b := &v.batch
	b.track(gone, false)
	b.track(come, true)
	if gone != nil && come != nil && gone.Key() == come.Key() {
		gone = nil // come takes all of its packets
	}
	for _, r := range []*flow.Rule{gone, come} {
		if r == nil || b.fates == nil { // the preload is no batch
			continue
		}
		for _, suspects := range b.suspects(r, r == come) {
			s := search{budget: maxPieces}
			switch found := s.run(cubeOf(&suspects), b.contenders(t, r.Table, suspects), false, false); {
			case found:
				return v.violated(Hit, "some packets of [%v] meet %s, which is neither their old rule nor their new one",
					suspects, describe(s.winner))
			case s.budget < 0:
				v.stats.Undecided++
			}
		}
	}
	return nil
}

func describe(r *flow.Rule) string {
	if r == nil {
		return "a table miss"
	}
	return fmt.Sprintf("[%v]", r)
}

// suspects returns the sets of packets that can go wrong now that r has come or gone.
// A packet that r wins is safe if r is to stay and nothing higher is yet to come. One
// that r has let go is safe if nothing is yet to come, and nothing lower yet to go.
func (b *batch) suspects(r *flow.Rule, came bool) []flow.Match {
	if came != b.fates[r].after {
		return []flow.Match{r.Match}
	}
	var sets []flow.Match
	from, to := b.span(r.Table)
	if came {
		to = b.fates[r].place
	}
	for i := range b.pending.Overlapping(r, from, to) {
		p := b.rules[i]
		toCome := b.fates[p].after
		cameTooSoon := came && toCome && p.Priority > r.Priority
		wentTooSoon := !came && (toCome || p.Priority < r.Priority)
		if cameTooSoon || wentTooSoon {
			both, _ := r.Match.Intersect(&p.Match)
			sets = append(sets, both)
		}
	}
	return sets
}

// A contender is a rule of the old, the present or the new table.
type contender struct {
	rule          *flow.Rule
	cube          cube
	held          bool
	before, after bool
}

// contenders returns the rules that overlap packets, highest first. Among equals, those
// that are held come first, in the order of their slots.
func (b *batch) contenders(t *slots, table uint8, packets flow.Match) []contender {
	var named, all []contender
	from, to := b.span(table)
	for _, r := range b.rules[from:to] {
		if r.Match.Overlaps(&packets) {
			named = append(named, contender{r, cubeOf(&r.Match), false, b.fates[r].before, b.fates[r].after})
		}
	}
	for slot := range t.firsts.Overlapping(&flow.Rule{Match: packets}, 0, len(t.rules)) {
		r := t.rules[slot]
		_, isNamed := b.fates[r]
		c := contender{r, cubeOf(&r.Match), true, !isNamed, !isNamed}
		for _, n := range named {
			// A packet cannot tell apart rules that differ only in cookie or timeouts.
			if n.rule.Key() == r.Key() && n.rule.Actions.Equal(r.Actions) {
				c.before, c.after = c.before || n.before, c.after || n.after
			}
		}
		all = append(all, c)
	}
	for _, n := range named {
		if !t.holds(n.rule) {
			all = append(all, n)
		}
	}
	slices.SortStableFunc(all, func(x, y contender) int { return cmp.Compare(y.rule.Priority, x.rule.Priority) })
	return all
}

// maxPieces bounds one search, since the question is NP-complete.
const maxPieces = 100_000

// A search cuts a set of packets into pieces until each has one winner.
type search struct {
	budget int
	winner *flow.Rule // what the packets that were found meet; nil for a miss
}

// run reports whether some of the packets meet neither their old rule nor their new one.
// oldLost and newLost say that this rule ranks above all of rest, and is not held.
// OpenFlow leaves a tie between priorities open, so any of the tied rules will do.
func (s *search) run(packets cube, rest []contender, oldLost, newLost bool) bool {
	s.budget--
	if s.budget < 0 {
		return false
	}
	for i, c := range rest {
		overlaps, cut := packets.against(c.cube)
		switch {
		case !overlaps:
		case cut.Mask != 0:
			outside := flow.Word{Key: cut.Key, Value: cut.Value ^ cut.Mask, Mask: cut.Mask}
			return s.run(packets.with(outside), rest[i+1:], oldLost, newLost) ||
				s.run(packets.with(cut), rest[i:], oldLost, newLost)
		case c.held:
			s.winner = c.rule
			return (oldLost || !c.before) && (newLost || !c.after)
		default:
			oldLost, newLost = oldLost || c.before, newLost || c.after
		}
	}
	s.winner = nil
	return oldLost && newLost
}

// A cube is a set of packets that, unlike a match, can be cut at any bit.
type cube []flow.Word

func cubeOf(m *flow.Match) cube { return slices.Collect(m.Words()) }

func (c cube) find(key uint64) int {
	return slices.IndexFunc(c, func(w flow.Word) bool { return w.Key == key })
}

// against reports whether c overlaps o. If so, and o does not cover c, cut is one bit
// that o fixes and c does not.
func (c cube) against(o cube) (overlaps bool, cut flow.Word) {
	for _, w := range o {
		var own flow.Word
		if i := c.find(w.Key); i >= 0 {
			own = c[i]
		}
		if (own.Value^w.Value)&own.Mask&w.Mask != 0 {
			return false, flow.Word{}
		}
		if open := w.Mask &^ own.Mask; open != 0 {
			cut = flow.Word{Key: w.Key, Value: w.Value & open & -open, Mask: open & -open}
		}
	}
	return true, cut
}

// with returns the part of c that agrees with w, whose bits c leaves open.
func (c cube) with(w flow.Word) cube {
	c = slices.Clone(c)
	i := c.find(w.Key)
	if i < 0 {
		return append(c, w)
	}
	c[i].Value |= w.Value
	c[i].Mask |= w.Mask
	return c
}
