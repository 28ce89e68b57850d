package reconcile

import (
	"cmp"
	"context"
	"slices"
	"sort"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/numbering"
)

// This file gives each want of a convergence its priority, and the entry that it may keep.

// numbers reports whether a table is to have tailor's priorities at the end.
func (c *convergence) numbers(table uint8) bool {
	return c.tables[table] != nil && c.declined[table] == "" && !c.alone.Has(table)
}

// number returns the wants with those of the bystanders. afresh says that no numbering can be trusted.
func (c *convergence) number(ctx context.Context, wants []*want, afresh bool) ([]*want, error) {
	c.ops, c.late, c.opsDone, c.opsBefore = nil, nil, 0, map[*numbering.Entry]int{}
	for _, h := range c.holdings {
		h.owner = nil
	}
	for _, h := range c.bystanders {
		wants = append(wants, c.standBy(h))
	}
	c.dropStuck(wants)
	for _, t := range c.all() {
		t.stale = t.stale || afresh
		if c.numbers(t.id) {
			wants = c.numberTable(t, wants)
		}
		if !c.numbers(t.id) {
			wants = c.giveBack(t, wants)
		}
	}
	for _, w := range wants {
		if !c.numbers(w.rule.Table) && !w.ended {
			w.priority, w.entry = w.rule.Priority, nil
		}
	}
	return wants, c.readBystanders(ctx, wants)
}

func (c *convergence) standBy(h *holding) *want {
	h.wanted = true
	return &want{rule: h.record.Rule, prior: h, origin: none}
}

// pullIn makes a rule that the goal does not concern a part of the convergence.
func (c *convergence) pullIn(rule *flow.Rule) *want {
	h := c.involve(rule, reading{})
	c.bystanders = append(c.bystanders, h)
	return c.standBy(h)
}

// dropStuck leaves out the rules that the switch will not take, and the missing ones that they shadow:
// without its deny rule, an allow rule would let too much through.
func (c *convergence) dropStuck(wants []*want) {
	if len(c.stuck) == 0 {
		return
	}
	var missing []*flow.Rule
	for _, w := range byFallingPriority(wants) {
		shadows := func(r *flow.Rule) bool {
			return r.Table == w.rule.Table && r.Priority > w.rule.Priority && r.Match.Overlaps(&w.rule.Match)
		}
		isThere := w.prior != nil && w.prior.entry != nil
		if i := slices.IndexFunc(missing, shadows); i >= 0 && !isThere && w.origin == none && c.stuck[w.rule.Key()] == nil {
			c.stuck[w.rule.Key()] = &flow.Error{Code: HeldBack, Message: "held back until this rule is restored: " + missing[i].String()}
		}
		if c.stuck[w.rule.Key()] != nil {
			w.ended, missing = true, append(missing, w.rule)
		}
	}
}

func byFallingPriority(wants []*want) []*want {
	return slices.SortedStableFunc(slices.Values(wants), func(a, b *want) int { return int(b.rule.Priority) - int(a.rule.Priority) })
}

// giveBack involves every rule of a table that is to have the controller's priorities again.
func (c *convergence) giveBack(t *numbered, wants []*want) []*want {
	for _, rule := range c.rulesOf(t.id) {
		if c.involved[rule] == nil {
			wants = append(wants, c.pullIn(rule))
		}
	}
	c.ops = slices.DeleteFunc(c.ops, func(op placeholderOp) bool { return op.table == t })
	return wants
}

// numberTable numbers the wants of one table. It may decline the table instead.
func (c *convergence) numberTable(t *numbered, all []*want) []*want {
	var wants []*want
	for _, w := range all {
		if w.rule.Table == t.id && !w.ended {
			wants = append(wants, w)
		}
	}
	pairs := c.candidates(t, wants)
	staysPut := func(p pairing) bool { return p.holding == p.prior && p.record.entry != nil }
	t.stale = t.stale || slices.ContainsFunc(pairs, func(p pairing) bool { return !staysPut(p) })
	if t.stale && !c.adoptAfresh(t, pairs) {
		c.declined[t.id] = outOfOrder
	}
	if !c.numbers(t.id) {
		c.result.Declines++
		return all
	}
	if !slices.ContainsFunc(wants, func(w *want) bool { return w.entry != nil }) {
		c.adoptInPlace(t, pairs)
	}
	return c.numberNew(t, wants, all)
}

