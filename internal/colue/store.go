package colue

import (
	"cmp"
	"slices"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// A store holds the policy rules of one switch, and knows how long a
// dependency chain a rule would lie on there. The zero store is empty.
//
// The paper finds that length by depth-first search. Here each rule carries
// the lengths of the chains above and below it, so the answer is one pass over
// the rules that overlap. An add corrects only its direct neighbours and a
// removal corrects none, so the lengths drift until measure makes them exact.
type store struct {
	rules []*flow.Rule // by slot; nil is empty
	spans []span       // by slot
	slots map[*flow.Rule]int
	index *overlap.Index

	// The slots below sorted are by falling priority. Later arrivals follow, up
	// to end.
	sorted, end int
	drift       int // adds and removals since measure

	// The last answer of span, until the store changes. A rule is asked about
	// for each of its routes, and then perhaps added.
	asked      *flow.Rule
	answer     span
	neighbours []int
}

// A span counts the dependencies on the longest chains above and below a rule.
type span struct {
	above, below uint16 // a chain has at most one rule of each priority
	priority     uint16 // spares a search the visit to the rule
}

func (s span) length() int { return int(s.above) + int(s.below) }

// extend takes into account an overlapping rule whose span is o.
func (s *span) extend(o span) {
	if o.priority > s.priority {
		s.above = max(s.above, o.above+1)
	} else if o.priority < s.priority {
		s.below = max(s.below, o.below+1)
	}
}

func (s *store) load() int { return len(s.slots) }

// span returns the chains that r would have in s.
func (s *store) span(r *flow.Rule) span {
	if s.asked == r {
		return s.answer
	}
	sp, neighbours := span{priority: r.Priority}, s.neighbours[:0]
	for slot := range s.index.Overlapping(r, 0, s.end) {
		sp.extend(s.spans[slot])
		neighbours = append(neighbours, slot)
	}
	s.asked, s.answer, s.neighbours = r, sp, neighbours
	return sp
}

// add stores r, and lengthens the chains of the rules that it overlaps.
func (s *store) add(r *flow.Rule) {
	sp := s.span(r)
	for _, slot := range s.neighbours {
		s.spans[slot].extend(sp)
	}
	s.put(r)
	s.spans[s.end-1] = sp
}

// put stores r without a look at its chains.
func (s *store) put(r *flow.Rule) {
	if s.end == len(s.rules) {
		s.pack()
	}
	s.rules[s.end], s.spans[s.end], s.slots[r] = r, span{priority: r.Priority}, s.end
	s.index.Add(s.end)
	s.end++
	s.drift++
	s.asked = nil
}

func (s *store) remove(r *flow.Rule) {
	slot := s.slots[r]
	s.index.Remove(slot)
	s.rules[slot], s.spans[slot] = nil, span{}
	delete(s.slots, r)
	s.drift++
	s.asked = nil
}

// replace puts r in the place of a rule with the same match and priority.
func (s *store) replace(old, r *flow.Rule) {
	slot := s.slots[old]
	delete(s.slots, old)
	s.rules[slot], s.slots[r] = r, slot
}

// pack sorts the rules, closes the gaps and leaves room for as many again.
func (s *store) pack() {
	order := make([]int, 0, s.load())
	for slot, r := range s.rules {
		if r != nil {
			order = append(order, slot)
		}
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(s.spans[b].priority, s.spans[a].priority), a-b) })
	size := 2*len(order) + overlap.BlockSize
	rules, spans := make([]*flow.Rule, size), make([]span, size)
	s.slots = make(map[*flow.Rule]int, len(order))
	for to, from := range order {
		rules[to], spans[to], s.slots[s.rules[from]] = s.rules[from], s.spans[from], to
	}
	s.rules, s.spans, s.index = rules, spans, overlap.New(rules)
	s.sorted, s.end, s.asked = len(order), len(order), nil
}

// stale reports whether enough has changed to pay for a call of measure.
func (s *store) stale() bool { return s.drift > s.load()/2 }

// measure makes every span exact and returns the number of dependencies on the
// longest chain, the paper's LC: 0 if no rule depends on another.
func (s *store) measure() (longest int) {
	if s.drift > 0 {
		s.drift = 0
		s.pack()
		for slot := range s.end {
			s.spans[slot].above = s.within(slot, 0, slot).above
		}
		for slot := s.end - 1; slot >= 0; slot-- {
			s.spans[slot].below = s.within(slot, slot, s.end).below
		}
	}
	for _, sp := range s.spans[:s.end] {
		longest = max(longest, sp.length())
	}
	return longest
}

// refresh returns the span of a rule that was there at the last measure, after
// making the part above it exact again. The rules above it must be exact.
func (s *store) refresh(r *flow.Rule) span {
	slot := s.slots[r]
	if s.drift > 0 {
		s.spans[slot].above = max(s.within(slot, 0, slot).above, s.within(slot, s.sorted, s.end).above)
	}
	return s.spans[slot]
}

// within returns the span that the slots in [from, to) give the rule in slot.
func (s *store) within(slot, from, to int) span {
	sp := span{priority: s.spans[slot].priority}
	for other := range s.index.Overlapping(s.rules[slot], from, to) {
		sp.extend(s.spans[other])
	}
	return sp
}
