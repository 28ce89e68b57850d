package reconcile

import (
	"context"
	"maps"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/numbering"
	"tailor/transform"
)

// This file sends the difference between a convergence's holdings and its wants.

func (c *convergence) queueDelete(h *holding, step backends.Step) {
	key := h.entry.Key()
	isLeftover := c.txn.Kind == Restore && !c.txn.Target.Renumbered && !c.renumbers && !h.wanted && !h.rewritten
	c.enqueue(step, noOrigin, func() {
		switch {
		case h.spent || isLeftover:
			c.onRefusal(c.notices.retire(key, Shown, c.now))
		case h.ended:
			c.onRefusal(c.notices.retire(key, TimedOut, c.now))
		case c.txn.Via != nil: // the bundle may fail, and then the entry keeps its notice
			c.onRefusal(c.notices.retire(key, Hidden, c.now))
		default:
			c.onRefusal(c.notices.hide(h.entry, c.now))
		}
	})
	delete(c.byKey, key)
	h.entry = nil
}

// makeRoom deletes as many placeholders as are in the way of so many more entries in each table.
func (c *convergence) makeRoom(coming map[uint8]int) {
	for _, t := range c.all() {
		excess := coming[t.id] + len(t.placeholders) - c.roomIn(t.id)
		if !c.numbers(t.id) {
			excess = len(t.placeholders)
		}
		if excess <= 0 || len(t.placeholders) == 0 {
			continue
		}
		for _, priority := range slices.Sorted(maps.Keys(t.placeholders))[:min(excess, len(t.placeholders))] {
			c.removePlaceholder(t, priority)
		}
		t.stale = true
	}
}

// placeAround queues the numbering's first so many operations on placeholders, as far as they leave
// room for the entries that are to come. Their order among the rules' adds is what makes the holes.
func (c *convergence) placeAround(through int, room map[uint8]int) {
	for ; c.opsDone < through; c.opsDone++ {
		op := c.ops[c.opsDone]
		if t := op.table; op.Kind == numbering.Add && len(t.placeholders) >= room[t.id] {
			c.late = append(c.late, op)
		} else if op.Kind == numbering.Delete && !t.placeholders[op.From] {
			c.late = slices.DeleteFunc(c.late, func(add placeholderOp) bool { return add.table == t && add.To == op.From })
		} else {
			c.queuePlaceholder(t, op.Op)
		}
	}
}

// write returns the mod that makes a want's entry what it should be, or nil if it is.
func (c *convergence) write(w *want) *flow.Mod {
	entry := *w.rule
	entry.Priority = w.priority
	stamp := w.stamp
	if w.prior != nil {
		stamp = w.prior.record.Stamp
	}
	if !w.written {
		entry.HardTimeout = stamp.remaining(w.rule, c.now)
	}
	h := w.at
	if h != nil && c.serves(h, w, !stamp.Written.IsZero()) {
		return nil
	}
	if h != nil && h == w.prior && !w.added {
		butActions := *h.entry
		butActions.Actions = entry.Actions
		if butActions.Equal(&entry) {
			return &flow.Mod{Command: flow.ModifyStrict, Rule: flow.Rule{Match: entry.Match, Priority: entry.Priority, Table: entry.Table, Actions: entry.Actions}}
		}
	}
	if w.add != nil && w.add.Command == flow.Add && w.add.Equal(w.rule) {
		if w.entry == nil && w.add.Flags&flow.CheckOverlap == 0 {
			return w.add
		}
		return c.at(w.add, w.rule, w.priority)
	}
	return &flow.Mod{Rule: entry}
}

