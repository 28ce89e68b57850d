// Package bba finds the fewest writes with which one rule can be added to a TCAM:
// the Optimal TCAM Update of Wan et al., "FastUp", section V.
//
// A layout is a slice of slots; slot 0 wins and nil is free. The cost of an update is
// the number of rules that end in a slot that did not hold them, the new rule included.
// The paper also charges for a slot that is left empty, which here is a clear and free.
// Only the final layout is judged, so no scheme, hitless or not, can write less.
package bba

import (
	"math/bits"

	"tailor/flow"
)

// MaxSlots is the size of the largest table that Search takes.
const MaxSlots = 64

// Search is the paper's Algorithm 3. It settles the slots from the top, trying in each
// every rule whose ascendants are all settled. Its time is exponential in the size of
// the table: beyond some 24 slots use Optimum. It reports false if no slot is free or
// there are more than MaxSlots.
func Search(slots []*flow.Rule, add *flow.Rule) (writes int, ok bool) {
	g := newGraph(slots, add)
	if len(slots) > MaxSlots || len(g.rules) > len(slots) {
		return 0, false
	}
	s := entrySearch{graph: g, opt: len(g.rules) + 1, ascendants: make([]uint64, len(g.rules))}
	for r := range g.rules {
		for _, a := range g.neighbours(r, up) {
			s.ascendants[r] |= 1 << a
		}
	}
	s.perEntry(0, 1<<len(g.rules)-1, 1<<g.added, 0)
	return s.opt, true
}

// entrySearch is the state of Search. Sets of rules are bit masks.
type entrySearch struct {
	*graph
	ascendants []uint64
	opt        int
}

// perEntry tries every way to settle the rules in left from slot addr on, after cur writes.
// The rules in evicted have no slot of their own to stay in. Each owes a write, which
// bounds the search earlier than the paper's cur alone.
func (s *entrySearch) perEntry(addr int, left, evicted uint64, cur int) {
	if cur+bits.OnesCount64(evicted) >= s.opt || bits.OnesCount64(left) > len(s.at)-addr {
		return
	}
	if left == 0 {
		s.opt = cur
		return
	}
	if own := s.at[addr]; own != free && left&(1<<own) != 0 {
		if s.ascendants[own]&left == 0 {
			s.perEntry(addr+1, left&^(1<<own), evicted, cur)
		}
		evicted |= 1 << own
	}
	for rest := left; rest != 0; rest &= rest - 1 {
		if r := bits.TrailingZeros64(rest); r != s.at[addr] && s.ascendants[r]&left == 0 {
			s.perEntry(addr+1, left&^(1<<r), evicted&^(1<<r), cur+1)
		}
	}
	s.perEntry(addr+1, left, evicted, cur)
}
