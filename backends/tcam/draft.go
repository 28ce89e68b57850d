package tcam

import (
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/overlap"
)

// A draft is a table with edits that the hardware has not seen. Searches see
// them at once, and they can be taken back, so a placement may try a plan
// before it pays for it.
//
// A rule that the draft adds is fresh. It is written only at commit, in its
// last slot, so until then it moves for nothing.
type draft struct {
	*table
	edits []edit
	fresh []uint64 // a bit per slot
	paid  int      // moves of rules that are not fresh
	// weight is, by slot, a note on the slot's rule that moves along with it.
	weight []uint8
	merger merger
}

// An edit brings a rule to a free slot, from another or, if from is -1, from outside.
type edit struct {
	rule     *flow.Rule
	from, to int
	fresh    bool
	held     *flow.Match // what the deletion cache knew of to
}

func newDraft(t *table) draft {
	blocks := (t.size() + overlap.BlockSize - 1) / overlap.BlockSize
	return draft{table: t, fresh: make([]uint64, blocks), weight: make([]uint8, t.size())}
}

func (d *draft) isFresh(slot int) bool { return d.fresh[slot/64]>>(slot%64)&1 != 0 }
func (d *draft) flipFresh(slot int)    { d.fresh[slot/64] ^= 1 << (slot % 64) }

// insert drafts a new rule into a free slot.
func (d *draft) insert(slot int, r *flow.Rule, weight int) {
	d.weight[slot] = uint8(weight)
	d.edits = append(d.edits, edit{r, -1, slot, true, d.holes.Content(slot)})
	d.occupy(slot, r)
	d.flipFresh(slot)
}

// relocate drafts a move to a free slot.
func (d *draft) relocate(from, to int) {
	e := edit{d.rules[from], from, to, d.isFresh(from), d.holes.Content(to)}
	d.edits = append(d.edits, e)
	d.occupy(to, d.vacate(from))
	d.weight[to] = d.weight[from]
	d.account(e, 1)
}

func (d *draft) account(e edit, n int) {
	if !e.fresh {
		d.paid += n
		return
	}
	d.flipFresh(e.to)
	if e.from >= 0 {
		d.flipFresh(e.from)
	}
}

// rollback takes back all but the first n edits.
func (d *draft) rollback(n int) {
	for i := len(d.edits) - 1; i >= n; i-- {
		e := d.edits[i]
		d.vacate(e.to)
		d.holes.Put(e.to, e.held)
		if e.from >= 0 {
			d.occupy(e.from, e.rule)
			d.weight[e.from] = d.weight[e.to]
		}
		d.account(e, -1)
	}
	d.edits = d.edits[:n]
}

// commit carries out the draft: first the moves of the old rules, then the
// steps, which are the adds of the fresh ones and any modifies. Each move was
// legal among all rules, so it is legal among the old ones alone.
func (d *draft) commit(steps []backends.Step) {
	// Wind the deletion cache back, to price each write by what its slot really holds.
	for i := len(d.edits) - 1; i >= 0; i-- {
		e := d.edits[i]
		d.holes.Put(e.to, e.held)
		if e.from >= 0 {
			d.holes.Take(e.from)
		}
	}
	cost := &d.meter.profile.Cost
	moves := slices.DeleteFunc(d.edits, func(e edit) bool { return e.fresh })
	for _, e := range d.merger.merge(moves[:0], moves) {
		d.copy(e.from, e.to, e.rule, cost.Move+d.fieldCost(e.to, e.rule))
		d.holes.Take(e.to)
		d.holes.Put(e.from, &e.rule.Match)
	}
	for _, s := range steps {
		if s.Old != nil {
			d.modify(d.slotOf(s.Old), s.New, cost.Modify)
			continue
		}
		slot := d.slotOf(s.New)
		d.write(slot, s.New, cost.Add+d.fieldCost(slot, s.New))
		d.holes.Take(slot)
		d.flipFresh(slot)
	}
	clear(d.edits)
	d.edits, d.paid = d.edits[:0], 0
}
