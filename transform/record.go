package transform

import (
	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
)

// record is what the mods of one plan have done so far.
type record struct {
	edits   []edit
	linked  map[flow.Key]int // into edits, for the rules of linked mods only
	effects []flow.Change    // of the current mod
	// deferred counts the deletes that may take effect after later adds: those
	// that wait for a later round, or any that a switch is free to reorder.
	deferred int
	// crowded says that the order of a verbatim plan may decide which adds fit.
	crowded bool
}

// An edit is the net effect of a plan's mods on one rule.
type edit struct {
	flow.Change
	rule  *flow.Rule // any rule with the key; Old and New may both be nil
	last  int        // the latest mod
	count int        // of mods
	// known says that Old is what the switch holds. Otherwise another writer
	// or a timeout may have changed the rule unseen.
	known bool
	// determined says that New is right even if Old is not.
	determined bool
	added      bool // one of the mods was an add
	reset      bool // one of the mods resets the counters
	pinned     bool // the latest mod must reach the switch
}

// run applies mod i to the table and records it. If the mod must wait for the
// next plan, it does nothing and returns false.
func (p *Planner) run(i int) bool {
	m := p.batch.Mods[i]
	if i > 0 && p.untouchable(m) != p.plan.Verbatim {
		return false
	}
	var err error
	p.effects, err = p.table.Effect(p.effects[:0], m)
	switch {
	case p.plan.Verbatim:
		p.moves = append(p.moves, newMove(m, i, p.soleEffect()))
		if m.Command.Deletes() {
			p.deferred += len(p.effects)
		} else if len(p.effects) == 1 {
			p.crowded = p.crowded || p.mayOverflow(p.effects[0])
		}
	case err != nil && i > 0 && p.traits.Passive && !p.traits.AcceptsAll:
		return false // the cause may be an earlier add that the backend will reject
	case err != nil:
		refusal, _ := err.(*flow.Error) //nolint:errorlint // Effect gives no other
		p.plan.Rejected = append(p.plan.Rejected, backends.Rejection{Step: i, Err: refusal})
		return true
	case len(p.effects) == 0 && p.mayMatter(m):
		p.effects = append(p.effects, p.noEffect(m))
	}
	if i > 0 && !p.plan.Verbatim && !p.fits(i) {
		return false
	}
	for _, c := range p.effects {
		p.note(i, c)
	}
	return true
}

func (p *Planner) soleEffect() flow.Change {
	if len(p.effects) != 1 {
		return flow.Change{}
	}
	return p.effects[0]
}

// mayMatter reports whether to send a mod that changes nothing in our table.
func (p *Planner) mayMatter(m *flow.Mod) bool {
	return !p.traits.Passive && !m.Wildcard() && (!p.traits.Exclusive || !p.Method.folds() || !p.vouches(m))
}

func (p *Planner) noEffect(m *flow.Mod) flow.Change {
	r := p.table.Get(m.Key())
	return flow.Change{Old: r, New: r}
}

// subject returns a rule with the key that one effect of a mod is about.
func subject(m *flow.Mod, c flow.Change) *flow.Rule {
	if r := c.Rule(); r != nil {
		return r
	}
	return &m.Rule
}

// find returns the edit of a rule that mod i touches, or nil if there is none yet.
func (p *Planner) find(i int, r *flow.Rule) *edit {
	if p.batch.Linked[i] {
		if at, ok := p.linked[r.Key()]; ok {
			return &p.edits[at]
		}
	}
	return nil
}

// fits reports whether mod i can join the plan.
func (p *Planner) fits(i int) bool {
	m := p.batch.Mods[i]
	for _, c := range p.effects {
		if !p.effectFits(p.find(i, subject(m, c)), m, c) {
			return false
		}
	}
	return true
}

// effectFits reports whether one effect of a mod can join the plan. e is what
// the plan has done to the same rule so far, or nil.
func (p *Planner) effectFits(e *edit, m *flow.Mod, c flow.Change) bool {
	if p.Method.folds() {
		return e == nil || p.foldsInto(e, m, c)
	}
	// A second step would name as Old a rule that the backend may have rejected.
	if e != nil && p.traits.Passive && !p.traits.AcceptsAll {
		return false
	}
	return p.deferred == 0 || !p.mayOverflow(c)
}

// mayOverflow reports whether a change could find its table full, if it came
// before the deferred deletes.
func (p *Planner) mayOverflow(c flow.Change) bool {
	if c.Old != nil || c.New == nil {
		return false
	}
	n := p.limit(c.New.Table)
	return n > 0 && p.table.Occupancy(c.New.Table)+p.deferred >= n
}

// note commits one effect of mod i.
func (p *Planner) note(i int, c flow.Change) {
	m := p.batch.Mods[i]
	r := subject(m, c)
	e := p.find(i, r)
	if e == nil {
		if p.batch.Linked[i] {
			p.linked[r.Key()] = len(p.edits)
		}
		mayHaveExpired := !p.traits.Passive && c.Old != nil && effects.Transient(c.Old)
		known := p.traits.Exclusive && !mayHaveExpired
		p.edits = append(p.edits, edit{Change: c, rule: r, known: known, determined: known})
		e = &p.edits[len(p.edits)-1]
	}
	if !p.Method.folds() && !p.plan.Verbatim {
		mv := newMove(Narrow(m, r), i, c)
		mv.round = e.count
		p.moves = append(p.moves, mv)
		if mv.round > 0 && c.New == nil && p.Method != Arrival {
			p.deferred++
		}
	}
	e.absorb(m, c)
	e.pinned = e.pinned || (!p.traits.Passive && showsOnSwitch(m, c))
	e.last = i
	if c.Old != c.New {
		p.table.Commit(c)
	}
}

// newMove sends mod i as it is.
func newMove(m *flow.Mod, i int, c flow.Change) move {
	kind := modifies
	if m.Command.Deletes() {
		kind = deletes
	} else if c.Old == nil && c.New != nil {
		kind = adds
	}
	return move{Step: backends.Step{Mod: m, Old: c.Old, New: c.New}, rule: subject(m, c), origin: i, index: i, kind: kind}
}
