package driver

import (
	"context"
	"errors"
	"slices"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/device"
)

// A chip keeps a driver's slots in step with a placement. It is not safe for concurrent use.
type chip struct {
	*client
	config    tcam.Config
	placement *tcam.TCAM
	planned   []tcam.Op // by the placement, and not yet sent

	// What the driver has confirmed.
	slots layout
	rules flow.Table
	work  device.Work
}

// resume reads the slots, and carries on from that layout.
func (c *chip) resume(ctx context.Context) error {
	entries, err := c.read(ctx)
	if err != nil {
		return err
	}
	slots, clears, err := layoutOf(entries, c.config.Capacity)
	if err != nil {
		return err
	}
	c.slots = slots
	for _, r := range slots.all() {
		c.rules.Commit(flow.Change{New: r})
	}
	if err := c.restartPlacement(); err != nil {
		return err
	}
	_, err = c.run(ctx, clears)
	return err
}

func (c *chip) restartPlacement() (err error) {
	config := c.config
	config.OnOp = func(op tcam.Op) { c.planned = append(c.planned, op) }
	c.placement, err = tcam.New(config)
	if err != nil {
		return err
	}
	return c.placement.Restore(c.slots.all())
}

// applySteps returns when the driver has confirmed every operation of the steps.
// Steps on one rule go in separate rounds, since the driver may refuse the first.
func (c *chip) applySteps(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	for start := 0; start < len(steps); {
		round := c.nextRound(steps[start:])
		refusals, err := c.applyRound(ctx, round)
		if err != nil {
			return nil, err
		}
		for i, s := range round {
			if refusals[i] != nil {
				rejected = append(rejected, backends.Rejection{Step: start + i, Err: refusals[i]})
			} else if s.Old != s.New {
				c.rules.Commit(flow.Change{Old: s.Old, New: s.New})
			}
		}
		start += len(round)
	}
	return rejected, nil
}

// nextRound returns the leading steps that are all on different rules, each with
// the rule that the chip holds as its Old.
func (c *chip) nextRound(steps []backends.Step) []backends.Step {
	round, seen := make([]backends.Step, 0, len(steps)), make(map[flow.Key]bool, len(steps))
	for _, s := range steps {
		if s.Old != nil || s.New != nil {
			key := flow.Change{Old: s.Old, New: s.New}.Rule().Key()
			if seen[key] {
				break
			}
			seen[key] = true
			s = rebase(s, c.rules.Get(key))
		}
		round = append(round, s)
	}
	return round
}

// rebase returns what a step does to the given rule, which after a refusal is
// not the one that the step was planned for.
func rebase(s backends.Step, held *flow.Rule) backends.Step {
	modifiesNothing := held == nil && s.Old != nil && s.Mod != nil && s.Mod.Command != flow.Add && !s.Mod.Upserts()
	if modifiesNothing {
		s.New = nil
	}
	s.Old = held
	return s
}

// applyRound runs steps on different rules, and returns the refusals by step.
//
// The placement plans them all before the first is sent. If the driver refuses a
// rule, the placement starts again from the slots as they then are.
func (c *chip) applyRound(ctx context.Context, steps []backends.Step) (map[int]*flow.Error, error) {
	refusals := map[int]*flow.Error{}
	for left := steps; ; {
		c.planned = c.planned[:0]
		before := c.placement.Stats()
		rejected, err := c.placement.Apply(ctx, left)
		if err != nil {
			return nil, err
		}
		done, err := c.run(ctx, c.planned)
		c.confirm(c.planned[:done])
		reason, isRefusal := errors.AsType[refusal](err)
		if !isRefusal {
			c.countAdds(before, c.placement.Stats())
			for _, r := range rejected {
				refusals[r.Step] = r.Err
			}
			return refusals, err
		}
		rule, held := c.planned[done].Rule, c.slots.rules()
		culprit := slices.IndexFunc(steps, func(s backends.Step) bool { return s.New == rule })
		if culprit < 0 || held[rule] {
			return nil, err // it has taken this rule before, so the fault is the driver's
		}
		refusals[culprit] = &flow.Error{Code: "unsupported", Message: string(reason)}
		left = remainder(left, culprit, held)
		if err := c.restartPlacement(); err != nil {
			return nil, err
		}
	}
}

func (c *chip) countAdds(before, after tcam.Stats) {
	c.work.CacheHits += after.CacheHits - before.CacheHits
	c.work.CacheMisses += after.CacheMisses - before.CacheMisses
	c.work.Fields += after.Fields - before.Fields
}

func (c *chip) confirm(ops []tcam.Op) {
	for _, op := range ops {
		c.slots.run(op)
		c.work.Cost += op.Cost
		if op.Kind == tcam.Write {
			c.work.Writes++
		} else {
			c.work.Clears++
		}
		if c.config.OnOp != nil {
			c.config.OnOp(op)
		}
	}
}

// remainder returns what each step has still to do to a chip that holds the
// given rules. The refused step has only to keep its old rule.
func remainder(steps []backends.Step, refused int, held map[*flow.Rule]bool) []backends.Step {
	left := slices.Clone(steps)
	left[refused].New = left[refused].Old
	for i, s := range left {
		if !held[s.Old] || s.Old == s.New {
			left[i].Old = nil
		}
		if held[s.New] {
			left[i].New = nil
		}
	}
	return left
}

// verify fails if the driver has restarted, or the chip has lost entries. A driver
// without sessions is silent on the first, and a chip can be reset under its driver.
func (c *chip) verify(ctx context.Context) error {
	if c.fenced {
		if err := c.ping(ctx); err != nil {
			return err
		}
	}
	return c.count(ctx, len(c.slots))
}
