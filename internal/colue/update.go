package colue

import (
	"cmp"
	"slices"

	"tailor/flow"
)

// A Change is what happens to one rule of the policy on one switch.
type Change struct {
	Switch string
	flow.Change
}

// record notes a change, if an Update is there to return it.
func (p *Placement) record(n *node, from, to *flow.Rule) {
	if p.journal != nil {
		p.journal = append(p.journal, Change{n.Name, flow.Change{Old: from, New: to}})
	}
}

// Update applies mods to the policy as one batch, and returns what that does to
// the switches, in order. A modified rule stays where it is, and a new one goes
// where equation 8 is lowest. Other rules move only if its path is full.
//
// The error is a [*ModError] if one mod is at fault, and a [*CapacityError] if
// the policy no longer fits.
func (p *Placement) Update(mods []flow.Mod) ([]Change, error) {
	p.journal = []Change{}
	defer func() { p.journal = nil }()
	added, err := p.edit(mods)
	if err != nil {
		return nil, err
	}
	for _, r := range added {
		for _, rt := range p.routesOf(r) {
			rt.rules++
		}
	}
	if err := p.coverBatch(added); err != nil {
		return nil, err
	}
	return p.journal, nil
}

// edit applies mods to the policy, and their deletes and modifies to the
// switches. It returns the new rules, highest priority first.
func (p *Placement) edit(mods []flow.Mod) (added []*flow.Rule, err error) {
	net, err := run(p.policy, mods)
	if err != nil {
		return nil, err
	}
	p.codes.sweep()
	for _, n := range p.nodes {
		n.freed = 0
	}
	for _, c := range net {
		if err := p.recode(c); err != nil {
			return nil, err
		}
		switch {
		case c.Old != nil && c.New != nil:
			p.modify(c.Old, c.New)
		case c.Old != nil:
			p.withdraw(c.Old)
		case c.New != nil:
			added = append(added, c.New)
		}
	}
	slices.SortStableFunc(added, func(a, b *flow.Rule) int { return cmp.Compare(b.Priority, a.Priority) })
	return added, nil
}

// Difference returns the mods that turn the policy into another.
func (p *Placement) Difference(wanted *flow.Table) []flow.Mod {
	var mods []flow.Mod
	for _, r := range p.rules() {
		if wanted.Get(r.Key()) == nil {
			mods = append(mods, deletion(r))
		}
	}
	for _, r := range wanted.Sorted() {
		if old := p.policy.Get(r.Key()); old == nil || !old.Equal(r) {
			mod := flow.Mod{Rule: *r}
			mod.Flags &^= flow.CheckOverlap // it has passed that check
			mods = append(mods, mod)
		}
	}
	return mods
}

func deletion(r *flow.Rule) flow.Mod {
	return flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}
}

// recode keeps count of the actions that the policy uses.
func (p *Placement) recode(c flow.Change) error {
	if c.Old != nil {
		p.codes.release(c.Old.Actions)
	}
	if c.New != nil {
		return p.codes.hold(c.New.Actions)
	}
	return nil
}

// modify puts a rule in the slots of the one that had its key.
func (p *Placement) modify(old, r *flow.Rule) {
	for _, n := range p.copies[old] {
		n.replace(old, r)
		p.record(n, old, r)
	}
	p.copies[r] = p.copies[old]
	delete(p.copies, old)
}

func (p *Placement) withdraw(r *flow.Rule) {
	for _, rt := range p.routesOf(r) {
		rt.rules--
	}
	for _, n := range p.copies[r] {
		n.freed++
	}
	p.evict(r)
}

// coverBatch places rules among those already placed. If one finds no room,
// the whole policy is placed afresh, as in the paper.
func (p *Placement) coverBatch(rules []*flow.Rule) error {
	if len(rules) == 0 {
		return nil
	}
	p.allocate()
	for _, n := range p.nodes {
		n.added = 0
		if n.stale() {
			n.measure()
		}
	}
	if len(rules) > 1 { // γ is 0 for a single rule
		p.shareBatch(rules)
	}
	fits := !slices.ContainsFunc(rules, func(r *flow.Rule) bool { return !p.coverRoutes(r, p.cheapest) })
	for _, n := range p.nodes {
		n.batch = 0
	}
	if fits {
		return nil
	}
	return p.spread(p.rules())
}

// shareBatch divides what each route lacks of rules evenly among its switches.
func (p *Placement) shareBatch(rules []*flow.Rule) {
	for _, r := range rules {
		for _, rt := range p.routesOf(r) {
			if rt.passes(p.copies[r], nil) {
				continue
			}
			for _, n := range rt.nodes {
				n.batch += 1 / float64(len(rt.nodes))
			}
		}
	}
}

// Reroute is [Placement.Update] with a change of topology, so that only the
// outcome of the two has to fit. Rules stay where they are if they can: a new
// or changed path gets only those that none of its switches has, and a copy
// goes only if no path needs it or its switch has shrunk.
func (p *Placement) Reroute(t *Topology, mods []flow.Mod) error {
	if _, err := p.edit(mods); err != nil {
		return err
	}
	old := *p
	if err := p.lay(t); err != nil {
		return err
	}
	if err := assignLabels(p.routes, old.routes); err != nil {
		return err
	}
	rules, number := p.rules(), t.numbers()
	p.count(rules)
	var lacking []*flow.Rule
	for _, r := range rules {
		var holders []*node
		for _, n := range old.copies[r] {
			if i, ok := number[n.Name]; ok && !p.nodes[i].full() {
				holders = append(holders, p.nodes[i])
			}
		}
		routes := p.routesOf(r)
		holders = trim(holders, routes)
		p.restore(r, holders...)
		if slices.ContainsFunc(routes, func(rt *route) bool { return !rt.passes(holders, nil) }) {
			lacking = append(lacking, r)
		}
	}
	for _, was := range old.nodes {
		if i, ok := number[was.Name]; ok {
			p.nodes[i].freed = was.freed + was.load() - p.nodes[i].load()
		}
	}
	return p.coverBatch(lacking)
}
