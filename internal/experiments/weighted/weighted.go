// Package weighted models a weighted TCAM, and CoPTUA's consistent update for it (Wang et
// al., section 6). Of the entries that match a packet the heaviest wins, wherever it lies.
// So no entry ever moves and every slot can be used, but weights may have to change.
package weighted

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/index/overlap"
	"tailor/internal/trace"
)

// A Kind is a kind of operation.
type Kind int

// The kinds of operation.
const (
	Write   Kind = iota // a whole entry
	Clear               // an entry's valid bit
	Reweigh             // an entry's weight, which takes one clock cycle and so is atomic
)

// An Op is one operation on one slot.
type Op struct {
	Kind   Kind
	Slot   int
	Rule   *flow.Rule
	Weight int
}

// Reasons for refusing an update.
var (
	ErrFull    = errors.New("the table is full; delete rules or raise the capacity")
	ErrTooDeep = errors.New("a chain of overlapping rules is longer than the number of weights; give the weights more bits")
)

// A Table is one flow table. Of two overlapping rules, the higher priority is the heavier.
type Table struct {
	rules    []*flow.Rule // by slot
	weight   []int
	heaviest int
	index    *overlap.Index
}

// New returns a table whose weights have the given number of bits. It holds rules, which
// come highest priority first, with their dependency levels spread over the weights.
func New(capacity, bits int, rules []*flow.Rule) (*Table, error) {
	if len(rules) > capacity {
		return nil, ErrFull
	}
	t := &Table{rules: make([]*flow.Rule, capacity), weight: make([]int, capacity), heaviest: 1<<bits - 1}
	matches := make([]flow.Match, len(rules))
	for slot, r := range rules {
		t.rules[slot], matches[slot] = r, r.Match
	}
	t.index = overlap.New(t.rules)
	if len(rules) == 0 {
		return t, nil
	}
	levels := trace.Levels(matches)
	depth := slices.Max(levels)
	if depth > 1<<bits {
		return nil, ErrTooDeep
	}
	for slot, level := range levels {
		t.weight[slot] = (2*level - 1) << bits / (2 * depth)
	}
	return t, nil
}

// Update carries out a batch, given as its net effect on each rule, and returns the
// operations: deletes, then weights, then new rules. Every lookup between two of them
// is right. After an error the table is as it was.
func (t *Table) Update(changes []flow.Change) ([]Op, error) {
	rules, weight := slices.Clone(t.rules), slices.Clone(t.weight)
	var clears, reweighs, writes []Op
	for _, c := range changes {
		if c.Old == nil {
			continue
		}
		slot := slices.Index(t.rules, c.Old)
		t.index.Remove(slot)
		t.rules[slot] = c.New
		if c.New == nil {
			clears = append(clears, Op{Kind: Clear, Slot: slot})
		} else {
			t.index.Add(slot)
		}
	}
	kept := slices.Clone(t.rules)
	for _, c := range changes {
		if c.Old != nil || c.New == nil {
			continue
		}
		if err := t.insert(c.New); err != nil {
			t.rules, t.weight, t.index = rules, weight, overlap.New(rules)
			return nil, err
		}
	}
	for slot, r := range t.rules {
		if kept[slot] != nil && t.weight[slot] != weight[slot] {
			reweighs = append(reweighs, Op{Reweigh, slot, r, t.weight[slot]})
		}
		if r != nil && (kept[slot] == nil || !r.Equal(rules[slot])) {
			writes = append(writes, Op{Write, slot, r, t.weight[slot]})
		}
	}
	// Weights rise from the highest priority down, and then fall from the lowest up, so
	// that no rule passes one that has yet to get out of its way.
	turn := func(op Op) int {
		if op.Weight > weight[op.Slot] {
			return -1 - int(op.Rule.Priority)
		}
		return int(op.Rule.Priority)
	}
	slices.SortStableFunc(reweighs, func(a, b Op) int { return turn(a) - turn(b) })
	slices.SortStableFunc(writes, func(a, b Op) int { return cmp.Compare(b.Rule.Priority, a.Rule.Priority) })
	return slices.Concat(clears, reweighs, writes), nil
}

// insert gives r a slot and a weight. The paper leaves the weight open. This takes the
// middle of the range that r's neighbours allow; if there is none, whichever of three
// candidates changes the fewest other weights.
func (t *Table) insert(r *flow.Rule) error {
	slot := slices.Index(t.rules, nil)
	if slot < 0 {
		return ErrFull
	}
	lower, higher := -1, t.heaviest+1
	for other := range t.index.Overlapping(r, 0, len(t.rules)) {
		if p := t.rules[other].Priority; p < r.Priority {
			lower = max(lower, t.weight[other])
		} else if p > r.Priority {
			higher = min(higher, t.weight[other])
		}
	}
	t.rules[slot] = r
	t.index.Add(slot)
	var best map[int]int
	for _, w := range []int{(lower + higher + 1) / 2, lower + 1, higher - 1} {
		plan, excess := t.try(slot, w)
		if excess != 0 {
			plan, excess = t.try(slot, w-excess)
		}
		if excess == 0 && (best == nil || len(plan) < len(best)) {
			best = plan
		}
	}
	if best == nil {
		return ErrTooDeep
	}
	for slot, w := range best {
		t.weight[slot] = w
	}
	return nil
}

// try returns the new weights, by slot, if slot is to weigh w, and by how much they
// overshoot the range: above it if positive, below if negative.
func (t *Table) try(slot, w int) (plan map[int]int, excess int) {
	plan = map[int]int{slot: w}
	t.push(plan, slot, +1)
	t.push(plan, slot, -1)
	weights := slices.Collect(maps.Values(plan))
	return plan, cmp.Or(max(0, slices.Max(weights)-t.heaviest), min(0, slices.Min(weights)))
}

// push moves the weights of slot's ascendants (way is +1) or descendants (-1) past its own.
// Taking the rules in order of priority visits each only once.
func (t *Table) push(plan map[int]int, slot, way int) {
	rank := func(slot int) int { return way * int(t.rules[slot].Priority) }
	for queue := []int{slot}; len(queue) > 0; {
		slices.SortFunc(queue, func(a, b int) int { return rank(a) - rank(b) })
		slot, queue = queue[0], queue[1:]
		for other := range t.index.Overlapping(t.rules[slot], 0, len(t.rules)) {
			w, queued := plan[other]
			if !queued {
				w = t.weight[other]
			}
			if rank(other) > rank(slot) && way*w <= way*plan[slot] {
				plan[other] = plan[slot] + way
				if !queued {
					queue = append(queue, other)
				}
			}
		}
	}
}
