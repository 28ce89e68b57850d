package reload

import (
	"tailor/flow"
	"tailor/internal/trace"
	"tailor/profiles"
)

// mostWildcards bounds the wildcards that are weighed one by one. Each is compared with every edit.
const mostWildcards = 64

// wholeWildcards plans the wildcard deletes that go as they came, and returns their events.
func (p *planner) wholeWildcards() map[int]bool {
	var wildcards []int
	for i := range p.events {
		if e := &p.events[i]; e.Kind == trace.Mod && e.Mod.Command == flow.Delete {
			wildcards = append(wildcards, i)
		}
	}
	whole := map[int]bool{}
	if len(wildcards) > mostWildcards {
		return whole
	}
	steps := &p.plan.Last
	if p.crowded() {
		steps = &p.plan.First
	}
	for _, i := range wildcards {
		swept, alone := p.sweep(i)
		if alone && swept > 0 && p.cheaperWhole(swept) {
			whole[i], *steps = true, append(*steps, Step{&p.events[i].Mod, i})
		}
	}
	return whole
}

// sweep counts the rules that a wildcard removes for good. It is alone if no packet that it
// concerns meets a rule that any other event changes or sends again, so that no order matters.
func (p *planner) sweep(wildcard int) (swept int, alone bool) {
	m := &p.events[wildcard].Mod
	for i := range p.edits {
		e := &p.edits[i]
		r := e.Rule()
		if e.history != nil {
			r = &e.history[0].Mod.Rule
		}
		switch {
		case r == nil:
		case e.New == nil && e.remover == wildcard && e.history == nil && !e.overwritten:
			swept++
		case (m.Table == flow.AllTables || m.Table == r.Table) && m.Match.Overlaps(&r.Match):
			return 0, false
		}
	}
	return swept, true
}

func (p *planner) cheaperWhole(swept int) bool {
	half := max(p.Table.Len()-swept/2, 0) / 2
	return p.Profile.Cost.WildcardDelete <= p.Profile.DeleteTime(profiles.Position{Lower: half, Higher: half})
}

// crowded reports whether the new rules may not fit before the old ones have gone.
func (p *planner) crowded() bool {
	var coming [256]int
	for i := range p.edits {
		if e := &p.edits[i]; e.Old == nil && e.New != nil {
			coming[e.New.Table]++
		}
	}
	for table, n := range coming {
		if n > 0 && p.Capacity > 0 && p.Table.Occupancy(uint8(table))+n > p.Capacity {
			return true
		}
	}
	return false
}
