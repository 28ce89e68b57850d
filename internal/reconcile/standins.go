package reconcile

import (
	"context"
	"slices"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/numbering"
)

// This file clears away the entries that must be deleted before a rule can take their key.

// plan gives each want the entry at its key, and makes sure that the difference can be sent.
func (c *convergence) plan(ctx context.Context, wants []*want) (ok bool, err error) {
	for _, h := range c.holdings {
		h.owner = nil
	}
	var inTheWay []*holding
	for _, w := range wants {
		w.at = nil
		if w.ended {
			continue
		}
		switch h := c.byKey[keyAt(w.rule, w.priority)]; {
		case h == nil:
		case c.mustGoFirst(h, w):
			inTheWay = append(inTheWay, h)
		default:
			w.at, h.owner = h, w
		}
	}
	standIns, ok := c.standInsFor(inTheWay, wants)
	if !ok && !c.begun && c.txn.Kind == Reload {
		return false, nil
	}
	if prepare := c.txn.Prepare; prepare != nil && !c.begun {
		if ok, err := prepare(ctx); !ok || err != nil {
			return false, err
		}
	}
	c.queue.atomic, c.queue.origin = c.txn.Via != nil, 0
	return c.clear(ctx, inTheWay, standIns)
}

// mustGoFirst reports whether an entry has to be deleted before a rule can take its key.
func (c *convergence) mustGoFirst(h *holding, w *want) bool {
	isAnothers := h != w.prior && w.rule.IdleTimeout != 0 // whose idle time it would inherit
	return h.spent || h.ended || ((w.anew || isAnothers) && !h.readded)
}

// standInsFor finds, for each entry that must be deleted and added again, a copy to take its packets meanwhile.
// That lies at the next priority above or below, where nothing overlaps it. A bundle needs none.
func (c *convergence) standInsFor(leaving []*holding, wants []*want) (standIns []*flow.Rule, ok bool) {
	standIns = make([]*flow.Rule, len(leaving))
	if len(leaving) == 0 || c.txn.Via != nil {
		return standIns, true
	}
	type level struct {
		table    uint8
		priority uint16
	}
	levels, taken := map[level][]*flow.Match{}, map[flow.Key]bool{}
	note := func(r *flow.Rule, priority uint16) {
		levels[level{r.Table, priority}] = append(levels[level{r.Table, priority}], &r.Match)
	}
	for rule := range c.table.All() {
		if c.involved[rule] == nil {
			note(rule, c.record(rule).Priority)
		}
	}
	for _, h := range c.holdings {
		if h.entry != nil {
			note(h.entry, h.entry.Priority)
		}
	}
	for _, w := range wants {
		taken[keyAt(w.rule, w.priority)] = true
	}
	room := map[uint8]int{}
	ok = true
	for i, h := range leaving {
		e := h.entry
		if _, counted := room[e.Table]; !counted {
			room[e.Table] = c.roomIn(e.Table)
		}
		for _, priority := range []int{int(e.Priority) + 1, int(e.Priority) - 1} {
			at := uint16(priority)
			inRange := priority == int(at) && c.takes(at) && !numbering.Pinned(at)
			copyable := room[e.Table] > 0 && !effects.Learns(e) && !effects.Conjoins(e)
			if inRange && copyable && !taken[keyAt(e, at)] && !slices.ContainsFunc(levels[level{e.Table, at}], e.Match.Overlaps) {
				standIns[i] = &flow.Rule{Match: e.Match, Actions: e.Actions, Cookie: e.Cookie, Priority: at, Table: e.Table}
				note(standIns[i], at)
				room[e.Table]--
				break
			}
		}
		ok = ok && standIns[i] != nil
	}
	return standIns, ok
}

// roomIn returns how many more entries a table takes, once its placeholders have given way.
func (c *convergence) roomIn(table uint8) int {
	const plenty = 1 << 30
	size := c.Size(table)
	if size == 0 {
		return plenty
	}
	if room := size - c.entriesIn(table); room >= 0 {
		return room
	}
	return plenty // it has exceeded what was said of it
}

// clear deletes entries, each after its stand-in, if it has one, is on the switch.
// It declines a reload that has only just begun, if the switch refuses a stand-in.
func (c *convergence) clear(ctx context.Context, leaving []*holding, standIns []*flow.Rule) (ok bool, err error) {
	if len(leaving) == 0 {
		return true, nil
	}
	var adds []*queued
	coming := map[uint8]int{}
	for _, r := range standIns {
		if r != nil {
			coming[r.Table]++
		}
	}
	c.makeRoom(coming)
	for _, r := range standIns {
		if r != nil {
			adds = append(adds, c.enqueue(adding(r), noOrigin, nil))
		}
	}
	if err := c.flush(ctx); err != nil {
		return false, err
	}
	adds = slices.DeleteFunc(adds, func(step *queued) bool { return step.refusal != nil })
	if c.txn.Via == nil && len(adds) < len(leaving) {
		if c.txn.Kind == Reload && !c.begun {
			for _, step := range adds {
				c.enqueue(deleting(step.New), noOrigin, nil)
			}
			return false, c.flush(ctx)
		}
		c.result.Forced += len(leaving) - len(adds)
	}
	c.begun = c.txn.Via == nil
	for _, step := range adds {
		c.hold(&holding{entry: step.New, read: true})
	}
	for _, h := range leaving {
		c.queueDelete(h, deleting(h.entry))
	}
	c.queue.wait = true
	return true, c.flush(ctx)
}
