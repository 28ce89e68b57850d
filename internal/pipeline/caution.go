package pipeline

import (
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/profiles"
	"tailor/transform"
)

// Caution says what a flush may not assume of the switch.
type Caution struct {
	// Shared withdraws [Config.Exclusive]: the switch may hold other rules than the table says.
	Shared bool
	// KeepOrder sends the mods as they came.
	KeepOrder bool
}

// AppendRelied appends the rules whose presence an exclusive plan for m may rely
// on: it could skip an add of one, send a modify for that add, or an add for a modify.
func (p *Pipeline) AppendRelied(rules []*flow.Rule, m *flow.Mod) []*flow.Rule {
	mayAdd := m.Command == flow.Add || m.Upserts() || p.mayAddForModify(m.Table)
	if m.Command.Deletes() || !mayAdd {
		return rules
	}
	if !m.Wildcard() {
		if r := p.table.Get(m.Key()); r != nil && !effects.Transient(r) {
			rules = append(rules, r)
		}
		return rules
	}
	changes, _ := p.table.Effect(nil, m)
	for _, c := range changes {
		if c.Old != nil && !effects.Transient(c.Old) {
			rules = append(rules, c.Old)
		}
	}
	return rules
}

func (p *Pipeline) mayAddForModify(table uint8) bool {
	half := p.table.Occupancy(table) / 2
	at, profile := profiles.Position{Lower: half, Higher: half}, p.config.Profile
	return p.method != transform.Hitless || profile.OverwriteTime(at) < profile.ModifyTime(at)
}
