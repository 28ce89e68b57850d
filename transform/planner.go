// Package transform turns a batch of flow-mods into an ordered plan that leaves
// the same tables sooner.
//
// Planning has three stages. The mods run one by one on a [flow.Table], which
// settles their meaning and is recorded as edits (record.go). The edits become
// steps (fold.go, ruletailor.go). The steps are put in order (hitless.go) and
// told where a barrier must part them (wait.go). Nothing here does I/O.
package transform

import (
	"slices"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/profiles"
)

// A Method is a way to plan.
type Method uint8

const (
	// Hitless folds all mods on a rule into one, and orders them so that every
	// packet meets its old rule or its new one throughout.
	Hitless Method = iota
	// Fold folds as Hitless does, and orders as Sort does.
	Fold
	// Sort sends deletes, then modifies, then adds, each in the order of
	// priority that the profile prefers. It is Tango's method and RT-H's.
	Sort
	// Retype is RT-M: Sort, after joining a delete and an add into a rewrite or
	// splitting a modify, whichever the profile says is cheaper.
	Retype
	// Arrival keeps the controller's order.
	Arrival
)

func (m Method) folds() bool { return m == Hitless || m == Fold }

// A Planner plans the batches of one switch. The zero Planner is hitless and
// uses the default profile.
type Planner struct {
	Method  Method
	Profile *profiles.Profile
	// Vouch reports whether an OpenFlow switch is known to accept an add or
	// modify. Only such a mod is folded away, so that no error goes unseen. If
	// it is nil, every mod is taken to be acceptable.
	Vouch func(*flow.Mod) bool
	// Limits has the capacity of those tables of an OpenFlow switch that are
	// known to differ from its traits.
	Limits map[uint8]int

	table  *flow.Table
	batch  batcher.Batch
	traits backends.Traits
	plan   Plan
	record
	moves   []move
	orderer orderer
}

// A Plan is what to send for the first mods of a batch.
type Plan struct {
	// Mods is how many mods the plan covers, at least one. The rest depend on
	// its outcome, and need another plan.
	Mods  int
	Steps []backends.Step
	// Origins has, for each step, the index of the mod that it stands for, or
	// -1 if it stands for several or for a part of one.
	Origins []int
	// Verbatim says that the steps are just the mods, in their order.
	Verbatim bool
	// Rejected has the mods that the table refuses; Step is the mod's index.
	// An OpenFlow switch is left to refuse for itself.
	Rejected []backends.Rejection
	// Changes is the net effect on each rule that the plan touches.
	Changes []flow.Change
	// Forced counts the steps that keep the controller's order because a full
	// table left no hitless one.
	Forced int
}

// A move is a step on its way into a plan.
type move struct {
	backends.Step
	rule   *flow.Rule // any rule with the step's key
	origin int
	index  int // of the last mod that it stands for
	round  int // how many steps on the same rule precede it
	kind   kind
}

// Kinds are in the order in which RuleTailor sends them.
type kind uint8

const (
	deletes kind = iota
	modifies
	adds
)

// Plan plans as many of the batch's mods as one plan can cover, and makes their
// changes to the table. The plan is valid until the next call.
func (p *Planner) Plan(table *flow.Table, batch batcher.Batch, traits backends.Traits) *Plan {
	p.reset(table, batch, traits)
	plan := &p.plan
	plan.Verbatim = p.untouchable(batch.Mods[0])
	for plan.Mods < len(batch.Mods) && p.run(plan.Mods) {
		plan.Mods++
	}
	if !plan.Verbatim && p.Method != Arrival {
		p.rearrange()
	}
	if !p.traits.InOrder {
		p.markWaits()
	}
	for i := range p.moves {
		mv := &p.moves[i]
		if add, reset, needed := p.withoutVisibleReset(mv); needed {
			plan.Steps, plan.Origins = append(plan.Steps, add, reset), append(plan.Origins, mv.origin, -1)
		} else {
			plan.Steps, plan.Origins = append(plan.Steps, mv.Step), append(plan.Origins, mv.origin)
		}
	}
	for i := range p.edits {
		if c := p.edits[i].Change; c.Old != c.New {
			plan.Changes = append(plan.Changes, c)
		}
	}
	return plan
}

