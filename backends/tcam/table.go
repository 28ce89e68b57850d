package tcam

import (
	"slices"
	"sort"

	"tailor/flow"
	"tailor/internal/index/overlap"
	"tailor/mddc"
)

// A table is the slots of one flow table and the operations that the hardware
// offers on them. Slot 0 wins, so "above" means a smaller slot number.
//
// Placements change slots only through preload, put, move and erase, which
// keep the lookup structures true and account for each operation.
type table struct {
	id     uint8
	meter  *meter
	placer placement

	// The hardware has capacity slots. The table's slot i is the hardware's slot
	// i*stride. The stride is 1 except in a very large table with few rules.
	capacity, stride int

	rules []*flow.Rule // by slot; nil if the slot is free
	count int
	holes *mddc.Cache

	// Built on first use, since not every placement needs them.
	where map[*flow.Rule]int32
	index *overlap.Index

	stack []int // SSA's scratch space

	reachedUp, reachedDown []int32 // see lastReaches
}

func newTable(id uint8, capacity, stride int, m *meter, newPlacement func(*table) placement) *table {
	t := &table{id: id, meter: m, capacity: capacity}
	t.resize(stride)
	t.placer = newPlacement(t)
	return t
}

// resize changes the stride. Every rule stays in its slot of the hardware, so
// unless the table is empty the new stride must divide the old.
func (t *table) resize(stride int) {
	size := t.capacity / stride
	rules, holes := make([]*flow.Rule, size), mddc.New(size)
	for slot, r := range t.rules {
		if to := slot * t.stride / stride; r != nil {
			rules[to] = r
			holes.Take(to)
		} else if held := t.holes.Content(slot); held != nil {
			holes.Put(to, held)
		}
	}
	t.stride, t.rules, t.holes, t.where, t.index = stride, rules, holes, nil, nil
}

func (t *table) size() int { return len(t.rules) }

// slotOf returns the slot that holds r.
func (t *table) slotOf(r *flow.Rule) int {
	slot, ok := t.lookUp(r)
	if !ok {
		panic(missingRule{r})
	}
	return slot
}

func (t *table) lookUp(r *flow.Rule) (int, bool) {
	if t.where == nil {
		t.where = make(map[*flow.Rule]int32, t.count)
		for slot, held := range t.rules {
			if held != nil {
				t.where[held] = int32(slot)
			}
		}
	}
	slot, ok := t.where[r]
	return int(slot), ok
}

// holeBelow returns the first free slot from slot on, or the table's size.
func (t *table) holeBelow(slot int) int { return t.holes.Next(slot) }

// holeAbove returns the last free slot up to slot, or -1.
func (t *table) holeAbove(slot int) int { return t.holes.Prev(slot) }

// holeNear returns the free slot strictly between lo and hi that is nearest
// to want, or -1.
func (t *table) holeNear(want, lo, hi int) int {
	want = max(lo+1, min(want, hi-1))
	above, below := t.holeAbove(want), t.holeBelow(want)
	inside := span{lo + 1, hi - 1}
	belowIsNearer := below-want < want-above
	switch {
	case inside.has(below) && (belowIsNearer || !inside.has(above)):
		return below
	case inside.has(above):
		return above
	}
	return -1
}

// overlaps returns the index over the table's slots.
func (t *table) overlaps() *overlap.Index {
	if t.index == nil {
		t.index = overlap.New(t.rules)
	}
	return t.index
}

// pred returns the last slot in [from, to) with a rule that r must stay below, or from-1.
func (t *table) pred(r *flow.Rule, from, to int) int { return t.overlaps().LastHigher(r, from, to) }

// succ returns the first slot in [from, to) with a rule that r must stay above, or to.
func (t *table) succ(r *flow.Rule, from, to int) int { return t.overlaps().FirstLower(r, from, to) }

// bounds returns the slots of r's predecessor and successor, or -1 and the
// table's size where it has none. If succ < pred, adding r needs a reorder.
func (t *table) bounds(r *flow.Rule) (pred, succ int) {
	return t.pred(r, 0, t.size()), t.succ(r, 0, t.size())
}

// band returns, for a table sorted by priority, the slot of the last rule of a
// higher priority and that of the first of a lower one, or -1 and the size.
func (t *table) band(priority uint16) (lo, hi int) {
	firstBelow := func(limit int) int {
		return t.holes.NextUsed(sort.Search(t.size(), func(slot int) bool {
			slot = t.holes.NextUsed(slot)
			return slot == t.size() || int(t.rules[slot].Priority) < limit
		}))
	}
	return t.holes.PrevUsed(firstBelow(int(priority)+1) - 1), firstBelow(int(priority))
}

