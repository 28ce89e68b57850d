package tcam

import (
	"context"
	"iter"
	"maps"
	"slices"

	"tailor/backends"
	"tailor/flow"
)

// A placement chooses the slots of one table. It keeps every rule above the
// rules of lower priority that it overlaps, and fills the table to its last slot.
type placement interface {
	// load lays out an empty table. The rules come highest priority first.
	load(rules []*flow.Rule)
	// add finds or makes room for r, and writes it. Some slot is free.
	add(r *flow.Rule)
	// remove deletes the rule in slot.
	remove(slot int)
	// restore takes over a legal layout, sorted by slot, in an empty table.
	restore(entries []entry) error
	// entries yields the rules in order, each with its slot of the hardware.
	entries() iter.Seq2[int, *flow.Rule]
}

// A batcher is a placement that plans several steps together.
type batcher interface {
	// apply carries out consecutive steps on one table. They are known to fit.
	apply(steps []backends.Step)
}

// A finder is a placement that finds a rule's slot without the table's map.
type finder interface {
	find(r *flow.Rule) (slot int)
}

// placements makes each placement, by its name, for one empty table.
var placements = map[string]func(*table) placement{
	"plain":  newPlain,
	"rt-s":   newRuleTailor,
	"fastup": newFastUp,
	"tailor": newTailor,

	"sorted": newSorted,
	"dp":     newDP,
	"coptua": newCoPTUA,

	"fastrule":                   newFastRule(packed, false),
	"fastrule-balance":           newFastRule(packed, true),
	"fastrule-interleaved":       newFastRule(interleaved, false),
	"fastrule-separated":         newFastRule(separated, false),
	"fastrule-separated-balance": newFastRule(separated, true),
}

// Placements returns the names that Config.Placement accepts, sorted.
func Placements() []string { return slices.Sorted(maps.Keys(placements)) }

// run carries out consecutive steps on the table. A baseline can take minutes
// over them, so it stops as soon as ctx ends.
func (t *table) run(ctx context.Context, steps []backends.Step) error {
	step := t.step
	switch p := t.placer.(type) {
	case batcher:
		p.apply(steps)
		return nil
	case *coptua:
		return p.update(ctx, steps)
	case *plain:
		step = p.step
	}
	for _, s := range steps {
		if err := ctx.Err(); err != nil {
			return err
		}
		step(s)
	}
	return nil
}

// step carries out one step. A rewrite is a delete and then an add, since the
// new match may not be legal in the old slot.
func (t *table) step(s backends.Step) {
	if modifies(s) {
		t.modify(t.slotOfOld(s), s.New, t.meter.profile.Cost.Modify)
		return
	}
	if s.Old != nil {
		t.placer.remove(t.slotOfOld(s))
	}
	if s.New != nil {
		t.placer.add(s.New)
	}
}

// slotOfOld returns the slot of the rule that a step changes or deletes.
func (t *table) slotOfOld(s backends.Step) int {
	if f, ok := t.placer.(finder); ok {
		return f.find(s.Old)
	}
	return t.slotOf(s.Old)
}

// modifies reports whether s leaves the rule's match and priority as they are.
func modifies(s backends.Step) bool {
	return s.Old != nil && s.New != nil && s.Old.Priority == s.New.Priority && s.Old.Match == s.New.Match
}
