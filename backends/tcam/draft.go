package tcam

import (
	"tailor/backends"
	"tailor/flow"
	"tailor/internal/index/overlap"
)

// A draft is a table with edits that the hardware has not seen. Searches see
// them at once, and they can be taken back, so a placement may try a plan
// before it pays for it.
//
// A rule that the draft has added or moved is loose. It has to be written
// anyway, and commit writes it in its last slot, so further moves are free.
type draft struct {
	*table
	edits []edit
	paid  int // moves of rules that were not loose

	// These are by slot, and move along with the slot's rule.
	loose, added marks
	weight       []uint8 // for the placement's use

	moves  []edit // commit's scratch space
	merger merger
}

// An edit brings a rule to a free slot, from another or, if from is -1, from outside.
type edit struct {
	rule     *flow.Rule
	from, to int
	added    bool        // the rule is new in this draft
	paid     bool        // the edit made an old rule loose
	held     *flow.Match // what the deletion cache knew of to
}

// marks has a bit per slot, and a word for each block of the overlap index.
type marks []uint64

func newMarks(slots int) marks { return make(marks, (slots+overlap.BlockSize-1)/overlap.BlockSize) }

func (m marks) has(slot int) bool { return m[slot/64]>>(slot%64)&1 != 0 }

func (m marks) set(slot int, on bool) {
	m[slot/64] &^= 1 << (slot % 64)
	if on {
		m[slot/64] |= 1 << (slot % 64)
	}
}

func newDraft(t *table) draft {
	return draft{table: t, loose: newMarks(t.size()), added: newMarks(t.size()), weight: make([]uint8, t.size())}
}

func (d *draft) mark(slot int, loose, added bool) {
	d.loose.set(slot, loose)
	d.added.set(slot, added)
}

// insert drafts a new rule into a free slot.
func (d *draft) insert(slot int, r *flow.Rule, weight int) {
	d.edits = append(d.edits, edit{rule: r, from: -1, to: slot, added: true, held: d.holes.Content(slot)})
	d.occupy(slot, r)
	d.mark(slot, true, true)
	d.weight[slot] = uint8(weight)
}

// relocate drafts a move to a free slot.
func (d *draft) relocate(from, to int) {
	e := edit{d.rules[from], from, to, d.added.has(from), !d.loose.has(from), d.holes.Content(to)}
	d.edits = append(d.edits, e)
	d.occupy(to, d.vacate(from))
	d.mark(from, false, false)
	d.mark(to, true, e.added)
	d.weight[to] = d.weight[from]
	if e.paid {
		d.paid++
	}
}

// rollback takes back all but the first n edits.
func (d *draft) rollback(n int) {
	for i := len(d.edits) - 1; i >= n; i-- {
		e := d.edits[i]
		d.vacate(e.to)
		d.holes.Put(e.to, e.held)
		d.mark(e.to, false, false)
		if e.from >= 0 {
			d.occupy(e.from, e.rule)
			d.mark(e.from, !e.paid, e.added)
			d.weight[e.from] = d.weight[e.to]
		}
		if e.paid {
			d.paid--
		}
	}
	d.edits = d.edits[:n]
}

// netMoves returns the moves of the old rules, as few as will do. Each edit was
// legal among all rules, so it is legal among the old ones alone.
func (d *draft) netMoves() []edit {
	d.moves = d.moves[:0]
	for _, e := range d.edits {
		if !e.added {
			d.moves = append(d.moves, e)
		}
	}
	return d.merger.merge(d.moves[:0], d.moves)
}

// commit carries out the draft: first the moves of the old rules, then the
// steps, which are the adds of the new ones and any modifies.
func (d *draft) commit(steps []backends.Step) {
	// Wind the deletion cache back, to price each write by what its slot really holds.
	for i := len(d.edits) - 1; i >= 0; i-- {
		e := d.edits[i]
		d.mark(e.to, false, false)
		d.holes.Put(e.to, e.held)
		if e.from >= 0 {
			d.holes.Take(e.from)
		}
	}
	cost := &d.meter.profile.Cost
	for _, e := range d.netMoves() {
		d.copy(e.from, e.to, e.rule, cost.Move+d.fieldCost(e.to, e.rule))
		d.holes.Take(e.to)
		d.free(e.from, e.rule)
	}
	for _, s := range steps {
		if s.Old != nil {
			d.modify(d.slotOf(s.Old), s.New, cost.Modify)
			continue
		}
		slot := d.slotOf(s.New)
		d.write(slot, s.New, d.addCost(slot, s.New))
		d.holes.Take(slot)
	}
	clear(d.edits)
	d.edits, d.paid = d.edits[:0], 0
}
