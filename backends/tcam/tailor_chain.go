package tcam

import (
	"math"
	"math/bits"
	"slices"

	"tailor/internal/index/overlap"
)

// A search finds the chain with the fewest paid moves that frees a slot for a rule.
//
// It is breadth-first. The slots that k moves can free form one span, the
// reach, since a rule can go to any slot up to the first rule that it must not
// pass. So each level needs only the rule that goes farthest up and the one that
// goes farthest down. Every rule of a chain lands outside the reach that holds
// the rules before it, which is why their moves cannot conflict.
//
// The search ends, because the rule at the edge of the reach can always move
// outward, and some slot is free.
type search struct {
	request
	hops       []hop
	candidates marks // the rules of this level that are not yet ruled out
	walls      []int // the slots of the rules that have stopped a candidate
	victims    []victim
	chain      []int
}

// A hop widens the reach by moving the rule in slot via.
type hop struct {
	via   int
	reach span
}

// A victim is a move that would end the chain, and the harm that it would do.
type victim struct {
	slot, hole int
	harm       float64
}

const (
	// Of the chains of one length, the search compares those that end with a
	// rule within victimRange slots of the request's home, and tests victimTries.
	victimRange = 24
	victimTries = 8
)

func (s *search) reach() span { return s.hops[len(s.hops)-1].reach }

// evict drafts the moves that free one of a span of used slots, and returns it.
func (t *tailor) evict(q request, slots span) int {
	s := &t.search
	if s.candidates == nil {
		s.candidates = newMarks(t.size())
	}
	s.request, s.hops = q, append(s.hops[:0], hop{-1, slots})
	seenLoose, seenOld := span{0, -1}, span{0, -1}
	for {
		// Loose rules move for nothing, so they go as far as they can before any other.
		reach, seen, loose := s.reach(), &seenLoose, true
		if seenLoose == reach {
			seen, loose = &seenOld, false
		}
		if *seen == reach {
			panic("tcam: no chain reaches a free slot")
		}
		if via, hole := t.widen(*seen, loose); hole >= 0 {
			return t.open(s.trace(via, hole))
		}
		*seen = reach
	}
}

// widen runs one level, over the loose or the old rules in reach but not in
// seen. It returns a move into a free slot, or else adds its hops and returns -1.
func (t *tailor) widen(seen span, loose bool) (via, hole int) {
	s := &t.search
	reach := s.reach()
	if !t.markCandidates(reach, seen, loose) {
		return -1, -1
	}
	holes := span{t.holeAbove(reach.lo), t.holeBelow(reach.hi)}
	via, hole = t.bestVictim(reach, holes)
	if hole >= 0 {
		return via, hole
	}
	nearer := upward
	belowIsNearer := holes.hi < t.size() && holes.hi-reach.hi < reach.lo-holes.lo
	if holes.lo < 0 || belowIsNearer {
		nearer = downward
	}
	for _, dir := range [...]direction{nearer, -nearer} {
		t.markCandidates(reach, seen, loose)
		via, end := t.farthest(reach, dir, span{0, t.size() - 1}.clamp(holes.edge(dir)))
		switch wider := s.reach(); {
		case via < 0:
		case t.rules[end] == nil:
			return via, end
		default:
			s.hops = append(s.hops, hop{via, span{min(wider.lo, end), max(wider.hi, end)}})
		}
	}
	return -1, -1
}

// markCandidates marks the rules that a level may move, and reports whether there are any.
func (t *tailor) markCandidates(reach, seen span, loose bool) (some bool) {
	for b := reach.lo / 64; b <= reach.hi/64; b++ {
		w := overlap.Span(b, reach.lo, reach.hi+1) &^ overlap.Span(b, seen.lo, seen.hi+1)
		if loose {
			w &= t.loose[b]
		} else {
			w &^= t.loose[b]
		}
		t.search.candidates[b] = w
		some = some || w != 0
	}
	return some
}

// bestVictim looks near the request's home for the rule that can go to one of
// the two nearest holes with the least harm, which is negative for a rule that
// comes closer to its own home. It returns -1 if it finds none.
func (t *tailor) bestVictim(reach, holes span) (slot, hole int) {
	s := &t.search
	t.listVictims(reach, holes)
	wall := -1 // what stopped the last try, and may well stop the next
	for range min(victimTries, len(s.victims)) {
		best := &s.victims[0]
		for i := range s.victims {
			if s.victims[i].harm < best.harm {
				best = &s.victims[i]
			}
		}
		dir := downward
		if best.hole < best.slot {
			dir = upward
		}
		best.harm = math.Inf(1)
		wallIsInTheWay := wall >= 0 && between(best.slot, best.hole).has(wall)
		if wallIsInTheWay && holdsBack(t.rules[wall], t.rules[best.slot], dir) {
			continue
		}
		if !t.mayMove(best.slot, dir) {
			continue
		}
		wall = t.reach(best.slot, best.hole)
		if wall == best.hole {
			return best.slot, best.hole
		}
	}
	return -1, -1
}

