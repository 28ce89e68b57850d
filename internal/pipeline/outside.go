package pipeline

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
	"tailor/transform"
)

// This file has the ways in which the table changes other than by events. None
// of them may be used while events wait, except from done.

// Load says that the switch holds the given rules, since the given time. It
// sends nothing: a TCAM must be loaded with the same pointers.
func (p *Pipeline) Load(rules []*flow.Rule, since time.Time) {
	changes := make([]flow.Change, 1)
	for _, r := range rules {
		changes[0] = flow.Change{Old: p.table.Get(r.Key()), New: r}
		p.observe(changes, since)
	}
}

// Observe says that an OpenFlow switch has run a mod that came another way, as
// in a controller's bundle.
func (p *Pipeline) Observe(m *flow.Mod, now time.Time) {
	changes, _ := p.table.Effect(nil, trusted(m))
	p.observe(changes, now)
}

// ObserveMessage says that an OpenFlow switch has accepted a message other than
// a flow-mod. Deleting a group or a meter removes the rules that use it.
func (p *Pipeline) ObserveMessage(raw []byte) {
	if action, _, _ := deleted(raw); action != "" {
		clear(p.accepted) // actions that were good may no longer be
		p.Forget(Orphans(&p.table, raw)...)
	}
}

// Forget says that an OpenFlow switch has removed the rules with these keys.
func (p *Pipeline) Forget(rules ...*flow.Rule) {
	for _, r := range rules {
		if old := p.table.Get(r.Key()); old != nil {
			p.observe([]flow.Change{{Old: old}}, never)
		}
	}
}

func (p *Pipeline) observe(changes []flow.Change, now time.Time) {
	commit(&p.table, changes)
	p.deadlines.follow(changes, now)
	if !p.backend.Traits().Slots {
		p.census.follow(changes)
	}
}

// Orphans returns the rules that a message removes by deleting their group or meter.
func Orphans(t *flow.Table, raw []byte) (rules []*flow.Rule) {
	action, id, all := deleted(raw)
	if action == "" {
		return nil
	}
	for r := range t.All() {
		for name, arg := range r.Actions.All() {
			if n, err := strconv.ParseUint(arg, 0, 32); name == action && err == nil && (all || n == uint64(id)) {
				rules = append(rules, r)
				break
			}
		}
	}
	return rules
}

// deleted says which group or meter a message deletes, by the action that uses it.
func deleted(m ofp.Message) (action string, id uint32, all bool) {
	const header, commandDelete = 8, 2
	switch {
	case len(m) < header:
	case m.Type() == ofp.TypeGroupMod:
		if g, err := ofp.ParseGroupMod(m); err == nil && g.Command == commandDelete {
			return "group", g.ID, g.ID == ofp.AllGroups
		}
	case m.Type() == ofp.TypeMeterMod:
		if mm, err := ofp.ParseMeterMod(m); err == nil && mm.Command == commandDelete {
			return "meter", mm.ID, mm.ID == ofp.AllMeters
		}
	}
	return "", 0, false
}

// remove deletes rules from a TCAM of tailor's own accord. No mod stands behind
// the plan, so its Mods is zero for the watcher.
func (p *Pipeline) remove(ctx context.Context, rules []*flow.Rule) error {
	if len(rules) == 0 {
		return nil
	}
	mods := make([]*flow.Mod, len(rules))
	for i, r := range rules {
		mods[i] = deletion(r)
	}
	plan := p.planner.Plan(&p.table, whole(mods), p.traits())
	plan.Mods = 0
	_, err := p.apply(ctx, plan, p.traits())
	p.record(plan.Changes)
	return err
}

// Replace turns the switch's table into the wanted one by the fewest mods, in
// one hitless batch whatever the scheme. Actions that [ofp.Canonical] finds the
// same are left alone. The batch, whose events are those mods, is returned and
// not given to done.
func (p *Pipeline) Replace(ctx context.Context, wanted *flow.Table, now time.Time) (*Batch, error) {
	p.begin()
	b, start := &p.batch, time.Now()
	mods := transform.Diff(&p.table, wanted, SameActions)
	b.Mods, b.Errors = len(mods), make([]*flow.Error, len(mods))
	for _, m := range mods {
		b.Events = append(b.Events, trace.Event{Mod: *m})
	}
	if err := p.runWith(ctx, transform.Hitless, whole(mods), b.Errors); err != nil {
		return nil, err
	}
	p.finish(start, now)
	return b, nil
}

// SameActions reports whether two rules' actions differ at most in spelling, to
// a switch of the version in which the old one was reported.
func SameActions(old, want *flow.Rule) bool {
	reported, _ := old.Actions.Wire()
	v := cmp.Or(ofp.Version(reported), ofp.V13)
	return ofp.Canonical(v, old) == ofp.Canonical(v, want)
}