// serves reports whether an entry need not be written for a want. timed says that its hard timeout may have been shortened.
func (c *convergence) serves(h *holding, w *want, timed bool) bool {
	want := *w.rule
	want.Priority = h.entry.Priority
	shortened := timed && h.entry.HardTimeout != 0 && h.entry.HardTimeout < want.HardTimeout
	if shortened && (h == w.prior || h.readded) {
		want.HardTimeout = h.entry.HardTimeout
	}
	same := c.options.Dialect.Same(h.entry, &want)
	if h.believed {
		same = same && (h.entry.Flags^want.Flags)&^steeringFlags == 0 && h.entry.Importance == want.Importance
	}
	if h.rewritten {
		return same && (h.readded || !w.added)
	}
	restartsTimer := effects.Transient(w.rule) && (w.written || (h != w.prior && w.prior != nil))
	var flags flow.Flags
	if w.add != nil {
		flags = w.add.Flags
	}
	// An add of OpenFlow 1.0 has no flags, but Open vSwitch shows reset_counts for it.
	resetsUnasked := w.add != nil && resetsCounters(w.add) && flags&flow.ResetCounts == 0
	showsOldFlags := w.add != nil && h.first.Rule != nil && h.first.Rule.Flags&steeringFlags&^flags != 0 && !resetsUnasked
	return same && !w.resend && !restartsTimer && !showsOldFlags && (h.read || !w.written)
}

// sendDifference sends it until the switch refuses a step. ok is false if it has declined a bundle.
func (c *convergence) sendDifference(ctx context.Context, wants []*want) (refusals []setbackOf, ok bool, err error) {
	defer func() { c.queue.atomic = false }()
	var mods []*flow.Mod
	var scratch flow.Table
	for _, h := range c.holdings {
		if h.entry != nil && h.owner == nil {
			mods = append(mods, deletion(h.entry))
			scratch.Commit(flow.Change{New: h.entry})
		}
	}
	deletes := len(mods)
	writers, coming := map[flow.Key]*want{}, map[uint8]int{}
	for _, w := range wants {
		if w.ended {
			continue
		}
		m := c.write(w)
		if m == nil {
			continue
		}
		mods, writers[m.Key()] = append(mods, m), w
		if w.at != nil {
			scratch.Commit(flow.Change{New: w.at.entry})
		} else {
			coming[w.rule.Table]++
		}
	}
	// A full table may split the plan, whose parts then follow this order.
	slices.SortStableFunc(mods[deletes:], func(a, b *flow.Mod) int { return int(b.Priority) - int(a.Priority) })
	steps, forced := c.order(&scratch, mods)
	c.result.Forced += forced
	c.followNumbering(steps, writers)
	room := map[uint8]int{} // for placeholders
	for _, t := range c.all() {
		room[t.id] = c.roomIn(t.id) - coming[t.id]
	}
	c.makeRoom(coming)
	refusals, err = c.sendSteps(ctx, steps, writers, room)
	if len(refusals) > 0 || err != nil {
		return refusals, true, err
	}
	c.placeAround(len(c.ops), room)
	for _, op := range c.late {
		c.queue.waitBeforeAdd = true
		c.queuePlaceholder(op.table, op.Op)
	}
	if c.txn.Via == nil {
		return nil, true, c.flush(ctx)
	}
	refused, err := c.carry(ctx, c.txn.Via)
	return nil, refused == nil, err
}

// order puts strict mods on distinct entries in a hitless order. scratch has the entries that they change.
func (c *convergence) order(scratch *flow.Table, mods []*flow.Mod) (steps []backends.Step, forced int) {
	if c.txn.Via != nil { // the deletes come first, and so leave room
		for _, m := range mods {
			step := backends.Step{Mod: m, Old: scratch.Get(m.Key())}
			if changes, _ := scratch.Effect(nil, m); len(changes) == 1 {
				step.New = changes[0].New
			}
			steps = append(steps, step)
		}
		return steps, 0
	}
	limits := map[uint8]int{}
	for _, m := range mods {
		if _, known := limits[m.Table]; !known {
			limits[m.Table] = max(scratch.Occupancy(m.Table)+c.roomIn(m.Table), 0)
		}
	}
	p := &c.planner
	p.Method, p.Profile, p.Vouch, p.Limits = transform.Hitless, c.config.Profile, nil, limits
	traits := c.traits
	traits.Exclusive, traits.Capacity = false, 0
	traits.InOrder = traits.InOrder && (traits.Passive || traits.AcceptsAll) // else the waits show which verdicts to await
	for batch := c.link(mods); len(batch.Mods) > 0; {
		plan := p.Plan(scratch, batch, traits)
		first := len(steps)
		steps, forced, batch = append(steps, plan.Steps...), forced+plan.Forced, batch.From(plan.Mods)
		if first > 0 && first < len(steps) {
			steps[first].Wait = true
		}
	}
	return steps, forced
}

