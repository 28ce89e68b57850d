package tc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"tailor/backends"
	"tailor/flow"
)

// A batch sends many mods to the kernel at once. Each is entered in the table
// as if it had succeeded, and taken back if the kernel refuses it. A mod whose
// effect depends on that outcome waits until the earlier ones are answered.
type batch struct {
	*table
	updates  []update
	touched  map[flow.Key]bool
	rejected []backends.Rejection
	deleted  []reading // the rules that asked for a flow-removed message
}

// maxUpdates bounds the work between two looks at the context.
const maxUpdates = 256

// An update is one step's change of one rule.
type update struct {
	flow.Change
	step     int
	mod      *flow.Mod
	old, new *entry
	gets     []*request // read the old rule's counters, if those are needed
	writes   []*request
}

// apply runs mods in order. It also returns the deleted rules that asked for a flow-removed message.
func (t *table) apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, deleted []reading, err error) {
	b := batch{table: t, touched: map[flow.Key]bool{}}
	for i, step := range steps {
		if len(b.updates) >= maxUpdates || b.mustWait(step.Mod) {
			if err := b.flush(ctx); err != nil {
				return nil, nil, err
			}
		}
		refusal, err := b.add(ctx, i, step.Mod)
		if err != nil {
			return nil, nil, err
		}
		if refusal != nil {
			b.rejected = append(b.rejected, backends.Rejection{Step: i, Err: refusal})
		}
	}
	if err := b.flush(ctx); err != nil {
		return nil, nil, err
	}
	slices.SortFunc(b.rejected, func(x, y backends.Rejection) int { return x.Step - y.Step })
	return b.rejected, b.deleted, t.dropIdleSplits()
}

func (b *batch) mustWait(m *flow.Mod) bool {
	looksAtOthers := m.Wildcard() || m.Flags&flow.CheckOverlap != 0 || sharesPref(m.Priority)
	return looksAtOthers || b.touched[m.Key()]
}

func sharesPref(priority uint16) bool { return priority == sharedLower || priority == sharedUpper }

// add queues all of a mod's changes, or none.
func (b *batch) add(ctx context.Context, step int, m *flow.Mod) (*flow.Error, error) {
	if m.Buffer.Set && !m.Command.Deletes() {
		return refuse("bad_request/buffer_unknown", "tc buffers no packets: leave the buffer id out"), nil
	}
	changes, err := b.rules.Effect(nil, m)
	if refusal, ok := errors.AsType[*flow.Error](err); ok {
		return refusal, nil
	}
	// Lower rules go first, or a delete would uncover them for a moment.
	slices.SortFunc(changes, func(x, y flow.Change) int {
		return cmp.Or(cmp.Compare(x.Rule().Table, y.Rule().Table), cmp.Compare(x.Rule().Priority, y.Rule().Priority))
	})
	if !m.Command.Deletes() {
		slices.Reverse(changes)
	}
	for _, c := range changes {
		refusal, err := b.suitChip(ctx, c)
		if refusal != nil || err != nil {
			return refusal, err
		}
	}
	first := len(b.updates)
	for _, c := range changes {
		u, refusal := b.prepare(c, m)
		if refusal != nil {
			b.updates = b.updates[:first]
			return refusal, nil
		}
		u.step = step
		b.updates = append(b.updates, u)
	}
	for _, u := range b.updates[first:] {
		b.commit(u.Change, u.new)
		b.touched[u.Rule().Key()] = true
	}
	return nil, nil
}

// suitChip refuses a change that the chip cannot make exactly, and splits the tables that it needs split.
func (b *batch) suitChip(ctx context.Context, c flow.Change) (*flow.Error, error) {
	if c.New == nil {
		return nil, nil
	}
	refusal := b.checkLimits(c.New)
	needs := b.unmetNeeds(c)
	if refusal == nil && len(needs) > 0 {
		_, refusal = b.encode(c.New, place{}) // move nothing for a rule that flower cannot say
	}
	if refusal != nil || len(needs) == 0 {
		return refusal, nil
	}
	if err := b.flush(ctx); err != nil {
		return nil, err
	}
	for _, n := range needs {
		refusal, err := b.split(n)
		if refusal != nil || err != nil {
			return refusal, err
		}
	}
	return nil, nil
}

