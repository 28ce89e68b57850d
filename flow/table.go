package flow

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
)

// A Table is all the flow tables of one switch. The zero Table is empty and
// has no limit. Given the same calls, it visits its rules in the same order.
// It is not safe for concurrent use: even [Table.Effect] may build an index.
type Table struct {
	// Capacity is the most rules that each flow table takes; zero means no limit.
	Capacity int

	tables []flowTable // by number, up to the highest in use
}

// A Change is what happens to one rule: Old is nil if it is new, and New is nil
// if it goes. Otherwise both have the same key.
type Change struct{ Old, New *Rule }

// Rule returns the rule as the change leaves it, or as it was if it goes.
func (c Change) Rule() *Rule { return cmp.Or(c.New, c.Old) }

// Len returns the number of rules in all tables.
func (t *Table) Len() (n int) {
	for i := range t.tables {
		n += len(t.tables[i].entries)
	}
	return n
}

// Occupancy returns the number of rules in one table.
func (t *Table) Occupancy(table uint8) int { return len(t.entries(table)) }

func (t *Table) entries(table uint8) []entry {
	if int(table) >= len(t.tables) {
		return nil
	}
	return t.tables[table].entries
}

// Get returns the rule with the given key, or nil.
func (t *Table) Get(k Key) *Rule {
	if int(k.Table) >= len(t.tables) {
		return nil
	}
	return t.tables[k.Table].get(&k.Match, k.Priority)
}

// All yields every rule, table by table. The table must not change meanwhile.
func (t *Table) All() iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		for _, ft := range t.tables {
			for _, e := range ft.entries {
				if !yield(e.rule) {
					return
				}
			}
		}
	}
}

// Sorted returns the rules by table and then by falling priority, in an order
// that depends on nothing but the rules.
func (t *Table) Sorted() []*Rule {
	rules := slices.AppendSeq(make([]*Rule, 0, t.Len()), t.All())
	slices.SortFunc(rules, func(a, b *Rule) int {
		if a.Table != b.Table || a.Priority != b.Priority {
			return cmp.Or(cmp.Compare(a.Table, b.Table), cmp.Compare(b.Priority, a.Priority))
		}
		for i, x := range a.Match.head {
			if y := b.Match.head[i]; x != y {
				return cmp.Or(cmp.Compare(x.value, y.value), cmp.Compare(x.mask, y.mask))
			}
		}
		return cmp.Compare(a.Match.tail, b.Match.tail)
	})
	return rules
}

// Lookup returns a rule of the highest priority in one table among those that
// take every packet of the given match, or nil. It tries each rule.
func (t *Table) Lookup(table uint8, packet Match) (best *Rule) {
	for _, e := range t.entries(table) {
		if r := e.rule; (best == nil || r.Priority > best.Priority) && r.Match.Covers(&packet) {
			best = r
		}
	}
	return best
}

// Apply runs one mod. The table has no clock, so no rule times out. A rejected
// mod changes nothing, and its error is an [*Error].
func (t *Table) Apply(m *Mod) error {
	changes, err := t.Effect(nil, m)
	for _, c := range changes {
		t.Commit(c)
	}
	return err
}

// Commit makes a change, without regard to capacity. Only the key of c.Old matters.
func (t *Table) Commit(c Change) {
	r := c.Rule()
	for int(r.Table) >= len(t.tables) {
		t.tables = append(t.tables, flowTable{})
	}
	if c.New != nil {
		t.tables[r.Table].put(r)
	} else {
		t.tables[r.Table].remove(r)
	}
}

// Effect appends to changes what a mod would do, and leaves the table as it is.
// The error, if the mod would be rejected, is an [*Error].
func (t *Table) Effect(changes []Change, m *Mod) ([]Change, error) {
	if m.Command == Add {
		return t.add(changes, m.Rule)
	}
	if m.Table == AllTables && m.Version >= openFlow12 && !m.Command.Deletes() {
		return changes, &Error{Code: badTable, Message: "after OpenFlow 1.0 a modify needs a table from 0 to 254"}
	}
	before := len(changes)
	for old := range t.reached(m) {
		switch {
		case !m.passes(old):
		case m.Command.Deletes():
			changes = append(changes, Change{Old: old})
		default:
			changes = append(changes, Change{old, modified(*old, m)})
		}
	}
	if len(changes) > before || !m.Upserts() {
		return changes, nil
	}
	r := m.Rule
	if r.Table == AllTables {
		r.Table = 0
	}
	return t.add(changes, r)
}

// modified returns r as a modify leaves it: only OpenFlow 1.0 sets the cookie too.
func modified(r Rule, m *Mod) *Rule {
	r.Actions = m.Actions
	if m.Upserts() && m.Cookie != 1<<64-1 {
		r.Cookie = m.Cookie
	} else if m.NewCookie != nil {
		r.Cookie = *m.NewCookie
	}
	return &r
}

func (t *Table) add(changes []Change, r Rule) ([]Change, error) {
	old := t.Get(r.Key())
	switch {
	case r.Table == AllTables:
		return changes, &Error{Code: badTable, Message: "an add needs a table from 0 to 254"}
	case old != nil:
	case r.Flags&CheckOverlap != 0 && t.overlapping(&r) != nil:
		return changes, &Error{Code: overlap, Message: "check_overlap is set, and the rule overlaps " + t.overlapping(&r).String()}
	case t.Capacity > 0 && t.Occupancy(r.Table) >= t.Capacity:
		return changes, &Error{Code: TableFull, Message: fmt.Sprintf("table %d is full at %d rules", r.Table, t.Capacity)}
	}
	r.Flags &^= modOnlyFlags
	return append(changes, Change{old, &r}), nil
}

// overlapping returns a rule of r's priority that overlaps it, or nil.
func (t *Table) overlapping(r *Rule) *Rule {
	h := r.Match.head
	for _, e := range t.entries(r.Table) {
		if h[0].clash(e.head[0])|h[1].clash(e.head[1]) == 0 && e.rule.Priority == r.Priority && e.rule.Match.Overlaps(&r.Match) {
			return e.rule
		}
	}
	return nil
}

// reached yields the rules that a modify or delete selects, and perhaps some
// that its filters keep out.
func (t *Table) reached(m *Mod) iter.Seq[*Rule] {
	return func(yield func(*Rule) bool) {
		first, last := int(m.Table), int(m.Table)
		if m.Table == AllTables {
			first, last = 0, len(t.tables)-1
		}
		for n := first; n <= last && n < len(t.tables); n++ {
			if m.Command == ModifyStrict || m.Command == DeleteStrict {
				if r := t.Get(Key{m.Match, m.Priority, uint8(n)}); r != nil && !yield(r) {
					return
				}
				continue
			}
			for r := range t.tables[n].covered(m) {
				if !yield(r) {
					return
				}
			}
		}
	}
}