// rearrange turns the recorded edits into steps, and puts those in order.
func (p *Planner) rearrange() {
	if p.Method.folds() {
		p.fold()
	} else if p.Method == Retype {
		p.retype()
	}
	if len(p.moves) < 2 {
		return
	}
	if p.Method == Hitless {
		p.orderHitless()
	} else {
		p.sortByType()
	}
}

func (p *Planner) reset(table *flow.Table, batch batcher.Batch, traits backends.Traits) {
	if p.Profile == nil {
		p.Profile = profiles.Default()
	}
	p.table, p.batch, p.traits = table, batch, traits.Implied()
	old := &p.plan
	p.plan = Plan{Steps: empty(old.Steps), Origins: old.Origins[:0], Rejected: empty(old.Rejected), Changes: empty(old.Changes)}
	p.moves, p.edits, p.deferred, p.crowded = empty(p.moves), empty(p.edits), 0, false
	if len(p.linked) > 4*len(batch.Mods) || p.linked == nil {
		p.linked = map[flow.Key]int{} // clearing a large map again and again would be slow
	}
	clear(p.linked)
	// Any other backend is left to say for itself that it is full.
	table.Capacity = 0
	if p.traits.Passive {
		table.Capacity = traits.Capacity
	}
}

// empty keeps a slice's memory but not what it points to.
func empty[T any](s []T) []T { return slices.Delete(s, 0, len(s)) }

// limit returns the capacity of a table, or zero. One that the table has
// already exceeded was wrong.
func (p *Planner) limit(table uint8) int {
	n, ok := p.Limits[table]
	if !ok {
		n = p.traits.Capacity
	}
	if p.table.Occupancy(table) > n {
		return 0
	}
	return n
}

// vouches reports whether the switch is known to accept a mod.
func (p *Planner) vouches(m *flow.Mod) bool {
	return p.traits.AcceptsAll || p.Vouch == nil || m.Command.Deletes() || p.Vouch(m)
}

// untouchable reports whether an OpenFlow switch must get a mod as it is, and
// in its place: only the switch knows what it does.
func (p *Planner) untouchable(m *flow.Mod) bool {
	switch {
	case p.traits.Passive:
		return false
	case p.Method == Arrival || dependsOnOrder(m):
		return true
	case m.Wildcard():
		return !p.traits.Exclusive || !p.Method.folds() || !p.vouches(m) || m.Upserts() || p.sweeps(m)
	case m.Command == flow.Add || m.Upserts():
		return m.Table == flow.AllTables || p.overflows(m)
	}
	return false
}

// dependsOnOrder reports whether a mod's effect depends on all that came before
// it: it releases a buffered packet, or is refused if it overlaps another rule.
func dependsOnOrder(m *flow.Mod) bool {
	checksOverlap := m.Flags&flow.CheckOverlap != 0 && !m.Command.Deletes()
	return m.Buffer.Set || checksOverlap
}

// overflows reports whether a mod may add a rule to a table that is known to be full.
func (p *Planner) overflows(m *flow.Mod) bool {
	limit := p.limit(m.Table)
	if limit == 0 || p.table.Occupancy(m.Table) < limit {
		return false
	}
	old := p.table.Get(m.Key())
	return old == nil || effects.Transient(old)
}

// sweeps reports whether a wildcard mod is alone in its batch and changes
// something. Expanding it would then only make more messages.
func (p *Planner) sweeps(m *flow.Mod) bool {
	if len(p.batch.Mods) > 1 {
		return false
	}
	p.effects, _ = p.table.Effect(p.effects[:0], m)
	return len(p.effects) > 0
}
