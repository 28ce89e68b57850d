package transform

import (
	"cmp"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

// sortByType is the sorting of Tango and of RuleTailor's Algorithms 1 and 3:
// deletes, modifies, adds, so that the table is never larger than it must be.
// As in the paper, a mod that depends on another waits for a later round. One
// sort takes the place of the paper's indexed priority queues.
func (p *Planner) sortByType() {
	orders := [...]profiles.Order{deletes: p.Profile.Order.Delete, modifies: p.Profile.Order.Modify, adds: p.Profile.Order.Add}
	p.sortMoves(func(mv *move) uint64 {
		return uint64(mv.round)<<26 | uint64(mv.kind)<<24 | uint64(mv.rule.Table)<<16 | rank(orders[mv.kind], mv.rule.Priority)
	})
}

// rank maps priorities to 16-bit numbers that ascend in the given order.
func rank(order profiles.Order, priority uint16) uint64 {
	switch order {
	case profiles.Ascending:
		return uint64(priority)
	case profiles.Descending:
		return uint64(^priority)
	default:
		return 0
	}
}

type sortItem struct {
	key uint64
	at  int
}

// sortMoves sorts the moves by a key. Equal ones keep their order.
func (p *Planner) sortMoves(key func(*move) uint64) {
	o := &p.orderer
	o.items, o.out = o.items[:0], empty(o.out)
	for i := range p.moves {
		o.items = append(o.items, sortItem{key(&p.moves[i]), i})
	}
	slices.SortFunc(o.items, func(a, b sortItem) int {
		if a.key == b.key {
			return a.at - b.at
		}
		return cmp.Compare(a.key, b.key)
	})
	for _, item := range o.items {
		o.out = append(o.out, p.moves[item.at])
	}
	p.moves, o.out = o.out, p.moves
}

// retype is RT-M's transformation and integration (Algorithm 1). It departs
// from the paper in two ways. OpenFlow cannot change a match, so only a backend
// that can gets rewrites. And costs are taken at the table's present
// occupancy, not averaged over all.
func (p *Planner) retype() {
	type class struct {
		round    int
		table    uint8
		priority uint16
	}
	classOf := func(mv *move) class { return class{mv.round, mv.rule.Table, mv.rule.Priority} }
	freed := map[class][]int{}
	for i := range p.moves {
		mv := &p.moves[i]
		at := p.typicalPosition(mv.rule.Table)
		switch apart, together := p.splitTime(at), p.Profile.ModifyTime(at); {
		case apart > together && mv.kind == deletes && p.traits.Rewrites:
			freed[classOf(mv)] = append(freed[classOf(mv)], i)
		case apart < together && mv.kind == modifies && p.splittable(mv):
			removal := split(mv)
			p.moves = append(p.moves, removal)
		}
	}
	for i := range p.moves {
		mv := &p.moves[i]
		if mv.kind != adds {
			continue
		}
		if free := freed[classOf(mv)]; len(free) > 0 {
			removal := &p.moves[free[0]]
			mv.Old, mv.kind, mv.origin = removal.Old, modifies, -1
			removal.rule, freed[classOf(mv)] = nil, free[1:]
		}
	}
	p.moves = slices.DeleteFunc(p.moves, func(mv move) bool { return mv.rule == nil })
}

func (p *Planner) splitTime(at profiles.Position) float64 {
	const fields = 5 // as in the paper's rules
	return p.Profile.DeleteTime(at) + p.Profile.AddTime(at, fields)
}

// splittable reports whether a delete and an add leave what a modify does.
func (p *Planner) splittable(mv *move) bool {
	if p.traits.Passive {
		return p.traits.AcceptsAll
	}
	surelyThere := p.traits.Exclusive && !p.batch.Linked[mv.index] && mv.Old != mv.New && !mv.Old.Expires()
	return surelyThere && !owesRemoval(mv.Old) && p.vouches(mv.Mod)
}

// split turns a change of a rule into an add, and returns the delete that must precede it.
func split(mv *move) move {
	mv.origin = -1
	removal := *mv
	removal.kind, removal.Step = deletes, backends.Step{Mod: strict(flow.DeleteStrict, mv.Old, mv.Mod), Old: mv.Old}
	mv.kind, mv.Step = adds, backends.Step{Mod: strict(flow.Add, mv.New, mv.Mod), New: mv.New}
	return removal
}