// followNumbering puts each run of adds to a table that is being spread in the order in which they were
// numbered, since the holes come from that. It is by falling priority too, and so is as hitless.
func (c *convergence) followNumbering(steps []backends.Step, writers map[flow.Key]*want) {
	wantOf := func(step backends.Step) *want { return writers[step.Mod.Key()] }
	for len(steps) > 0 && len(c.ops) > 0 {
		n := 0
		for n < len(steps) && steps[n].Mod.Table == steps[0].Mod.Table && steps[n].Old == nil && wantOf(steps[n]).turn > 0 {
			n++
		}
		slices.SortStableFunc(steps[:n], func(a, b backends.Step) int { return wantOf(a).turn - wantOf(b).turn })
		for i := range n {
			steps[i].Wait = true
		}
		steps = steps[max(n, 1):]
	}
}

// sendSteps sends steps in stretches, and stops after one in which the switch has refused a rule. A delete waits for the
// verdict on the adds that are to cover for it, and a rule that no mod has asked for waits for those that shadow it.
func (c *convergence) sendSteps(ctx context.Context, steps []backends.Step, writers map[flow.Key]*want, room map[uint8]int) (refusals []setbackOf, err error) {
	var puts []*queued
	doubtful := false // one of them is
	settle := func() {
		if err = c.flush(ctx); err != nil {
			return
		}
		for _, step := range puts {
			w := writers[step.Mod.Key()]
			if step.refusal != nil {
				refusals = append(refusals, setbackOf{w, step.refusal})
			} else {
				c.noteWritten(w, step)
			}
		}
		puts, doubtful = nil, false
	}
	for _, step := range steps {
		c.begun = c.txn.Via == nil
		deletes := step.Mod.Command.Deletes()
		awaits := deletes || (step.Wait && (doubtful || c.txn.Kind != Reload))
		if awaits && len(puts) > 0 {
			if settle(); err != nil || len(refusals) > 0 {
				return refusals, err
			}
		}
		if deletes {
			c.queueDelete(c.byKey[step.Mod.Key()], step)
			continue
		}
		w := writers[step.Mod.Key()]
		c.queue.origin, doubtful = max(w.origin, 0), doubtful || w.doubtful
		c.placeAround(min(c.opsBefore[w.entry], len(c.ops)), room)
		puts = append(puts, c.enqueue(step, noOrigin, func() {
			c.onRefusal(c.notices.follow(&Record{Rule: w.rule, Priority: w.priority, entry: w.entry, Stamp: Stamp{c.now, c.now}}, c.now))
		}))
	}
	settle()
	return refusals, err
}

// noteWritten enters a step that the switch has accepted for a want.
func (c *convergence) noteWritten(w *want, step *queued) {
	h, m := w.at, step.Mod
	if h == nil {
		h = c.hold(&holding{entry: step.New, read: true})
	}
	h.entry, h.believed, h.rewritten, h.readded = step.New, true, true, h.readded || m.Command == flow.Add
	if m.Command == flow.Add {
		h.shows = m.Flags & steeringFlags
	}
	if resetsCounters(m) {
		h.counters = Entry{}
	}
	w.at, h.owner = h, w
	if !c.traits.AcceptsAll && !c.queue.atomic {
		c.vouched.note(&m.Rule)
	}
}
