package colue

import (
	"cmp"
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// A Stage is mods by switch. They may take effect in any order.
type Stage map[string][]flow.Mod

// A Plan takes the switches from one pipeline to another. Each stage must be
// confirmed by all its switches before the next is sent. Then every packet gets
// the verdict of the old policy or of the new one.
type Plan struct {
	Stages []Stage
	// Early counts the deletes that had to go before the adds, because a switch
	// has no room for both. Until the adds are in, packets may miss those rules.
	Early int
}

// Mods returns the number of mods in the plan.
func (p Plan) Mods() (n int) {
	for _, stage := range p.Stages {
		for _, mods := range stage {
			n += len(mods)
		}
	}
	return n
}

// The phases of a plan, in order.
const (
	makeWay     = iota // early deletes
	prepare            // entries that no packet reaches yet
	addRules           // in waves, the higher of two that overlap first
	openPaths          // the ingress entries of new paths
	closePaths         // and of old ones
	deleteRules        // in waves, the lower of two that overlap first
	tidy               // entries that no packet reaches any more
)

// A position is a stage's place in a plan.
type position struct{ phase, wave int }

// Plan returns the way to the placement's pipeline from before, which is what
// the switches hold. Switches that have left the topology get nothing.
func (p *Placement) Plan(before Tables) Plan {
	after := p.Tables()
	is := after.policy()
	var addWave, deleteWave map[flow.Key]int
	if before.Live() {
		addWave, deleteWave = waves(before.policy(), is)
	}
	var plan Plan
	stages := map[position]Stage{}
	send := func(at position, name string, mod flow.Mod) {
		if stages[at] == nil {
			stages[at] = Stage{}
		}
		stages[at][name] = append(stages[at][name], mod)
	}
	for _, n := range p.nodes {
		old := cmp.Or(before[n.Name], new(flow.Table))
		for _, r := range after[n.Name].Sorted() {
			if had := old.Get(r.Key()); !same(had, r) {
				send(position{phaseOf(r, prepare, addRules, openPaths), addWave[r.Key()]}, n.Name, flow.Mod{Rule: *r})
			}
		}
		gone := slices.DeleteFunc(old.Sorted(), func(r *flow.Rule) bool { return after[n.Name].Get(r.Key()) != nil })
		early := earlyDeletes(gone, is, n.Capacity-n.load())
		plan.Early += len(early)
		for _, r := range gone {
			at := position{phaseOf(r, tidy, deleteRules, closePaths), deleteWave[r.Key()]}
			if early[r] {
				at = position{phase: makeWay}
			}
			send(at, n.Name, deletion(r))
		}
	}
	for _, at := range slices.SortedFunc(maps.Keys(stages), func(a, b position) int {
		return cmp.Or(a.phase-b.phase, a.wave-b.wave)
	}) {
		plan.Stages = append(plan.Stages, stages[at])
	}
	return plan
}

// phaseOf picks among three phases by what kind of entry r is.
func phaseOf(r *flow.Rule, other, rule, ingress int) int {
	switch {
	case r.Table == policyTable:
		return rule
	case opensPath(r):
		return ingress
	}
	return other
}

// same reports whether an entry that a switch reports, if any, is the one wanted.
func same(had, want *flow.Rule) bool {
	if had == nil || had.Equal(want) {
		return had != nil
	}
	respelled := *had
	respelled.Actions = want.Actions
	return respelled.Equal(want) && ofp.Canonical(ofp.V13, had) == ofp.Canonical(ofp.V13, want)
}

// Live reports whether some ingress lets packets into a pipeline.
func (t Tables) Live() bool {
	for _, table := range t {
		for r := range table.All() {
			if opensPath(r) {
				return true
			}
		}
	}
	return false
}

func opensPath(r *flow.Rule) bool { return r.Table == routeTable && r.Priority > transitPriority }

// policy returns the policy entries that any switch has.
func (t Tables) policy() map[flow.Key]*flow.Rule {
	rules := map[flow.Key]*flow.Rule{}
	for _, table := range t {
		for r := range table.All() {
			if r.Table == policyTable {
				rules[r.Key()] = r
			}
		}
	}
	return rules
}

// waves orders the changes to the policy across switches. A new or changed rule
// waits for those above it that it overlaps. A deleted one waits for those
// below it, and for the spare copies of rules that stay, which go in wave 0.
func waves(was, is map[flow.Key]*flow.Rule) (add, remove map[flow.Key]int) {
	added, deleted := new(store), new(store)
	for key, r := range is {
		if !same(was[key], r) {
			added.put(r)
		}
	}
	for key, r := range was {
		if is[key] == nil {
			deleted.put(r)
		}
	}
	byKey := func(s *store, wave func(span) int) map[flow.Key]int {
		s.measure()
		waves := make(map[flow.Key]int, s.load())
		for r, slot := range s.slots {
			waves[r.Key()] = wave(s.spans[slot])
		}
		return waves
	}
	return byKey(added, func(s span) int { return int(s.above) }), byKey(deleted, func(s span) int { return 1 + int(s.below) })
}

// earlyDeletes returns the policy entries among gone that must leave a switch
// before the adds arrive, when only room of them can stay. It prefers rules
// that leave the policy to rules that only move, and the low to the high.
func earlyDeletes(gone []*flow.Rule, policy map[flow.Key]*flow.Rule, room int) map[*flow.Rule]bool {
	var leaving, moving []*flow.Rule
	for _, r := range slices.Backward(gone) {
		if policy[r.Key()] != nil {
			moving = append(moving, r)
		} else if r.Table == policyTable {
			leaving = append(leaving, r)
		}
	}
	early, rules := map[*flow.Rule]bool{}, append(leaving, moving...)
	for _, r := range rules[:max(0, len(rules)-room)] {
		early[r] = true
	}
	return early
}
