package verify

import (
	"cmp"
	"slices"

	"tailor/backends"
	"tailor/flow"
)

// A batch is what its steps allow and intend.
type batch struct {
	rules []*flow.Rule // all that the steps name, by table and then highest priority first
	fates map[*flow.Rule]fate

	// pending holds, at their places in rules, those that have yet to come or to go.
	pending ruleSet
	hit     *Violation // the first, held back until it is known whether the order was forced
}

// A fate is what a batch does with one rule.
type fate struct {
	place          int
	added, deleted bool       // by some step
	before, after  bool       // is in the table
	successor      *flow.Rule // what a step turns it into
}

func newBatch(steps []backends.Step, held func(*flow.Rule) bool) batch {
	b := batch{fates: make(map[*flow.Rule]fate, len(steps))}
	fateOf := func(r *flow.Rule) fate {
		f, known := b.fates[r]
		if !known {
			b.rules, f.before = append(b.rules, r), held(r)
		}
		return f
	}
	for _, s := range steps {
		if s.Old != nil {
			f := fateOf(s.Old)
			f.deleted, f.after, f.successor = true, false, s.New
			b.fates[s.Old] = f
		}
		if s.New != nil {
			f := fateOf(s.New)
			f.added, f.after = true, true
			b.fates[s.New] = f
		}
	}
	slices.SortStableFunc(b.rules, func(x, y *flow.Rule) int {
		return cmp.Or(cmp.Compare(x.Table, y.Table), cmp.Compare(y.Priority, x.Priority))
	})
	b.pending = newRuleSet(len(b.rules))
	for i, r := range b.rules {
		f := b.fates[r]
		f.place = i
		b.fates[r] = f
		b.track(r, f.before)
	}
	return b
}

func (b *batch) adds(r *flow.Rule) bool    { return b.fates[r].added }
func (b *batch) deletes(r *flow.Rule) bool { return b.fates[r].deleted }

// replaces reports whether r may be written straight over old: it is the same rule with
// other actions, or a step asks for that rewrite.
func (b *batch) replaces(old, r *flow.Rule) bool {
	return old.Key() == r.Key() || b.fates[old].successor == r
}

// track notes whether r is now in the table.
func (b *batch) track(r *flow.Rule, held bool) {
	switch f, named := b.fates[r]; {
	case !named:
	case held == f.after:
		b.pending.set(f.place, nil)
	default:
		b.pending.set(f.place, r)
	}
}

// span returns the part of rules that belongs to a table.
func (b *batch) span(table uint8) (from, to int) {
	first := func(table int) int {
		i, _ := slices.BinarySearchFunc(b.rules, table, func(r *flow.Rule, table int) int { return int(r.Table) - table })
		return i
	}
	return first(int(table)), first(int(table) + 1)
}
