package transform

import (
	"cmp"
	"slices"

	"tailor/internal/index/matchtree"
)

// A roomSearch looks for a hitless order when a table is too full for the
// profile's. It works from the deletes, always freeing one that needs few adds
// before it. The search is greedy; finding an order whenever one exists is as
// hard as scheduling under precedence with a bounded store.
type roomSearch struct {
	*orderer
	done  []bool
	needs [][]int32 // what must precede each move, last first; found when first asked

	trial      []int // a delete and all that it still needs, in order
	trialAdds  int
	addsDone   int
	impossible []int // by delete: it cannot go while addsDone plus the budget is less than this

	effort int // steps left
}

// Where most rules overlap, the search is worse than quadratic, so its steps are
// limited: to some seconds' worth while a hitless order may still be found, and to
// less once it has had to force a delete. Both are ample for a batch of the default size.
const (
	fixedEffort, effortPerMove = 1 << 29, 1 << 10
	effortOnceForced           = 1 << 26
	effortPerNeed              = 16 // to find and store one
)

// orderWithinRoom emits all moves without overfilling the table, and returns how
// many deletes had to keep the controller's order.
func (o *orderer) orderWithinRoom(effort int) (forced int) {
	n := len(o.moves)
	s := roomSearch{
		orderer: o, done: make([]bool, n), needs: make([][]int32, n), impossible: make([]int, n),
		effort: effort,
	}
	o.tree.Reset(o.rules, func(int) int64 { return 1 })
	waiting := slices.Clone(o.deletes)
	for budget := 0; len(waiting) > 0; {
		before := len(waiting)
		waiting = slices.DeleteFunc(waiting, func(d int) bool { return s.done[d] || s.free(d, min(budget, o.room)) })
		switch {
		case len(waiting) < before:
			budget = min(budget, 1)
		case s.effort < 0:
			return forced + s.finishInOrder(waiting)
		case budget >= o.room:
			forced += s.force(waiting, 1+forced/16) // ever more at once, to bound the passes
		default:
			budget = 2*budget + 1
		}
	}
	s.emitOnce(o.puts...)
	return forced
}

// free emits a delete and all that must precede it, if that takes at most budget adds.
func (s *roomSearch) free(d, budget int) bool {
	s.trial, s.trialAdds = s.trial[:0], 0
	ok := s.gather(d, budget)
	for _, i := range s.trial {
		s.done[i] = false
	}
	if !ok {
		s.impossible[d] = max(s.impossible[d], s.addsDone+budget+1)
		return false
	}
	s.emitOnce(s.trial...)
	return true
}

// gather extends the trial by move j and all that it still needs, and marks them done.
func (s *roomSearch) gather(j, budget int) bool {
	s.trialAdds += max(s.moves[j].growth(), 0)
	s.effort--
	if s.trialAdds > budget || s.addsDone+budget < s.impossible[j] || s.effort < 0 {
		return false
	}
	for _, i := range s.needsOf(j) {
		s.effort--
		if !s.done[i] && !s.gather(int(i), budget) {
			return false
		}
	}
	s.done[j], s.trial = true, append(s.trial, j)
	return true
}

func (s *roomSearch) needsOf(j int) []int32 {
	if s.needs[j] != nil {
		return s.needs[j]
	}
	needs, mv := []int32{}, &s.moves[j]
	for i := range s.tree.Overlapping(mv.rule, matchtree.Any()) {
		s.effort -= effortPerNeed / 4
		other := &s.moves[i]
		interchangeable := other.rule.Priority == mv.rule.Priority && (other.kind == deletes) == (mv.kind == deletes)
		if i < j && !interchangeable {
			needs = append(needs, int32(i))
		}
	}
	slices.Sort(needs)
	slices.Reverse(needs)
	s.needs[j] = needs
	s.effort -= effortPerNeed * len(needs)
	return needs
}

// emitOnce emits those of the moves that are not done.
func (s *roomSearch) emitOnce(moves ...int) {
	for _, i := range moves {
		if !s.done[i] {
			growth := s.moves[i].growth()
			s.done[i], s.out = true, append(s.out, s.moves[i])
			s.room -= growth
			s.addsDone += max(growth, 0)
		}
	}
}

// force makes room where no hitless move is left, by doing as the controller
// did: its earliest deletes go before the adds that should cover for them.
func (s *roomSearch) force(waiting []int, n int) (forced int) {
	forced, s.effort = min(n, len(waiting)), min(s.effort, effortOnceForced)
	s.emitOnce(s.inControllersOrder(waiting)[:forced]...)
	clear(s.impossible) // what waited for those deletes no longer does
	return forced
}

func (s *roomSearch) inControllersOrder(moves []int) []int {
	s.effort -= effortPerNeed * len(moves)
	return slices.SortedFunc(slices.Values(moves), func(a, b int) int { return cmp.Compare(s.moves[a].index, s.moves[b].index) })
}

// finishInOrder gives up the search. It emits the remaining puts in the profile's order
// and each delete as early as that allows, and forces a delete whenever an add has no room.
func (s *roomSearch) finishInOrder(waiting []int) (forced int) {
	released, earliest := s.release(true), s.inControllersOrder(waiting)
	for place, put := range s.puts {
		for ; len(released) > 0 && int(released[0].key) <= place; released = released[1:] {
			s.emitOnce(released[0].at)
		}
		for ; !s.done[put] && s.moves[put].growth() > s.room && len(earliest) > 0; earliest = earliest[1:] {
			if !s.done[earliest[0]] {
				s.emitOnce(earliest[0])
				forced++
			}
		}
		s.emitOnce(put)
	}
	for _, d := range released {
		s.emitOnce(d.at)
	}
	return forced
}
