package verify

import (
	"slices"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// slots mirrors one table. Only the first copy of a rule can ever win a lookup, so the
// order of first copies is all that has to be right.
type slots struct {
	rules  []*flow.Rule
	copies map[*flow.Rule][]int32 // in ascending order
	firsts ruleSet                // by slot
}

// An inversion is the slots of two overlapping rules, of which the lower wins.
type inversion struct{ lower, higher int }

func newSlots(n int) *slots {
	return &slots{rules: make([]*flow.Rule, n), copies: map[*flow.Rule][]int32{}, firsts: newRuleSet(n)}
}

func (t *slots) holds(r *flow.Rule) bool { return t.copies[r] != nil }

// write puts r in a free slot.
func (t *slots) write(slot int, r *flow.Rule) *inversion {
	copies := t.copies[r]
	i, _ := slices.BinarySearch(copies, int32(slot))
	copies = slices.Insert(copies, i, int32(slot))
	t.rules[slot], t.copies[r] = r, copies
	switch {
	case i > 0:
		return nil
	case len(copies) > 1:
		t.firsts.set(int(copies[1]), nil)
		return t.promote(slot, slot, int(copies[1]))
	}
	return t.promote(slot, 0, len(t.rules))
}

// clear frees a valid slot.
func (t *slots) clear(slot int) *inversion {
	r := t.rules[slot]
	copies := t.copies[r]
	i := slices.Index(copies, int32(slot))
	copies = slices.Delete(copies, i, i+1)
	t.rules[slot], t.copies[r] = nil, copies
	t.firsts.set(slot, nil)
	switch {
	case len(copies) == 0:
		delete(t.copies, r)
	case i == 0:
		return t.promote(int(copies[0]), slot, int(copies[0]))
	}
	return nil
}

// promote makes slot the first copy of its rule, and checks it against the slots in
// [from, to): those with which its order is new.
func (t *slots) promote(slot, from, to int) *inversion {
	r := t.rules[slot]
	t.firsts.set(slot, r)
	if lower := t.firsts.FirstLower(r, from, slot); lower < slot {
		return &inversion{lower, slot}
	}
	if higher := t.firsts.LastHigher(r, slot+1, to); higher > slot {
		return &inversion{slot, higher}
	}
	return nil
}

// A ruleSet is numbered places for rules, searchable by overlap.
type ruleSet struct {
	*overlap.Index
	rules []*flow.Rule
}

func newRuleSet(n int) ruleSet {
	rules := make([]*flow.Rule, n)
	return ruleSet{overlap.New(rules), rules}
}

// set puts r, which may be nil, in place i.
func (s ruleSet) set(i int, r *flow.Rule) {
	if s.rules[i] != nil {
		s.Remove(i)
	}
	s.rules[i] = r
	if r != nil {
		s.Add(i)
	}
}
