package tcam

import (
	"slices"

	"tailor/flow"
)

// A sortedTable is a table whose rules are in order of priority. One add may move
// thousands of them, so it finds a rule by its priority, not in a map that every
// move would change, and it moves rules in bulk where only the count is wanted.
type sortedTable struct{ *table }

// find returns the slot that holds r.
func (t sortedTable) find(r *flow.Rule) int {
	lo, hi := t.band(r.Priority)
	i := slices.Index(t.rules[lo+1:hi], r)
	if i < 0 {
		panic(missingRule{r})
	}
	return lo + 1 + i
}

// movesAreAlike reports whether every move costs the same, and nothing follows single moves.
func (t sortedTable) movesAreAlike() bool {
	return t.meter.onOp == nil && t.meter.profile.Cost.PerField == 0 && t.where == nil && t.index == nil
}

// slide frees a slot by moving each rule from there to the nearest hole by one slot.
func (t sortedTable) slide(slot, hole int) {
	step := 1
	if hole < slot {
		step = -1
	}
	if !t.movesAreAlike() {
		for to := hole; to != slot; to -= step {
			t.move(to-step, to)
		}
		return
	}
	if hole < slot {
		copy(t.rules[hole:], t.rules[hole+1:slot+1])
	} else {
		copy(t.rules[slot+1:], t.rules[slot:hole])
	}
	t.finishMoves(slot, hole, (hole-slot)*step)
}

// shift is [table.shift].
func (t sortedTable) shift(chain []int) {
	if !t.movesAreAlike() {
		t.table.shift(chain)
		return
	}
	last := len(chain) - 1
	for i := last; i > 0; i-- {
		t.rules[chain[i]] = t.rules[chain[i-1]]
	}
	t.finishMoves(chain[0], chain[last], last)
}

// finishMoves accounts for n moves in bulk, which have freed one slot and filled another.
func (t sortedTable) finishMoves(freed, filled, n int) {
	t.holes.Take(filled)
	t.free(freed, t.rules[freed])
	t.rules[freed] = nil
	t.meter.countMoves(n, float64(n)*t.meter.profile.Cost.Move)
}

// countMoves accounts for n moves without reporting their operations.
func (m *meter) countMoves(n int, cost float64) {
	m.stats.Moves += n
	m.stats.Writes += n
	m.stats.Clears += n
	m.stats.Cost += cost
}
