package tcam

import (
	"context"
	"math/bits"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/index/overlap"
)

// coptua is the scheme of Wang et al., "CoPTUA: Consistent Policy Table Update Algorithm
// for TCAM without Locking" (its Fig. 5). The rules are packed at one end of the table.
// A batch first deletes, then sorts the rules that are connected to a new one by passing
// them through the free slots, and writes the new rules last. It does not try to move
// little: its merit is that every lookup on the way is right.
type coptua struct {
	*table
	flipped bool // the rules are at the bottom
}

func newCoPTUA(t *table) placement { return &coptua{table: t} }

func (c *coptua) load(rules []*flow.Rule) { c.pack(rules, 0) }

func (c *coptua) add(r *flow.Rule) { c.insert(context.Background(), []*flow.Rule{r}) }

// update does the deletes and modifies as they come, and holds back the adds.
func (c *coptua) update(ctx context.Context, steps []backends.Step) error {
	var added []*flow.Rule
	waiting := map[*flow.Rule]int{} // index in added
	for _, s := range steps {
		if i, ok := waiting[s.Old]; ok {
			added[i] = nil
			delete(waiting, s.Old)
		} else if modifies(s) {
			c.step(s)
			continue
		} else if s.Old != nil {
			c.step(backends.Step{Old: s.Old})
		}
		if s.New != nil {
			waiting[s.New] = len(added)
			added = append(added, s.New)
		}
	}
	if len(waiting) == 0 {
		return nil
	}

	finished := c.insert(ctx, slices.DeleteFunc(added, func(r *flow.Rule) bool { return r == nil }))
	if !finished {
		return ctx.Err()
	}

	return nil
}

// insert places new rules, unless ctx ends first.
func (c *coptua) insert(ctx context.Context, added []*flow.Rule) (finished bool) {
	relevant := c.connected(added)
	p := rearrangement{c.table, slices.Clone(c.rules), map[*flow.Rule]bool{}}
	for _, r := range added {
		p.isNew[r] = true
	}
	// These are the slots that relevant rules may use, from the packed end to the free one.
	var usable []int
	var order []*flow.Rule
	for slot, r := range c.rules {
		if relevant[slot] {
			order = append(order, r)
		}
		if relevant[slot] || r == nil {
			usable = append(usable, slot)
		}
	}
	moved := len(order)
	order = append(order, added...)
	byPriority(order)
	if c.flipped {
		slices.Reverse(usable)
		slices.Reverse(order)
	}
	p.sort(ctx, usable, order)
	if ctx.Err() != nil {
		return false
	}

	// Gather the free slots at whichever end takes fewer moves.
	others := c.slotsWithout(usable[len(usable)-len(order):])
	if moved < p.toCompact(others) {
		p.compact(usable)
	} else {
		p.compact(others)
		c.flipped = !c.flipped
	}
	p.writeNew()
	return true
}

// connected marks the slots of the relevant rules: those in the same connected rule
// graph as one of added.
func (c *coptua) connected(added []*flow.Rule) []bool {
	found := make([]bool, c.size())
	unseen := slices.Repeat([]uint64{^uint64(0)}, (c.size()+overlap.BlockSize-1)/overlap.BlockSize)
	queue, want := slices.Clone(added), len(added)+c.count
	for i := 0; i < len(queue) && len(queue) < want; i++ {
		for b := range unseen {
			hits := c.overlaps().Filter(queue[i], b, unseen[b])
			for unseen[b] &^= hits; hits != 0; hits &= hits - 1 {
				slot := b*overlap.BlockSize + bits.TrailingZeros64(hits)
				found[slot], queue = true, append(queue, c.rules[slot])
			}
		}
	}
	return found
}

// slotsWithout lists all slots but those taken, from the free end to the packed one.
func (c *coptua) slotsWithout(taken []int) []int {
	skip := make([]bool, c.size())
	for _, slot := range taken {
		skip[slot] = true
	}
	var slots []int
	for slot := range skip {
		if !skip[slot] {
			slots = append(slots, slot)
		}
	}
	if !c.flipped {
		slices.Reverse(slots)
	}
	return slots
}

// A rearrangement is a table in which free slots can be reserved for new rules.
type rearrangement struct {
	t     *table
	plan  []*flow.Rule // by slot: the rule that it holds or is reserved for
	isNew map[*flow.Rule]bool
}

func (p rearrangement) move(from, to int) {
	if p.t.rules[from] != nil {
		p.t.move(from, to)
	}
	p.plan[from], p.plan[to] = nil, p.plan[from]
}

// sort brings the rules of order to the end of the usable slots. The last of those that remain
// passes only rules that it may pass, so lemma 1 holds throughout.
func (p rearrangement) sort(ctx context.Context, usable []int, order []*flow.Rule) {
	for len(order) > 0 && ctx.Err() == nil {
		r, last := order[len(order)-1], usable[len(usable)-1]
		if p.plan[last] != nil && p.plan[last] != r {
			p.compact(usable)
		}
		switch {
		case p.plan[last] == r:
		case p.plan[last] != nil:
			return // no usable slot is free, so every new rule has its slot and the rest may stay
		case p.isNew[r]:
			p.plan[last] = r
		default:
			p.move(p.t.slotOf(r), last)
		}
		usable, order = usable[:len(usable)-1], order[:len(order)-1]
	}
}

// compact moves what the slots hold to the start of the list, keeping its order.
func (p rearrangement) compact(slots []int) {
	to := 0
	for _, slot := range slots {
		if p.plan[slot] == nil {
			continue
		}
		if slot != slots[to] {
			p.move(slot, slots[to])
		}
		to++
	}
}

// toCompact counts the moves that compact would make.
func (p rearrangement) toCompact(slots []int) (moves int) {
	pastHole := false
	for _, slot := range slots {
		if p.plan[slot] == nil {
			pastHole = true
		} else if pastHole {
			moves++
		}
	}
	return moves
}

// writeNew fills the reserved slots from the top, so that a new rule is valid before
// any that it hides.
func (p rearrangement) writeNew() {
	for slot, r := range p.plan {
		if r != nil && p.t.rules[slot] == nil {
			p.t.put(slot, r)
		}
	}
}
