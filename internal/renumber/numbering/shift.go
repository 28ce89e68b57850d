package numbering

import (
	"cmp"
	"maps"
	"slices"

	"tailor/flow"
)

// A controller that puts one line into a list gives the later lines new priorities.
// To the switch nothing need change, as long as their order is the same.

// A Shift says that a rule goes, and one that differs only in its priority comes.
type Shift struct {
	Entry *Entry
	To    *flow.Rule
}

// Relabel begins a hitless batch, which deletes the doomed entries and makes the
// shifts. It gives each shifted entry its new rule if it may keep its place.
//
// The others, and the doomed, are leaving: they no longer bound new rules. A
// packet that meets a new rule ahead of a leaving one only gets its new rule early.
func (t *Table) Relabel(shifts []Shift, doomed []*Entry) {
	for _, e := range doomed {
		t.leave(e)
	}
	// The shifts of the commonest distance go first, lest one that jumps far put them all out of order.
	distance := func(s Shift) int { return int(s.To.Priority) - int(s.Entry.Rule.Priority) }
	count := map[int]int{}
	for _, s := range shifts {
		count[distance(s)]++
		t.leave(s.Entry)
	}
	shifts = slices.Clone(shifts)
	slices.SortStableFunc(shifts, func(a, b Shift) int { return count[distance(b)] - count[distance(a)] })
	for _, s := range shifts {
		e := s.Entry
		if allowed := t.allowed(s.To); pinned(s.To) || !e.leaving || e.height < allowed.low || e.height > allowed.high {
			continue
		}
		t.stay(e)
		t.count(e.Rule, -1)
		t.count(s.To, 1)
		e.Rule, t.gaps.latest[t.rank(s.To)] = s.To, e.height
		t.index.add(e)
	}
}

func (t *Table) leave(e *Entry) {
	if pinned(e.Rule) || e.leaving {
		return
	}
	if t.leaving == nil {
		t.leaving = map[flow.Match][]*Entry{}
	}
	t.index.remove(e)
	e.leaving, t.leaving[e.Rule.Match] = true, append(t.leaving[e.Rule.Match], e)
}

func (t *Table) stay(e *Entry) {
	rest := slices.DeleteFunc(t.leaving[e.Rule.Match], func(other *Entry) bool { return other == e })
	e.leaving, t.leaving[e.Rule.Match] = false, rest
	if len(rest) == 0 {
		delete(t.leaving, e.Rule.Match)
	}
}

func (t *Table) allLeaving() []*Entry {
	all := slices.Concat(slices.Collect(maps.Values(t.leaving))...)
	slices.SortFunc(all, func(a, b *Entry) int { return cmp.Or(a.height-b.height, a.place-b.place) })
	return all
}

// evictLeaving takes out a leaving entry that an add of r at this height would overwrite.
func (t *Table) evictLeaving(r *flow.Rule, height int) {
	for _, e := range t.leaving[r.Match] {
		if e.height == height {
			t.Remove(e)
			t.ops = append(t.ops, Op{Kind: Overwritten, Entry: e, From: e.Priority()})
			return
		}
	}
}

// Misplaced returns adopted entries without which all the others are in order. The caller must remove them.
func (t *Table) Misplaced() (entries []*Entry) {
	for _, l := range t.levels {
		for _, e := range l.entries {
			if e.Rule == nil || pinned(e.Rule) {
				continue
			}
			if allowed := t.allowed(e.Rule); e.height < allowed.low || e.height > allowed.high {
				t.index.remove(e)
				entries = append(entries, e)
			}
		}
	}
	return entries
}
