// Package effects tells what a rule's actions do to the switch's own tables.
// Such rules change without a flow-mod, so no copy of them can be trusted.
package effects

import (
	"iter"
	"math"
	"math/bits"
	"strconv"
	"strings"

	"tailor/flow"
)

// Transient reports whether the switch may remove the rule by itself: it has a
// timeout, or an action that gives it one.
func Transient(r *flow.Rule) bool { return r.Expires() || SetsTimeouts(r) }

// SetsTimeouts reports whether a packet can change the rule's timeouts.
func SetsTimeouts(r *flow.Rule) bool { return has(r, "fin_timeout") }

// Learns reports whether the rule adds other rules, which may also end with it.
func Learns(r *flow.Rule) bool { return has(r, "learn") }

// Conjoins reports whether the rule is a clause of a conjunctive match, whose
// clauses are tied together by their priority.
func Conjoins(r *flow.Rule) bool { return has(r, "conjunction") }

// OnRemoval reports whether deleting the rule and adding it again differs from
// leaving it alone in more than its counters and age.
func OnRemoval(r *flow.Rule) bool {
	return Transient(r) || Learns(r) || r.Flags&flow.SendFlowRemoved != 0
}

// LearnedTables returns the tables to which the rule's learn actions write.
func LearnedTables(r *flow.Rule) (tables []uint8) {
	if !hasCall(r) {
		return nil
	}
	for name, arguments := range r.Actions.All() {
		if name == "learn" {
			tables = append(tables, learnedTable(arguments))
		}
	}
	return tables
}

func learnedTable(arguments string) uint8 {
	const byDefault = 1
	separates := func(c rune) bool { return c == ',' || c == ' ' }
	for argument := range strings.FieldsFuncSeq(strings.ToLower(arguments), separates) {
		number, named := strings.CutPrefix(argument, "table=")
		table, err := strconv.ParseUint(number, 0, 8)
		if named && err == nil {
			return uint8(table)
		}
	}
	return byDefault
}

func has(r *flow.Rule, action string) bool {
	if !hasCall(r) {
		return false
	}
	for name := range r.Actions.All() {
		if name == action {
			return true
		}
	}
	return false
}

// hasCall spares most rules a walk through their actions: all that matter here take arguments in brackets.
func hasCall(r *flow.Rule) bool { return strings.IndexByte(r.Actions.String(), '(') >= 0 }

// Tables is a set of table numbers.
type Tables [4]uint64

// Add puts a table in the set, or with [flow.AllTables] every table.
func (t *Tables) Add(table uint8) {
	t[table/64] |= 1 << (table % 64)
	if table == flow.AllTables {
		*t = Tables{math.MaxUint64, math.MaxUint64, math.MaxUint64, math.MaxUint64}
	}
}

// Join adds the tables of another set.
func (t *Tables) Join(other Tables) {
	for i := range t {
		t[i] |= other[i]
	}
}

// All yields the tables in the set.
func (t *Tables) All() iter.Seq[uint8] {
	return func(yield func(uint8) bool) {
		for i, word := range t {
			for ; word != 0; word &= word - 1 {
				table := uint8(64*i + bits.TrailingZeros64(word))
				if table != flow.AllTables && !yield(table) {
					return
				}
			}
		}
	}
}

// Has reports whether a mod for the given table, which may be [flow.AllTables], reaches the set.
func (t *Tables) Has(table uint8) bool {
	if table == flow.AllTables {
		return *t != Tables{}
	}
	return t[table/64]&(1<<(table%64)) != 0
}

// AddLearned adds the tables to which a rule's learn actions write.
func (t *Tables) AddLearned(r *flow.Rule) {
	for _, table := range LearnedTables(r) {
		t.Add(table)
	}
}
