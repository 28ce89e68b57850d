package pipeline

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/transform"
)

// A refusal is a rejected step, copied out of its plan.
type refusal struct {
	rule   flow.Rule // has the step's key
	origin int
	err    *flow.Error
}

// repair follows a plan that the switch has partly rejected. It leaves the
// switch, the table and the errors as running the mods one by one would have.
func (p *Pipeline) repair(ctx context.Context, plan *transform.Plan, rejected []backends.Rejection, mods []*flow.Mod, errs []*flow.Error) error {
	made, refusals, full := p.retrace(plan, rejected)
	if full != nil && !plan.Verbatim {
		return p.refit(ctx, made, refusals, full, mods, errs)
	}
	p.record(made)
	var again []*flow.Mod
	var origins []int
	for _, r := range refusals {
		if r.origin >= 0 {
			errs[r.origin] = r.err
			continue
		}
		// Unless it was split into a delete and an add, the rule is as it was,
		// so its own mods can run.
		if i := slices.IndexFunc(made, func(c flow.Change) bool { return c.New == nil && c.Old.Key() == r.rule.Key() }); i >= 0 {
			again, origins = append(again, &flow.Mod{Rule: *made[i].Old}), append(origins, lastPut(mods, &r.rule))
		}
		for i, m := range mods {
			if m.Reaches(&r.rule) {
				again, origins = append(again, transform.Narrow(m, &r.rule)), append(origins, i)
			}
		}
	}
	return p.resend(ctx, again, origins, errs)
}

// retrace takes the plan out of the table, and puts in the steps that the
// switch accepted. It learns the size of each table that proved full, and
// returns the switch's error for those.
func (p *Pipeline) retrace(plan *transform.Plan, rejected []backends.Rejection) (made []flow.Change, refusals []refusal, full map[uint8]*flow.Error) {
	commit(&p.table, inverse(plan.Changes))
	errs := make([]*flow.Error, len(plan.Steps))
	for _, r := range rejected {
		errs[r.Step] = r.Err
	}
	var j journal
	for i, step := range plan.Steps {
		if errs[i] == nil {
			_ = j.play(&p.table, trusted(step.Mod))
			continue
		}
		refusals = append(refusals, refusal{step.Mod.Rule, plan.Origins[i], errs[i]})
		if table := step.Mod.Table; errs[i].Code == flow.TableFull {
			if full == nil {
				full = map[uint8]*flow.Error{}
			}
			full[table], p.planner.Limits[table] = errs[i], p.table.Occupancy(table)
		}
	}
	return j.net(), refusals, full
}

// trusted returns a mod that the switch has accepted in a form that our table
// accepts too.
func trusted(m *flow.Mod) *flow.Mod {
	t := *m
	t.Flags &^= flow.CheckOverlap
	return &t
}

// refit repairs a plan that met a full table. Which adds fail there depends on
// their order, so it runs the mods on our table, now that its size is known,
// and sends the switch the difference.
func (p *Pipeline) refit(ctx context.Context, made []flow.Change, refusals []refusal, full map[uint8]*flow.Error, mods []*flow.Mod, errs []*flow.Error) error {
	for _, r := range refusals {
		if r.err.Code != flow.TableFull {
			errs[lastPut(mods, &r.rule)] = r.err
		}
	}
	var difference journal
	difference.add(inverse(made))
	commit(&p.table, inverse(made))
	for i, m := range mods {
		if p.table.Capacity = 0; full[m.Table] != nil {
			p.table.Capacity = p.planner.Limits[m.Table]
		}
		if errs[i] == nil && difference.play(&p.table, m) != nil {
			errs[i] = full[m.Table]
		}
	}
	p.table.Capacity = 0
	commit(&p.table, inverse(difference.net()))
	p.record(made)

	var again []*flow.Mod
	for _, c := range difference.net() {
		if c.New == nil {
			again = slices.Insert(again, 0, deletion(c.Old))
		} else if c.Old == nil || !c.Old.Equal(c.New) {
			again = append(again, &flow.Mod{Rule: *c.New})
		}
	}
	origins := make([]int, len(again))
	for i, m := range again {
		origins[i] = lastPut(mods, &m.Rule)
	}
	return p.resend(ctx, again, origins, errs)
}

// lastPut returns the index of the last add or modify that reaches a rule, or
// else of the last mod that does.
func lastPut(mods []*flow.Mod, r *flow.Rule) int {
	last := -1
	for i, m := range slices.Backward(mods) {
		if m.Reaches(r) && !m.Command.Deletes() {
			return i
		} else if m.Reaches(r) && last < 0 {
			last = i
		}
	}
	return max(last, 0)
}

func deletion(r *flow.Rule) *flow.Mod {
	return &flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}
}

// resend sends mods as they are, and gives their errors to their origins.
func (p *Pipeline) resend(ctx context.Context, mods []*flow.Mod, origins []int, errs []*flow.Error) error {
	own := make([]*flow.Error, len(mods))
	err := p.runWith(ctx, transform.Arrival, whole(mods), own)
	for i, e := range own {
		if e != nil {
			errs[origins[i]] = e
		}
	}
	return err
}

// whole makes one batch of mods, however many.
func whole(mods []*flow.Mod) batcher.Batch {
	w := batcher.New(len(mods), 0)
	for _, m := range mods {
		w.Add(m, never)
	}
	return w.Take()
}
