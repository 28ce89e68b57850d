// Package verify checks a TCAM from the outside, by the operations that it is sent.
//
// After every operation: no rule was written over another valid one, no live rule is
// missing, and of two overlapping rules a copy of the higher lies above every copy of
// the lower (lemma 1 of Wang et al., "CoPTUA"). In hitless mode, every packet also meets
// either the rule that it met before the batch or the one that it will meet after.
// After every batch, the slots hold exactly the wanted table.
//
// The checks reason about sets of packets; nothing is sampled.
package verify

import (
	"fmt"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
)

// A Violation is a broken promise.
type Violation struct {
	Kind   Kind
	Batch  int // counted from 1; 0 is the preloaded layout
	Op     int // counted from 1 over the whole run, loads included
	Detail string
}

// A Kind says which promise was broken.
type Kind string

// The kinds of violation.
const (
	BadSlot    Kind = "bad slot"
	Overwrite  Kind = "valid entry overwritten"
	Stray      Kind = "stray rule"
	Missing    Kind = "live rule missing"
	Order      Kind = "rules out of order"
	Hit        Kind = "not hitless"
	WrongTable Kind = "wrong table"
)

func (v *Violation) Error() string {
	return fmt.Sprintf("batch %d, operation %d: %s: %s", v.Batch, v.Op, v.Kind, v.Detail)
}

// Stats says how much has been checked.
type Stats struct {
	Ops, Batches int
	// Excused counts batches that were not hitless, and whose order was forced.
	Excused int
	// Undecided counts the times that the hitless check gave up on a set of packets
	// that other rules cut into too many pieces.
	Undecided int
}

// A Verifier follows one TCAM. Give it the Load operations, and then for each batch call
// Begin, Op for each operation, and Commit. It stops checking at the first violation,
// which every later Commit or Compare returns.
type Verifier struct {
	capacity int
	hitless  bool
	tables   [256]*slots
	byKey    map[flow.Key]*flow.Rule // the rules that have a valid entry
	entries  int                     // valid slots

	batch     batch
	stats     Stats
	violation *Violation
}

// New returns a Verifier for tables of the given number of slots.
func New(capacity int, hitless bool) *Verifier {
	return &Verifier{capacity: capacity, hitless: hitless, byKey: map[flow.Key]*flow.Rule{}}
}

// Stats returns the counts so far.
func (v *Verifier) Stats() Stats { return v.stats }

func (v *Verifier) violated(kind Kind, format string, args ...any) *Violation {
	return &Violation{kind, v.stats.Batches, v.stats.Ops, fmt.Sprintf(format, args...)}
}

func (v *Verifier) table(id uint8) *slots {
	if v.tables[id] == nil {
		v.tables[id] = newSlots(v.capacity)
	}
	return v.tables[id]
}

// Begin announces the steps that the TCAM is about to be given.
func (v *Verifier) Begin(steps []backends.Step) {
	v.stats.Batches++
	v.batch = newBatch(steps, func(r *flow.Rule) bool { return v.table(r.Table).holds(r) })
}

// Op checks one operation.
func (v *Verifier) Op(op tcam.Op) {
	if v.violation == nil {
		v.stats.Ops++
		v.violation = v.check(op)
	}
}

func (v *Verifier) check(op tcam.Op) *Violation {
	if op.Slot < 0 || op.Slot >= v.capacity {
		return v.violated(BadSlot, "table %d has no slot %d", op.Table, op.Slot)
	}
	t := v.table(op.Table)
	old := t.rules[op.Slot]
	var gone, come *flow.Rule
	if op.Kind != tcam.Clear {
		switch r := op.Rule; {
		case r == old:
			return nil
		case old != nil && !v.batch.replaces(old, r):
			return v.violated(Overwrite, "slot %d holds [%v] and is given [%v]", op.Slot, old, r)
		case r.Table != op.Table || (op.Kind == tcam.Write && !t.holds(r) && !v.batch.adds(r)):
			return v.violated(Stray, "no step adds [%v] to table %d", r, op.Table)
		case !t.holds(r):
			come = r
		}
	}
	var bad *inversion
	if old != nil {
		v.entries--
		bad = t.clear(op.Slot)
		if !t.holds(old) {
			gone = old
		}
	}
	if op.Kind != tcam.Clear && bad == nil {
		v.entries++
		bad = t.write(op.Slot, op.Rule)
	}
	if bad != nil {
		return v.violated(Order, "[%v] in slot %d hides [%v] in slot %d", t.rules[bad.lower], bad.lower, t.rules[bad.higher], bad.higher)
	}
	return v.changed(t, gone, come)
}

// changed checks an operation that took away the last copy of one rule, or wrote the
// first copy of another, or both. Either may be nil.
func (v *Verifier) changed(t *slots, gone, come *flow.Rule) *Violation {
	if gone != nil {
		if !v.batch.deletes(gone) {
			return v.violated(Missing, "the last copy of [%v] is gone, and no step deletes it", gone)
		}
		if v.byKey[gone.Key()] == gone {
			delete(v.byKey, gone.Key())
		}
	}
	if come != nil {
		v.byKey[come.Key()] = come
	}
	if v.hitless && v.batch.hit == nil && (gone != nil || come != nil) {
		v.batch.hit = v.checkHitless(t, gone, come)
	}
	return nil
}

// Commit ends a batch. wanted is the table as the controller's mods leave it, and
// changes is how the batch changed it. forced says that a full table left no hitless
// order, which excuses the batch from that check alone.
func (v *Verifier) Commit(wanted *flow.Table, changes []flow.Change, forced bool) error {
	if hit := v.batch.hit; hit != nil && forced {
		v.stats.Excused++
	} else if hit != nil {
		v.violation = hit // it came before any other
	}
	for _, c := range changes {
		v.compareRule(wanted, c.Rule())
	}
	for _, r := range v.batch.rules {
		v.compareRule(wanted, r)
	}
	v.batch = batch{}
	return v.compareCount(wanted)
}

// Compare checks every rule of wanted, where Commit looks only at those that the batch
// touched. Call it after the preload and at the end.
func (v *Verifier) Compare(wanted *flow.Table) error {
	for r := range wanted.All() {
		v.compareRule(wanted, r)
	}
	return v.compareCount(wanted)
}

// compareRule compares the two tables at r's key.
func (v *Verifier) compareRule(wanted *flow.Table, r *flow.Rule) {
	switch want, got := wanted.Get(r.Key()), v.byKey[r.Key()]; {
	case v.violation != nil || want == got:
	case got == nil:
		v.violation = v.violated(WrongTable, "no slot holds [%v]", want)
	case want == nil:
		v.violation = v.violated(WrongTable, "a slot still holds [%v]", got)
	case !want.Equal(got):
		v.violation = v.violated(WrongTable, "a slot holds [%v] in place of [%v]", got, want)
	}
}

func (v *Verifier) compareCount(wanted *flow.Table) error {
	if v.violation == nil && v.entries != wanted.Len() {
		v.violation = v.violated(WrongTable, "%d slots are valid for %d rules", v.entries, wanted.Len())
	}
	if v.violation == nil {
		return nil
	}
	return v.violation
}
