package plan

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/index/matchtree"
	"tailor/internal/reconcile"
)

// The reconciler orders every two steps that overlap. That is more than a packet needs: a higher
// rule may hide what the two share, or they may be one rule on the move. So before a full table is
// said to have no hitless order, a search tries the reconciler's steps in other orders, and asks of
// each state whether some packet would meet neither its old rule nor its new one.

// searchEffort bounds the comparisons of two matches, to about a second's worth.
const searchEffort = 1 << 27

// A search looks for a hitless order of one table's steps. It makes every delete as soon as that
// is safe, and tries each choice of the other steps.
type search struct {
	puts, deletes []*move
	spare         int
	tree          matchtree.Tree // of the entries
	entries       []*entry

	order  []*move
	state  uint64 // the marks of the moves in order, combined
	seen   map[uint64]bool
	effort int
}

// A move is a step, with the entry that it takes out and the one that it puts in. Either may be nil.
type move struct {
	backends.Step
	out, in *entry
	mark    uint64
	done    bool
}

// searchOrder returns the steps of one table in a hitless order, if it finds one. held has the table's
// entries, beside which spare more fit. packets returns exactly those that a match stands for.
func searchOrder(steps []backends.Step, held []*flow.Rule, spare int, dialect reconcile.Dialect, packets func(flow.Match) flow.Match) ([]backends.Step, bool) {
	s := &search{spare: spare, effort: searchEffort}
	byKey, twins, columns := map[flow.Key]*entry{}, map[flow.Match][]*entry{}, map[uint64]int{}
	var rules []*flow.Rule
	enter := func(r *flow.Rule, in tables) *entry {
		e := &entry{Rule: r, in: in, cube: cubeOf(packets(r.Match), columns)}
		e.content = e
		if i := slices.IndexFunc(twins[r.Match], func(twin *entry) bool { return dialect.Same(twin.Rule, r) }); i >= 0 {
			e.content = twins[r.Match][i].content
		}
		s.entries, rules, twins[r.Match] = append(s.entries, e), append(rules, r), append(twins[r.Match], e)
		return e
	}
	for _, r := range held {
		byKey[r.Key()] = enter(r, before|now|after)
	}
	marks := rand.New(rand.NewPCG(1, 1))
	for _, step := range steps {
		m := &move{Step: step, mark: marks.Uint64()}
		if step.Old != nil {
			m.out = byKey[step.Old.Key()]
			if m.out == nil { // the switch spells its match otherwise
				return nil, false
			}
			m.out.in &^= after
		}
		if step.New == nil {
			m.out.deletion, s.deletes = m, append(s.deletes, m)
		} else {
			m.in, s.puts = enter(step.New, after), append(s.puts, m)
		}
	}
	for _, e := range s.entries {
		e.cube = append(e.cube, make(cube, len(columns)-len(e.cube))...)
	}
	s.tree.Reset(rules, func(int) int64 { return 1 })
	slices.SortStableFunc(s.puts, func(a, b *move) int { return cmp.Compare(b.New.Priority, a.New.Priority) })
	if !s.run() {
		return nil, false
	}
	steps = nil
	for _, m := range s.order {
		m.Wait = true
		steps = append(steps, m.Step)
	}
	return steps, true
}

// run allows ever more puts in a row, since those that let no delete follow mostly just use up the room.
func (s *search) run() bool {
	s.deleteWhatCan(slices.Clone(s.deletes))
	for inARow := 1; s.effort > 0; inARow *= 2 {
		s.seen = map[uint64]bool{}
		if s.extend(0, inARow, inARow) {
			return true
		}
		if inARow >= len(s.puts) {
			break
		}
	}
	return false
}

// extend completes the order, with at most left more puts before the next delete. It looks first near the put numbered last.
func (s *search) extend(last, left, inARow int) bool {
	s.effort -= len(s.puts) + len(s.deletes)
	if !slices.ContainsFunc(s.deletes, func(m *move) bool { return !m.done }) {
		for _, m := range s.puts { // from the highest down, they are always safe
			if !m.done {
				s.flip(m)
			}
		}
		return s.spare >= 0
	}
	for distance := 0; distance < 2*len(s.puts) && left > 0 && s.effort > 0; distance++ {
		i := last + (distance+1)/2*(distance%2*2-1)
		if i < 0 || i >= len(s.puts) {
			continue
		}
		m, start := s.puts[i], len(s.order)
		hasRoom := s.spare > 0 || m.out != nil
		if m.done || !hasRoom || s.seen[s.state^m.mark] {
			continue
		}
		s.seen[s.state^m.mark] = true
		near, safe := s.try(m)
		if !safe {
			continue
		}
		s.deleteWhatCan(near)
		next := left - 1
		if len(s.order) > start+1 {
			next = inARow
		}
		if s.extend(i, next, inARow) {
			return true
		}
		for len(s.order) > start {
			s.flip(s.order[len(s.order)-1])
		}
	}
	return false
}

// deleteWhatCan makes those of some deletes that are safe, and any that become so.
func (s *search) deleteWhatCan(waiting []*move) {
	for ; len(waiting) > 0 && s.effort > 0; waiting = waiting[1:] {
		if m := waiting[0]; !m.done {
			near, _ := s.try(m)
			waiting = append(waiting, near...)
		}
	}
}

// try makes a move if it is safe, and then returns the deletes that it overlaps.
func (s *search) try(m *move) (near []*move, safe bool) {
	changed := cmp.Or(m.in, m.out)
	var rivals []*entry
	for i := range s.tree.Overlapping(changed.Rule, matchtree.Any()) {
		e := s.entries[i]
		rivals = append(rivals, e)
		if e.deletion != nil && !e.deletion.done {
			near = append(near, e.deletion)
		}
	}
	const effortOfFinding = 16
	s.effort -= effortOfFinding * len(rivals)
	slices.SortFunc(rivals, func(a, b *entry) int { return cmp.Compare(b.Priority, a.Priority) })
	s.flip(m)
	if !meetOldOrNew(slices.Clone(changed.cube), rivals, &s.effort) {
		s.flip(m)
		return nil, false
	}
	return near, true
}

// flip makes a move, or takes it back if it is the last one made.
func (s *search) flip(m *move) {
	m.done, s.state = !m.done, s.state^m.mark
	if m.done {
		s.order = append(s.order, m)
	} else {
		s.order = s.order[:len(s.order)-1]
	}
	for _, e := range []*entry{m.out, m.in} {
		if e == nil {
			continue
		}
		e.in ^= now
		if e.in&now == 0 {
			s.spare++
		} else {
			s.spare--
		}
	}
}
