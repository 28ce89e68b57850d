package tcam

import (
	"slices"
	"sort"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

// plain stands for a stock switch. The rules are sorted by priority and packed
// at one end of the table; an add shifts every entry between its place and the
// free end, and a delete shifts them back.
//
// Its time is the profile's model of the whole instruction, shared out over the
// operations. It keeps its rules in a list of its own and leaves the table's
// slots alone, so that a shift of thousands of entries is one copy.
type plain struct {
	*table
	list []*flow.Rule // from the packed end to the free end
}

func newPlain(t *table) placement { return &plain{table: t} }

// packsAtBottom reports whether the stock switch keeps its free slots on top,
// so that an add displaces the rules of higher priority.
func (t *table) packsAtBottom() bool { return t.meter.profile.Displacement.Kind == profiles.Higher }

// packedStart is the first slot of n rules packed as the stock switch packs them.
func (t *table) packedStart(n int) int {
	if t.packsAtBottom() {
		return t.size() - n
	}
	return 0
}

// slot converts an index of the list to a slot, and back.
func (p *plain) slot(i int) int {
	if p.packsAtBottom() {
		return p.size() - 1 - i
	}
	return i
}

func (p *plain) load(rules []*flow.Rule) {
	p.list, p.count = slices.Clone(rules), len(rules)
	if p.packsAtBottom() {
		slices.Reverse(p.list)
	}
	for i, r := range p.list {
		p.meter.record(Op{Kind: Load, Table: p.id, Slot: p.slot(i), Rule: r})
	}
}

// step is [table.step] on the list.
func (p *plain) step(s backends.Step) {
	if s.Old != nil && s.New != nil && s.Old.Priority == s.New.Priority {
		p.replace(s)
		return
	}
	if s.Old != nil {
		p.remove(p.slot(p.indexOf(s.Old)))
	}
	if s.New != nil {
		p.add(s.New)
	}
}

// add puts r on the free side of its equals, which therefore stay.
func (p *plain) add(r *flow.Rule) {
	first, end := p.equals(r)
	at, fields := p.position(first, end), r.Match.Distance(&flow.Match{})
	p.meter.countAdd(fields, false)
	total := p.meter.profile.AddTime(at, fields)
	moved := len(p.list) - end
	own := total
	if moved > 0 {
		own = p.meter.profile.AddTime(profiles.Position{Equal: len(p.list)}, fields)
	}
	p.slide(len(p.list), end, total-own)
	p.write(p.slot(end), r, own)
	p.list = slices.Insert(p.list, end, r)
	p.count++
}

// remove closes the gap. The equals that have to shift count as displaced.
func (p *plain) remove(slot int) {
	i := p.slot(slot)
	first, _ := p.equals(p.list[i])
	at := p.position(first, i+1)
	at.Equal--
	total := p.meter.profile.DeleteTime(at)
	own := total
	if i < len(p.list)-1 {
		own = p.meter.profile.DeleteTime(profiles.Position{Equal: len(p.list) - 1})
	}
	p.clear(slot, own)
	p.slide(i, len(p.list)-1, total-own)
	p.list = slices.Delete(p.list, i, i+1)
	p.count--
}

// replace writes a rule over one of the same priority: a modify, an
// overwriting add, or RT-M's rewrite.
func (p *plain) replace(s backends.Step) {
	at := p.position(p.equals(s.Old))
	at.Equal--
	profile := p.meter.profile
	cost := profile.ModifyTime(at)
	if modifies(s) && s.Mod != nil && s.Mod.Command == flow.Add {
		cost = profile.OverwriteTime(at)
	}
	i := p.indexOf(s.Old)
	p.write(p.slot(i), s.New, cost+profile.Cost.PerField*float64(s.Old.Match.Distance(&s.New.Match)))
	p.list[i] = s.New
}

// slide records the moves that carry a gap from one index of the list to
// another, and that together take cost.
func (p *plain) slide(from, to int, cost float64) {
	n, step := to-from, 1
	if n < 0 {
		n, step = -n, -1
	}
	if p.meter.onOp == nil {
		p.meter.countMoves(n, cost)
		return
	}
	for gap := from; gap != to; gap += step {
		p.copy(p.slot(gap+step), p.slot(gap), p.list[gap+step], cost/float64(n))
	}
}

// equals returns the part of the list that has r's priority.
func (p *plain) equals(r *flow.Rule) (first, end int) {
	sign := 1
	if p.packsAtBottom() {
		sign = -1
	}
	beyond := func(i int) int { return sign * (int(r.Priority) - int(p.list[i].Priority)) }
	return sort.Search(len(p.list), func(i int) bool { return beyond(i) >= 0 }),
		sort.Search(len(p.list), func(i int) bool { return beyond(i) > 0 })
}

func (p *plain) indexOf(r *flow.Rule) int {
	first, end := p.equals(r)
	i := slices.Index(p.list[first:end], r)
	if i < 0 {
		panic(missingRule{r})
	}
	return first + i
}

// position counts the rules before, in and after list[first:end].
func (p *plain) position(first, end int) profiles.Position {
	at := profiles.Position{Higher: first, Equal: end - first, Lower: len(p.list) - end}
	if p.packsAtBottom() {
		at.Higher, at.Lower = at.Lower, at.Higher
	}
	return at
}