// listVictims weighs up the moves of the candidates near the request's home.
func (t *tailor) listVictims(reach, holes span) {
	s := &t.search
	s.victims = s.victims[:0]
	at := reach.clamp(s.home)
	for slot, last := reach.clamp(at-victimRange), reach.clamp(at+victimRange); slot <= last; slot++ {
		if !s.candidates.has(slot) {
			continue
		}
		z := t.requestAt(slot)
		harm := float64(s.weight)*t.homes.stray(slot, s.home) - float64(z.weight)*t.homes.stray(slot, z.home)
		for _, hole := range [...]int{holes.lo, holes.hi} {
			if hole >= 0 && hole < t.size() {
				s.victims = append(s.victims, victim{slot, hole, harm + float64(z.weight)*t.homes.stray(hole, z.home)})
			}
		}
	}
}

func (t *tailor) requestAt(slot int) request {
	return request{t.rules[slot], t.homes.of(t.rules[slot].Priority), int(t.weight[slot])}
}

// farthest finds the candidate that can go farthest out of reach toward target,
// and where it would land. A wall, the rule that stops one candidate, usually
// stops many, so all of those are ruled out at once. The search often ends near
// the edge, so it applies a wall only to the stretch of blocks that it is in,
// and the stretches grow as it goes.
func (t *tailor) farthest(reach span, dir direction, target int) (via, end int) {
	s, step := &t.search, -int(dir)
	via, end, s.walls = -1, reach.edge(dir), s.walls[:0]
	stopBlock := reach.edge(-dir)/64 + step
	for b, stretchEnd, length := end/64, end/64, 2; end != target && b != stopBlock; b += step {
		if b == stretchEnd {
			stretchEnd, length = between(b, stopBlock).clamp(b+length*step), 4*length
			for _, wall := range s.walls {
				t.ruleOut(wall, -dir, b, stretchEnd)
			}
		}
		for s.candidates[b] != 0 {
			slot := b*64 + firstBit(s.candidates[b], -dir)
			s.candidates.set(slot, false)
			if !t.mayMove(slot, dir) {
				continue
			}
			stop := t.reach(slot, target)
			if stop == target {
				return slot, stop
			}
			if (stop-end)*int(dir) > 0 {
				via, end = slot, stop
			}
			s.walls = append(s.walls, stop)
			t.ruleOut(stop, -dir, b, stretchEnd)
		}
	}
	return via, end
}

// ruleOut takes out of the search the rules that must lie to one side of a wall,
// in the blocks from one up to another on that side.
func (t *tailor) ruleOut(wall int, side direction, from, to int) {
	candidates := t.search.candidates
	for b := from; b != to; b += int(side) {
		candidates[b] &^= t.ordered(t.rules[wall], side, b, candidates[b])
	}
}

// firstBit returns the first bit of a block that one meets when going in a direction.
func firstBit(w uint64, dir direction) int {
	if dir == upward {
		return bits.Len64(w) - 1
	}
	return bits.TrailingZeros64(w)
}

// mayMove reports whether the rules that are not yet in their slots let the
// rule in slot move in a direction.
func (t *tailor) mayMove(slot int, dir direction) bool {
	r := t.rules[slot]
	return !holdsBack(t.search.rule, r, dir) && t.cut.allows(r, dir)
}

// trace follows the hops back from the chain's last move.
func (s *search) trace(via, hole int) []int {
	s.chain = append(s.chain[:0], hole)
	for i := len(s.hops) - 1; via >= 0; via = s.hops[i].via {
		s.chain = append(s.chain, via)
		for i > 0 && s.hops[i-1].reach.has(via) {
			i--
		}
	}
	slices.Reverse(s.chain)
	return s.chain
}

// open drafts a chain from the hole backwards, and returns the slot that it
// frees. A rule that has to move anyway goes on toward its home if it can,
// which leaves room behind it for the next add.
func (t *tailor) open(chain []int) int {
	for i := len(chain) - 1; i > 0; i-- {
		from, to := chain[i-1], chain[i]
		switch home := t.homes.of(t.rules[from].Priority); {
		case from < to && to < home:
			to = t.holeAbove(t.reach(from, home))
		case from > to && to > home:
			to = t.holeBelow(t.reach(from, home))
		}
		t.relocate(from, to)
	}
	return chain[0]
}