// adoptAfresh makes a table's numbering anew, from the rules that are not involved and the pairs that are in order.
func (c *convergence) adoptAfresh(t *numbered, pairs []pairing) bool {
	c.newNumbering(t)
	others := slices.DeleteFunc(c.rulesOf(t.id), func(r *flow.Rule) bool { return c.involved[r] != nil })
	if !c.adoptRecords(t, others) {
		return false
	}
	for _, h := range c.holdings {
		if h.record.Rule != nil && h.record.Rule.Table == t.id {
			h.record.entry = nil
		}
	}
	for _, p := range pairs {
		if p.want.entry == nil && p.owner == nil {
			p.keep(t.Adopt(p.rule, p.holding.entry.Priority))
		}
	}
	return true
}

// adoptInPlace leaves the paired rules in the numbering, and takes the other involved ones out.
func (c *convergence) adoptInPlace(t *numbered, pairs []pairing) {
	for _, p := range pairs {
		p.keep(p.record.entry)
	}
	for _, h := range c.holdings {
		if h.record.entry != nil && h.record.Rule.Table == t.id && h.owner == nil {
			t.due = append(t.due, t.Remove(h.record.entry)...)
			h.record.entry = nil
		}
	}
	for _, op := range t.due {
		c.ops = append(c.ops, placeholderOp{t, op})
	}
	t.due = nil
}

// numberNew numbers the wants that keep no entry. Other rules may have to move for them.
func (c *convergence) numberNew(t *numbered, wants, all []*want) []*want {
	owners := map[*numbering.Entry]bool{}
	var coming []*want
	var rules []*flow.Rule
	for _, w := range wants {
		if w.entry == nil {
			coming = append(coming, w)
		}
	}
	coming = byFallingPriority(coming)
	for _, w := range coming {
		rules = append(rules, w.rule)
	}
	var entries []*numbering.Entry
	var ops []numbering.Op
	loaded := false
	if len(rules) > 0 {
		entries, ops, loaded = t.Load(rules)
	}
	if !loaded && len(rules) > 0 {
		t.Expect(rules)
		for _, r := range rules {
			entry, some := t.Add(r)
			if entry == nil {
				c.declined[t.id] = noNumber
				c.result.Declines++
				return all
			}
			entries, ops = append(entries, entry), append(ops, some...)
		}
	}
	for i, w := range coming {
		w.entry, w.turn = entries[i], i+1
	}
	for _, op := range ops {
		if op.Entry.Rule == nil {
			c.ops = append(c.ops, placeholderOp{t, op})
		} else if len(c.ops) > 0 {
			c.opsBefore[op.Entry] = len(c.ops)
		}
		if op.Kind != numbering.Move || owners[op.Entry] {
			continue
		}
		owners[op.Entry] = true
		if rule := c.table.Get(op.Entry.Rule.Key()); rule != nil && c.involved[rule] == nil {
			w := c.pullIn(rule)
			w.entry, wants, all = op.Entry, append(wants, w), append(all, w)
		}
	}
	for _, w := range wants {
		w.priority = w.entry.Priority()
		if !c.takes(w.rule.Priority) { // the switch is to refuse it
			w.priority = w.rule.Priority
		}
	}
	return all
}

// A pairing is an entry that a want might keep.
type pairing struct {
	*want
	*holding
}

func (p pairing) keep(entry *numbering.Entry) {
	if entry != nil {
		p.want.entry, p.owner = entry, p.want
	}
}

// candidates returns the pairings of one table, the likeliest first.
func (c *convergence) candidates(t *numbered, wants []*want) []pairing {
	var pairs []pairing
	var rest []*want
	for _, w := range wants {
		h := w.prior
		if h != nil && h.entry != nil && !h.spent && !w.anew && c.options.Dialect.Resembles(h.entry, w.rule) {
			pairs, h.owner = append(pairs, pairing{w, h}), w
		} else {
			rest = append(rest, w)
		}
	}
	pairs = append(pairs, c.shifts(t, rest)...)
	for _, p := range pairs {
		p.owner = nil
	}
	// A rule whose actions change is overwritten where it is, if no other rule has a use for the entry.
	for _, w := range rest {
		if h := w.prior; h != nil && h.entry != nil && !h.spent && !w.anew {
			pairs = append(pairs, pairing{w, h})
		}
	}
	return pairs
}

