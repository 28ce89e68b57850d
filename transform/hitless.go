package transform

import (
	"cmp"
	"slices"

	"tailor/flow"
	"tailor/internal/index/matchtree"
	"tailor/profiles"
)

// orderHitless orders the moves so that, in each table, every packet meets its
// old rule or its new one after every step. Only rules that overlap constrain
// one another:
//
//   - of two puts (adds or modifies), the higher priority goes first, so no
//     packet meets a new rule that a later one will hide;
//   - of two deletes, the lower priority goes first, so none meets an old rule
//     that was hidden and will go;
//   - a put goes before a delete, so none falls through a gap.
//
// Later tables are filled before earlier ones and emptied after them, so that
// no packet is sent to a table that is not ready.
func (p *Planner) orderHitless() {
	p.sortMoves(func(mv *move) uint64 { // by table, last first; puts descending, deletes ascending
		if mv.kind == deletes {
			return uint64(^mv.rule.Table)<<17 | 1<<16 | uint64(mv.rule.Priority)
		}
		return uint64(^mv.rule.Table)<<17 | uint64(^mv.rule.Priority)
	})
	o := &p.orderer
	o.out = empty(o.out)
	var late [][]move // deletes that wait until earlier tables have changed
	for rest := p.moves; len(rest) > 0; {
		table := rest[0].rule.Table
		n := countWhile(rest, func(mv *move) bool { return mv.rule.Table == table })
		o.start(rest[:n], p.Profile, p.limit(table), p.table.Occupancy(table))
		rest = rest[n:]
		roomSpeedsAdds := p.traits.Passive || p.Profile.Displacement.Kind != profiles.None
		isFirstTable := len(rest) == 0
		if o.tight() || (isFirstTable && roomSpeedsAdds) {
			p.plan.Forced += o.interleave(p.traits.InOrder)
		} else {
			o.emit(o.puts)
			late = append(late, o.pick(o.deletes))
		}
	}
	for _, moves := range slices.Backward(late) {
		o.out = append(o.out, moves...)
	}
	p.moves, o.out = o.out, p.moves
}

func countWhile(moves []move, ok func(*move) bool) (n int) {
	for n < len(moves) && ok(&moves[n]) {
		n++
	}
	return n
}

// An orderer orders the moves of one table, which it names by their index.
type orderer struct {
	moves   []move       // puts by falling priority, then deletes by rising: a hitless order
	rules   []*flow.Rule // of the moves
	puts    []int        // in the hitless order nearest to the profile's
	deletes []int        // likewise
	room    int          // free entries before the first move
	adds    int

	tree       matchtree.Tree
	putsBefore []int64 // by move: how many puts are done once it may be

	out   []move
	sent  row // rules in the order in which they go out
	items []sortItem
}

func (o *orderer) start(moves []move, profile *profiles.Profile, limit, finalOccupancy int) {
	o.moves, o.puts, o.deletes, o.adds = moves, o.puts[:0], o.deletes[:0], 0
	o.room = limit - finalOccupancy
	o.rules = empty(o.rules)
	for i := range moves {
		o.rules = append(o.rules, moves[i].rule)
		o.room += moves[i].growth()
		o.adds += max(moves[i].growth(), 0)
	}
	if limit == 0 {
		o.room = o.adds
	}
	puts := countWhile(moves, func(mv *move) bool { return mv.kind != deletes })
	putOrder := profile.Order.Add
	if o.adds == 0 {
		putOrder = profile.Order.Modify
	}
	o.puts = o.arrange(o.puts, 0, puts, putOrder == profiles.Ascending)
	o.deletes = o.arrange(o.deletes, puts, len(moves), profile.Order.Delete == profiles.Descending)
}

// growth returns what a move adds to the number of rules.
func (mv *move) growth() int {
	switch {
	case mv.Old == nil && mv.New != nil:
		return 1
	case mv.Old != nil && mv.New == nil:
		return -1
	}
	return 0
}

func (o *orderer) tight() bool { return o.adds > o.room }

// arrange lists the moves in [from, to), which are all puts or all deletes: as
// they stand, or as nearly backwards as is hitless. Backwards, each move goes
// just before the first listed one that it must precede, or else to the end.
func (o *orderer) arrange(list []int, from, to int, backwards bool) []int {
	if !backwards || to-from < 2 {
		for i := from; i < to; i++ {
			list = append(list, i)
		}
		return list
	}
	following := matchtree.Below
	if o.moves[from].kind == deletes {
		following = matchtree.Above
	}
	rules := o.rules[from:to]
	o.tree.Reset(rules, func(int) int64 { return 0 })
	listed := newLabelledList(len(rules), o.tree.SetScore)
	for i, r := range slices.Backward(rules) {
		first, _ := o.tree.Best(r, following(r))
		listed.insertBefore(i, first)
	}
	for i := range listed.all() {
		list = append(list, from+i)
	}
	return list
}

func (o *orderer) emit(list []int) {
	for _, i := range list {
		o.out = append(o.out, o.moves[i])
	}
}

func (o *orderer) pick(list []int) (moves []move) {
	for _, i := range list {
		moves = append(moves, o.moves[i])
	}
	return moves
}

// interleave emits the puts with the deletes as early as they may go, since a
// freed entry makes later adds cheaper. Unless it is eager or room is tight, a
// delete that cannot go first goes last, which saves barriers. It returns how
// many moves it could not order hitlessly.
func (o *orderer) interleave(eager bool) (forced int) {
	mark, room, next := len(o.out), o.room, 0
	for _, d := range o.release(eager || o.tight()) {
		o.emit(o.puts[next:d.key])
		o.out, next = append(o.out, o.moves[d.at]), int(d.key)
	}
	o.emit(o.puts[next:])
	for i := mark; i < len(o.out); i++ {
		room -= o.out[i].growth()
		if room < 0 {
			o.out = o.out[:mark]
			return o.orderWithinRoom(fixedEffort + effortPerMove*len(o.moves))
		}
	}
	return 0
}

// release returns the deletes in order, each keyed by how many puts go before it.
func (o *orderer) release(eager bool) []sortItem {
	o.items = o.items[:0]
	if len(o.puts) > 0 && len(o.deletes) > 0 {
		o.countPutsBefore()
	}
	for _, d := range o.deletes {
		after := 0
		if len(o.puts) > 0 {
			after = int(o.putsBefore[d])
		}
		if after > 0 && !eager {
			after = len(o.puts)
		}
		o.items = append(o.items, sortItem{uint64(after), d})
	}
	slices.SortStableFunc(o.items, func(a, b sortItem) int { return cmp.Compare(a.key, b.key) })
	return o.items
}

// countPutsBefore finds how many puts each delete must wait for: up to the last
// that it overlaps, or that a delete which must precede it waits for.
func (o *orderer) countPutsBefore() {
	rules, firstDelete := o.rules, len(o.puts)
	o.putsBefore = append(o.putsBefore[:0], make([]int64, len(rules))...)
	for place, put := range o.puts {
		o.putsBefore[put] = int64(place + 1)
	}
	o.tree.Reset(rules, func(i int) int64 { return o.putsBefore[i] })
	scored := firstDelete
	for d := firstDelete; d < len(rules); d++ {
		// Deletes of one priority do not wait for each other, so they are scored together.
		for ; rules[scored].Priority != rules[d].Priority; scored++ {
			o.tree.SetScore(scored, o.putsBefore[scored])
		}
		_, o.putsBefore[d] = o.tree.Best(rules[d], matchtree.Any())
	}
}
