package sonic

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/acl"
)

// flows are the rules that flow-mods have put into one ACL. The ACL's other rules are left alone.
type flows struct {
	translator
	sw      *Switch
	rules   flow.Table
	held    map[flow.Key]held
	foreign int
	// unfinished is what an earlier run left behind. It goes before the next change.
	unfinished []*acl.Rule
}

type held struct {
	name  string
	added time.Time
}

// load reads the ACL.
func (f *flows) load(ctx context.Context) error {
	config, err := f.sw.Read(ctx)
	if err != nil {
		return err
	}
	f.table, err = flowTable(config, f.Table)
	if err != nil {
		return err
	}
	found, err := f.sw.Settle(ctx, f.table, othersOwn)
	if err != nil {
		return err
	}
	unfinished := slices.DeleteFunc(slices.Concat(found.Waiting, found.Refused), func(r *acl.Rule) bool { return othersOwn(r.Name) })
	rules, all := flow.Table{}, map[flow.Key]held{}
	f.foreign = 0
	for _, r := range found.Active {
		rule, added := f.ruleOf(r)
		switch {
		case rule == nil:
			f.foreign++
		case rules.Get(rule.Key()) != nil: // a modify was cut short, so either of the two may stay
			unfinished = append(unfinished, r)
		default:
			if f.held[rule.Key()].name == r.Name { // keep the controller's spelling, and the exact time
				rule, added = f.rules.Get(rule.Key()), f.held[rule.Key()].added
			}
			rules.Commit(flow.Change{New: rule})
			all[rule.Key()] = held{r.Name, added}
		}
	}
	f.rules, f.held, f.unfinished = rules, all, unfinished
	return nil
}

// An edit is what one step does to one rule.
type edit struct {
	flow.Change
	step  int
	hash  acl.Hash // of New
	added time.Time
}

// A batch runs steps in order. It gathers edits into a round for as long as they do not overlap.
type batch struct {
	*flows
	round    []edit
	rejected []backends.Rejection
	// removed are the rules that were deleted, with the times at which they were added.
	removed []edit
}

func (b *batch) run(ctx context.Context, steps []backends.Step) error {
	if _, err := b.sw.Round(ctx, b.Table, Removals(b.unfinished), false); err != nil {
		return err
	}
	b.unfinished = nil
	for i, step := range steps {
		if err := b.makeWayFor(ctx, &step.Mod.Match); err != nil {
			return err
		}
		edits, refusal := b.editsOf(step.Mod)
		if refusal != nil {
			b.reject(i, refusal)
		}
		for _, e := range edits {
			if err := b.makeWayFor(ctx, &e.Rule().Match); err != nil {
				return err
			}
			e.step = i
			b.round = append(b.round, e)
		}
	}
	err := b.flush(ctx)
	slices.SortStableFunc(b.rejected, func(x, y backends.Rejection) int { return x.Step - y.Step })
	b.rejected = slices.CompactFunc(b.rejected, func(x, y backends.Rejection) bool { return x.Step == y.Step })
	return err
}

func (b *batch) reject(step int, refusal *flow.Error) {
	b.rejected = append(b.rejected, backends.Rejection{Step: step, Err: refusal})
}

// editsOf returns a mod's edits in a hitless order: deletes from the lowest priority up, others from the highest down.
func (b *batch) editsOf(m *flow.Mod) ([]edit, *flow.Error) {
	changes, err := b.rules.Effect(nil, m)
	if err != nil {
		return nil, asRefusal(err)
	}
	edits := make([]edit, len(changes))
	for i, c := range changes {
		edits[i] = edit{Change: c, added: time.Now()}
		if m.Command != flow.Add && c.Old != nil {
			edits[i].added = b.held[c.Old.Key()].added
		}
		if c.New == nil {
			continue
		}
		var refusal *flow.Error
		edits[i].hash, refusal = b.hashOf(c.New)
		if refusal := cmp.Or(refusal, b.checkLowest(c.New)); refusal != nil {
			return nil, refusal
		}
	}
	slices.SortFunc(edits, func(x, y edit) int { return cmp.Compare(x.Rule().Priority, y.Rule().Priority) })
	if !m.Command.Deletes() {
		slices.Reverse(edits)
	}
	return edits, nil
}

// checkLowest refuses a rule that would lose its order because priorities 0 and 1 are the same in the chip.
func (f *flows) checkLowest(r *flow.Rule) *flow.Error {
	if r.Priority > 1 {
		return nil
	}
	for other := range f.rules.All() {
		if other.Priority == 1-r.Priority && other.Match.Overlaps(&r.Match) {
			return unsupported("an ACL cannot order rules of priority 0 and 1, and this one overlaps %s", other)
		}
	}
	return nil
}

func (b *batch) makeWayFor(ctx context.Context, m *flow.Match) error {
	depends := slices.ContainsFunc(b.round, func(e edit) bool { return e.Rule().Match.Overlaps(m) })
	if depends || len(b.round) == mostAtOnce {
		return b.flush(ctx)
	}
	return nil
}

// flush writes a round. A rule that changes is created anew, and its old entry goes once the new one is in.
func (b *batch) flush(ctx context.Context) error {
	round := b.round
	b.round = nil
	writes := make([]Write, len(round))
	for i, e := range round {
		writes[i] = Write{Name: b.held[e.Rule().Key()].name}
		if e.New != nil {
			writes[i] = Write{b.sw.FreshName(nameOf(e.New, e.added)), e.hash}
		}
	}
	verdicts, err := b.sw.Round(ctx, b.Table, writes, false)
	if err != nil {
		return err
	}
	var replaced []Write
	for i, e := range round {
		key := e.Rule().Key()
		switch {
		case verdicts[i] != nil:
			b.reject(e.step, verdicts[i])
			continue
		case e.New == nil:
			b.removed = append(b.removed, e)
			delete(b.held, key)
		case e.Old != nil:
			replaced = append(replaced, Write{Name: b.held[key].name})
			fallthrough
		default:
			b.held[key] = held{writes[i].Name, e.added}
		}
		b.rules.Commit(e.Change)
	}
	_, err = b.sw.Round(ctx, b.Table, replaced, false)
	return err
}

// expired returns the steps that delete the rules whose hard timeouts have passed.
func (f *flows) expired(now time.Time) (steps []backends.Step) {
	for r := range f.rules.All() {
		if r.HardTimeout != 0 && now.Sub(f.held[r.Key()].added) >= time.Duration(r.HardTimeout)*time.Second {
			steps = append(steps, backends.Step{Mod: &flow.Mod{Rule: *r, Command: flow.DeleteStrict}})
		}
	}
	slices.SortFunc(steps, func(x, y backends.Step) int { return cmp.Compare(x.Mod.Priority, y.Mod.Priority) })
	return steps
}
