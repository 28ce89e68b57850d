package plan

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strconv"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/device/sonic"
	"tailor/profiles"
)

// An aclChange puts one ACL to the reconciler as a flow table. Each rule becomes its cover, under an
// id for its content, so that the reconciler finds equal rules and keeps those that overlap in order.
// All lists are sorted by falling priority.
type aclChange struct {
	table *acl.Table
	sonic.Survey
	wanted []*acl.Rule
	// Other writers' rules stay where they are. Those onTop must win over all of the file's,
	// and the fixed ones have the place among those that their priorities give them.
	onTop, fixed []*acl.Rule

	chipTakes profiles.Priorities
	spare     map[uint8]int // as in a rehearsal

	entries map[flow.Key]*acl.Rule     // on the switch
	sources map[flow.Match][]*acl.Rule // in the file
}

func (c *aclChange) growth() int { return len(c.wanted) - len(c.Active) }

// turn orders the tables. They share the chip, so those that shrink go first. Control-plane tables
// go last: they change even if orchagent has stopped, which only the others can reveal.
func (c *aclChange) turn() int {
	if c.table.ControlPlane() {
		return math.MaxInt
	}
	return c.growth()
}

// plan adds the table's steps to p.
func (c *aclChange) plan(ctx context.Context, p *Plan) error {
	steps, forced, err := c.rehearse(ctx, renumbered)
	if err == nil && c.table.ControlPlane() && len(steps) > 0 && !c.sortsAsText(steps) {
		steps, forced, err = c.rehearse(ctx, fourDigits)
	}
	if err == nil && c.disturbsOthers(steps) {
		steps, forced, err = c.rehearse(ctx, asWritten)
	}
	if err != nil {
		return err
	}
	sources := c.match(p, steps)
	for i, step := range steps {
		key := step.Mod.Key()
		s := c.describe(opDelete, c.entries[key], nil, 0)
		if !step.Mod.Command.Deletes() {
			s = c.describe(opAdd, nil, sources[key], int(key.Priority))
		}
		// A control-plane table changes in one transaction, and SONiC then builds its iptables rules anew.
		p.add(s, i == 0 || (step.Wait && !c.table.ControlPlane()))
	}
	p.Forced += forced
	return nil
}

// remove adds a round that deletes rules which the chip does not hold.
func (c *aclChange) remove(p *Plan, rules []*acl.Rule) {
	for i, r := range rules {
		s := c.describe(opDelete, r, nil, 0)
		s.likeness = likeness{rest: r.Name} // an add of the same rule is no move
		p.add(s, i == 0)
	}
}

// describe returns the step for a rule on the switch, one of the file at a new priority, or both.
func (c *aclChange) describe(op string, held, source *acl.Rule, priority int) Step {
	s := Step{Op: op, Change: op, Table: c.table.Name, Priority: priority}
	if held != nil {
		s.Name, s.Priority = held.Name, held.Priority
	}
	if source != nil {
		s.Source, s.Line = source.Name, source.Line
	}
	if s.aclRule = cmp.Or(source, held); s.aclRule != nil {
		s.Rule, s.likeness = s.aclRule.String(), likeness{c.table.Name + " " + s.aclRule.Match, s.aclRule.Action}
	}
	return s
}

// outcome returns the keys of the entries that the steps leave, by falling priority.
func (c *aclChange) outcome(steps []backends.Step) []flow.Key {
	var keys []flow.Key
	gone := map[flow.Key]bool{}
	for _, step := range steps {
		if step.Mod.Command.Deletes() {
			gone[step.Mod.Key()] = true
		} else {
			keys = append(keys, step.Mod.Key())
		}
	}
	for key := range c.entries {
		if !gone[key] {
			keys = append(keys, key)
		}
	}
	slices.SortFunc(keys, func(a, b flow.Key) int { return cmp.Compare(b.Priority, a.Priority) })
	return keys
}

// match finds the file's rule for each entry of the outcome. It lists in p those that are kept, and returns the new ones.
func (c *aclChange) match(p *Plan, steps []backends.Step) map[flow.Key]*acl.Rule {
	added, kept := map[flow.Key]*acl.Rule{}, []Step{}
	for _, key := range c.outcome(steps) {
		twins := c.sources[key.Match]
		switch held := c.entries[key]; {
		case len(twins) == 0: // another writer's
			continue
		case held == nil:
			added[key] = twins[0]
		default:
			kept = append(kept, c.describe(opKeep, held, twins[0], 0))
		}
		c.sources[key.Match] = twins[1:]
	}
	slices.SortFunc(kept, func(a, b Step) int {
		return cmp.Or(cmp.Compare(b.aclRule.Priority, a.aclRule.Priority), cmp.Compare(a.Line, b.Line), cmp.Compare(a.Source, b.Source))
	})
	p.Kept = append(p.Kept, kept...)
	return added
}

func (c *aclChange) sortsAsText(steps []backends.Step) bool {
	return slices.IsSortedFunc(c.outcome(steps), func(a, b flow.Key) int {
		return cmp.Compare(strconv.Itoa(int(b.Priority)), strconv.Itoa(int(a.Priority)))
	})
}

func (c *aclChange) disturbsOthers(steps []backends.Step) bool {
	return len(c.fixed) > 0 && slices.ContainsFunc(steps, func(step backends.Step) bool {
		return slices.Contains(c.fixed, c.entries[step.Mod.Key()])
	})
}