// occupy and vacate change a slot without an operation being recorded.
func (t *table) occupy(slot int, r *flow.Rule) {
	if t.rules[slot] != nil {
		panic("tcam: write over a valid entry")
	}
	t.rules[slot] = r
	t.count++
	t.holes.Take(slot)
	if t.where != nil {
		t.where[r] = int32(slot)
	}
	if t.index != nil {
		t.index.Add(slot)
	}
}

func (t *table) vacate(slot int) *flow.Rule {
	r := t.rules[slot]
	if t.index != nil {
		t.index.Remove(slot)
	}
	delete(t.where, r)
	t.free(slot, r)
	t.count--
	t.rules[slot] = nil
	return r
}

// free tells the deletion cache that r has left slot.
func (t *table) free(slot int, r *flow.Rule) { t.holes.Put(slot, &r.Match) }

// preload fills a free slot at no cost.
func (t *table) preload(slot int, r *flow.Rule) {
	t.occupy(slot, r)
	t.meter.record(Op{Kind: Load, Table: t.id, Slot: slot * t.stride, Rule: r})
}

// put writes a new rule into a free slot.
func (t *table) put(slot int, r *flow.Rule) {
	t.write(slot, r, t.addCost(slot, r))
	t.occupy(slot, r)
}

// move copies the rule in one slot to a free one, and then clears the original.
func (t *table) move(from, to int) {
	r := t.rules[from]
	t.copy(from, to, r, t.meter.profile.Cost.Move+t.fieldCost(to, r))
	t.occupy(to, t.vacate(from))
}

// erase pseudo-deletes the rule in slot: the valid bit goes, the content stays.
func (t *table) erase(slot int) {
	t.clear(slot, t.meter.profile.Cost.Delete)
	t.vacate(slot)
}

// modify replaces the rule in slot with one of the same match and priority.
func (t *table) modify(slot int, r *flow.Rule, cost float64) {
	t.write(slot, r, cost)
	if t.where != nil {
		delete(t.where, t.rules[slot])
		t.where[r] = int32(slot)
	}
	t.rules[slot] = r
}

// fieldCost is what it costs to change the fields that a free slot holds to r's.
func (t *table) fieldCost(slot int, r *flow.Rule) float64 {
	perField := t.meter.profile.Cost.PerField
	if perField == 0 {
		return 0
	}
	return perField * float64(t.holes.Distance(slot, &r.Match))
}

// addCost is the cost of writing a new rule to a free slot. It counts a hit or a miss of the deletion cache.
func (t *table) addCost(slot int, r *flow.Rule) float64 {
	cost, fields := &t.meter.profile.Cost, t.holes.Distance(slot, &r.Match)
	wasDeleted := t.holes.Content(slot) != nil
	t.meter.countAdd(fields, wasDeleted && (fields == 0 || fields < r.Match.Distance(&flow.Match{})))
	return cost.Add + cost.PerField*float64(fields)
}

// write, clear and copy record operations and change no slot.
func (t *table) write(slot int, r *flow.Rule, cost float64) {
	t.meter.record(Op{Kind: Write, Table: t.id, Slot: slot * t.stride, Rule: r, Cost: cost})
}

func (t *table) clear(slot int, cost float64) {
	t.meter.record(Op{Kind: Clear, Table: t.id, Slot: slot * t.stride, Cost: cost})
}

func (t *table) copy(from, to int, r *flow.Rule, cost float64) {
	t.meter.stats.Moves++
	t.write(to, r, cost)
	t.clear(from, 0)
}

// shift frees chain[0] by moving the rule in each slot of the chain to the
// next. The last slot is free, and the moves run from there backwards.
func (t *table) shift(chain []int) {
	for i := len(chain) - 1; i > 0; i-- {
		t.move(chain[i-1], chain[i])
	}
}

// pack preloads rules into consecutive slots.
func (t *table) pack(rules []*flow.Rule, first int) {
	for i, r := range rules {
		t.preload(first+i, r)
	}
}

// spread preloads rules in their order, with the free slots evenly among them.
func (t *table) spread(rules []*flow.Rule) {
	for i, r := range rules {
		t.preload(t.evenSlot(i, len(rules)), r)
	}
}

// evenSlot is the slot of the i-th of n evenly spread rules.
func (t *table) evenSlot(i, n int) int {
	return int((2*int64(i) + 1) * int64(t.size()) / (2 * int64(n)))
}

// load and remove are what a placement that embeds its table does by default.
func (t *table) load(rules []*flow.Rule) { t.spread(rules) }
func (t *table) remove(slot int)         { t.erase(slot) }

// byPriority sorts rules from the highest priority down, and keeps ties in order.
func byPriority(rules []*flow.Rule) {
	slices.SortStableFunc(rules, func(a, b *flow.Rule) int { return int(b.Priority) - int(a.Priority) })
}
