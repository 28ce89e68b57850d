package dispatch

import (
	"context"
	"slices"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
	"tailor/internal/trace"
)

// The switch is the authority on what it holds, and tailor's copy is a belief.
// This file keeps a batch from relying on a belief that may be stale.

// doubts has the tables in which the switch acts by itself. They only grow.
type doubts struct {
	// shared tables get rules that tailor does not see: learned ones, or ones that it cannot read.
	shared effects.Tables
	// evicting tables make room for an add, so the order of adds decides which rules stay.
	evicting effects.Tables
}

func (t *doubts) noteMod(m *flow.Mod) {
	if !m.Command.Deletes() {
		t.shared.AddLearned(&m.Rule)
	}
}

// noteMessage takes a message that the switch has accepted, and that was not read as a flow-mod.
func (t *doubts) noteMessage(m ofp.Message) {
	t.shared.AddLearnedBy(m)
	if table, ok := ofp.FlowModTable(m); ok && table != flow.AllTables {
		t.shared.Add(table)
	}
	if table, ok := ofp.EnablesEviction(m); ok {
		t.evicting.Add(table)
	}
}

// checkBeliefs says what the plan for these events may not assume. If the plan
// would rely on rules being there, it first asks the switch, and returns their entries.
func (d *Dispatcher) checkBeliefs(ctx context.Context, events []trace.Event) (c pipeline.Caution, held map[flow.Key]device.Entry, err error) {
	if d.passive {
		return c, nil, nil
	}
	for _, table := range d.removals.Evicted() {
		d.doubts.evicting.Add(table)
	}
	for i := range events {
		if events[i].Kind == trace.Mod {
			d.doubts.noteMod(&events[i].Mod)
		}
	}
	var relied []*flow.Rule
	for i := range events {
		if events[i].Kind != trace.Mod {
			continue
		}
		m := &events[i].Mod
		showsFlags := m.Command == flow.Add && m.Flags&steeringFlags != 0
		c.Shared = c.Shared || d.doubts.shared.Has(m.Table) || showsFlags
		c.KeepOrder = c.KeepOrder || d.doubts.evicting.Has(m.Table) || d.overcounts(m.Table)
		if d.exclusive() {
			relied = d.pipe.AppendRelied(relied, m)
		}
	}
	c.Shared = c.Shared || d.released
	if c.Shared || c.KeepOrder || len(relied) == 0 {
		return c, nil, nil
	}
	held, err = device.LookUp(ctx, d.device, relied)
	version := d.Versions()[0]
	c.Shared = slices.ContainsFunc(relied, func(r *flow.Rule) bool { return !stillHeld(version, held[r.Key()].Rule, r) })
	return c, held, err
}

// overcounts reports whether tailor's copy of a table has more rules than fit, as it can when some
// have timed out unseen. Nothing then tells which add will find the table full.
func (d *Dispatcher) overcounts(table uint8) bool {
	return d.config.Capacity > 0 && len(d.times) > 0 && table != flow.AllTables && d.Table().Occupancy(table) > d.config.Capacity
}

// steeringFlags only say how to run an add. Open vSwitch shows them with the rule, and tailor's copy does not keep them.
const steeringFlags = flow.CheckOverlap | flow.ResetCounts

// stillHeld reports whether the switch has a rule just as a plain add of it would leave it.
func stillHeld(v ofp.Version, held, believed *flow.Rule) bool {
	return recovery.Same(v, held, believed) && held.Flags&steeringFlags == 0
}

// checkRefused forgets the rules that a refused add or modify has taken with it.
// Some switches remove the old rule before they find that the new one will not do.
func (d *Dispatcher) checkRefused(ctx context.Context, b *Batch) error {
	if d.passive || b.Rejected == 0 || d.device.Traits().AcceptsAll {
		return nil
	}
	var suspects []*flow.Rule
	for i := range b.Events {
		m := &b.Events[i].Mod
		if b.Events[i].Kind != trace.Mod || b.Errors[i] == nil || m.Command.Deletes() {
			continue
		}
		if r := d.Table().Get(m.Key()); r != nil && !slices.Contains(suspects, r) {
			suspects = append(suspects, r)
		}
	}
	held, err := device.LookUp(ctx, d.device, suspects)
	if err != nil {
		return err
	}
	gone := slices.DeleteFunc(suspects, func(r *flow.Rule) bool { return held[r.Key()].Rule != nil })
	return d.forget(ctx, gone)
}