func (b *batch) prepare(c flow.Change, m *flow.Mod) (u update, refusal *flow.Error) {
	u = update{Change: c, mod: m, old: b.entries[c.Old]}
	switch {
	case c.New == nil:
		if c.Old.Flags&flow.SendFlowRemoved != 0 {
			u.gets = b.gets(c.Old, u.old.handle)
		}
		u.writes = b.deletes(c.Old, u.old.handle)
		return u, nil
	case c.Old == nil:
		if refusal := b.checkSharedPref(c.New); refusal != nil {
			return u, refusal
		}
		u.new = &entry{handle: b.newHandle()}
	default:
		u.gets = b.gets(c.Old, u.old.handle)
		u.new = &entry{handle: u.old.handle}
	}
	u.writes, refusal = b.writes(c.New, u.new.handle, c.Old != nil)
	return u, refusal
}

// checkSharedPref refuses a rule whose order with another tc could not keep.
func (t *table) checkSharedPref(r *flow.Rule) *flow.Error {
	if !sharesPref(r.Priority) {
		return nil
	}
	for other := range t.rules.All() {
		isNeighbour := other.Table == r.Table && sharesPref(other.Priority) && other.Priority != r.Priority
		if isNeighbour && other.Match.Overlaps(&r.Match) {
			return refuse("bad_priority", "tc has one priority fewer than OpenFlow, so %d and %d share one, and the rule overlaps %v: use another priority",
				sharedLower, sharedUpper, other)
		}
	}
	return nil
}

func (b *batch) flush(ctx context.Context) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	var requests []*request
	for _, u := range b.updates {
		requests = append(append(requests, u.gets...), u.writes...)
	}
	if err := b.socket.exchange(requests); err != nil {
		return err
	}
	for rest := b.updates; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].step == rest[0].step {
			n++
		}
		if err := b.finish(rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	b.updates = b.updates[:0]
	clear(b.touched)
	return nil
}

// finish acts on the kernel's answers to one step.
func (b *batch) finish(updates []update) error {
	for _, u := range updates {
		for _, r := range u.writes {
			refusal, err := b.outcome(r)
			if err != nil {
				return err
			}
			if refusal != nil {
				b.rejected = append(b.rejected, backends.Rejection{Step: u.step, Err: refusal})
				return b.takeBack(updates)
			}
		}
	}
	for _, u := range updates {
		if u.gets == nil {
			continue
		}
		counted := u.old.total(b.usageIn(u.gets))
		if u.New == nil {
			b.deleted = append(b.deleted, reading{u.Old, counted})
		} else {
			u.new.earlier = kept(counted, u.mod)
		}
	}
	return nil
}

// kept returns what a mod that rewrites a rule leaves of its usage.
func kept(u usage, m *flow.Mod) usage {
	const openFlow10 = 1
	if m.Flags&flow.ResetCounts != 0 || (m.Command == flow.Add && m.Version == openFlow10) {
		u.packets, u.bytes = 0, 0
	}
	if m.Command == flow.Add {
		u.age = 0
	}
	return u
}

// takeBack undoes a refused step, of which the kernel may have taken a part.
func (b *batch) takeBack(updates []update) error {
	var undo []*request
	for _, u := range slices.Backward(updates) {
		b.commit(flow.Change{Old: u.New, New: u.Old}, u.old)
		// Only what has changed is written again: a full chip would refuse the rest.
		var changed []place
		for _, r := range u.writes {
			if r.errno == 0 && !r.optional && !slices.Contains(changed, r.at) {
				changed = append(changed, r.at)
			}
		}
		if u.Old == nil {
			undo = append(undo, b.deletesAt(changed)...)
		} else {
			writes, refusal := b.writesAt(changed, u.Old, true)
			if refusal != nil {
				return fmt.Errorf("put %v back: %w", u.Old, refusal)
			}
			undo = append(undo, writes...)
		}
	}
	return b.mustRun(undo)
}