// shifts pairs rules with entries that differ from them only in priority. A controller that puts one line into a list
// gives the later lines new priorities, but to the switch nothing need change as long as their order is the same.
func (c *convergence) shifts(t *numbered, wants []*want) (pairs []pairing) {
	if len(wants) == 0 {
		return nil
	}
	spare := map[flow.Match][]*holding{}
	for _, h := range c.holdings {
		if h.entry != nil && h.entry.Table == t.id && h.owner == nil && !h.spent {
			match := c.options.Dialect.Reported(h.entry.Match)
			spare[match] = append(spare[match], h)
		}
	}
	for _, twins := range spare {
		slices.SortFunc(twins, func(a, b *holding) int { return int(b.entry.Priority) - int(a.entry.Priority) })
	}
	for _, w := range byFallingPriority(wants) {
		match := c.options.Dialect.Reported(w.rule.Match)
		i := slices.IndexFunc(spare[match], func(h *holding) bool {
			return h.entry.Match == w.rule.Match && c.options.Dialect.Resembles(h.entry, w.rule) && (!w.anew || h.readded)
		})
		if i >= 0 {
			pairs = append(pairs, pairing{w, spare[match][i]})
			spare[match] = slices.Delete(spare[match], i, i+1)
		}
	}
	return likeliestFirst(pairs)
}

// likeliestFirst orders shifts, which come by falling priority, so that one that jumps far does not put all others out
// of order. First go those of the commonest distance, and among equals those in the longest run that is in order.
func likeliestFirst(pairs []pairing) []pairing {
	type ranked struct {
		pairing
		alike int
		inRun int
	}
	distance := func(p pairing) (int, bool) {
		if p.record.Rule == nil {
			return 0, false
		}
		return int(p.rule.Priority) - int(p.record.Rule.Priority), true
	}
	alike := map[int]int{}
	all := make([]ranked, len(pairs))
	var tails []int // the end of the best run of each length
	before := make([]int, len(pairs))
	for i, p := range pairs {
		if d, known := distance(p); known {
			alike[d]++
		}
		length := sort.Search(len(tails), func(n int) bool { return pairs[tails[n]].holding.entry.Priority < p.holding.entry.Priority })
		before[i] = none
		if length > 0 {
			before[i] = tails[length-1]
		}
		if length == len(tails) {
			tails = append(tails, i)
		}
		tails[length], all[i].pairing = i, p
	}
	for i := range all {
		if d, known := distance(pairs[i]); known {
			all[i].alike = alike[d]
		}
	}
	if len(tails) > 0 {
		for i := tails[len(tails)-1]; i != none; i = before[i] {
			all[i].inRun = 1
		}
	}
	slices.SortStableFunc(all, func(a, b ranked) int { return cmp.Or(b.alike-a.alike, b.inRun-a.inRun) })
	for i := range all {
		pairs[i] = all[i].pairing
	}
	return pairs
}

// readBystanders asks the switch for the entries that move and have not been read. One that has ended stays gone.
func (c *convergence) readBystanders(ctx context.Context, wants []*want) error {
	var moving []*want
	var rules []*flow.Rule
	for _, w := range wants {
		if h := w.prior; h != nil && !h.read && h.entry != nil && !w.ended && w.priority != h.entry.Priority {
			moving, rules = append(moving, w), append(rules, w.rule)
		}
	}
	seen, err := c.lookUp(ctx, rules)
	if err != nil {
		return err
	}
	for _, w := range moving {
		h := w.prior
		if e := seen.at(h.entry.Key()); e != nil {
			h.see(e, c.options.Dialect)
			continue
		}
		delete(c.byKey, h.entry.Key())
		h.entry, h.ended = nil, true
		c.result.Unrecorded = c.result.Unrecorded || !effects.Transient(w.rule)
	}
	for _, w := range wants {
		// The copy of an overdue rule would live for another second, and so might the next.
		if h := w.prior; h != nil && h.entry != nil && !w.written && w.priority != h.entry.Priority && h.record.isOverdue(c.now) {
			h.ended = true
		}
		if w.prior != nil && w.prior.ended && !w.added {
			w.ended = true
			if w.entry != nil {
				c.tables[w.rule.Table].stale = true
			}
		}
	}
	return nil
}
