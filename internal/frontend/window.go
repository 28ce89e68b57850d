package frontend

import (
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/event"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
)

// A window holds the mods and barriers that wait for the switch. It closes when it is full, at a fence, or after a
// short delay. A lone mod is due at once, and those that arrive while the switch is busy form its next batch.
type window struct {
	events []*event.Event
	mods   []*flow.Mod
	opened time.Time
	fenced bool
	// deletes counts those in the window, and refills the adds that have come after the first of them.
	deletes, refills int
}

// leastChurn is how many deletes a window must have before it closes early.
const leastChurn = 8

// add takes an event, and reports whether the window must now be flushed.
func (w *window) add(e *event.Event, from Sender, c *Config, now time.Time) (full bool) {
	if len(w.events) == 0 {
		w.opened = now
	}
	w.events = append(w.events, e)
	if e.Kind != event.Mod {
		w.fenced = true
		merges := e.Kind == event.Barrier && (c.MergeBarriers || from.MergesBarriers())
		return !merges || len(w.events) >= 2*c.Batch
	}
	w.mods = append(w.mods, &e.Mod)
	if e.Mod.Command.Deletes() {
		w.deletes++
	} else if w.deletes > 0 && e.Mod.Command == flow.Add {
		w.refills++
	}
	// A hitless batch sends adds before the deletes that they overlap. On a driver that leaves
	// holes, a long batch of both would use up every near hole before it had made new ones.
	churns := w.deletes >= leastChurn && w.refills >= w.deletes
	return len(w.mods) >= c.Batch || (churns && c.Renumber && c.Profile.Driver.LeavesHoles() && !c.WholeBatches)
}

func (w *window) due() time.Time {
	if w.fenced || len(w.mods) == 1 {
		return w.opened
	}
	return w.opened.Add(pipeline.BurstDelay)
}

// shiftsPriorities reports whether the window only deletes single rules and adds new ones,
// and among those is a deleted rule at another priority.
func (w *window) shiftsPriorities(table *flow.Table) bool {
	if w.deletes == 0 || w.deletes == len(w.mods) {
		return false
	}
	deleted := make(map[flow.Key]*flow.Rule, w.deletes)
	for _, m := range w.mods {
		old := table.Get(m.Key())
		switch isNew := m.Command == flow.Add && old == nil; {
		case m.Command == flow.DeleteStrict:
			deleted[flow.Key{Match: m.Match, Table: m.Table}] = old
		case !isNew:
			return false
		}
	}
	return slices.ContainsFunc(w.mods, func(m *flow.Mod) bool {
		old := deleted[flow.Key{Match: m.Match, Table: m.Table}]
		return m.Command == flow.Add && old != nil && old.Priority != m.Priority && old.Actions.Equal(m.Actions)
	})
}

func (w *window) reset() {
	clear(w.events)
	clear(w.mods)
	*w = window{events: w.events[:0], mods: w.mods[:0]}
}

// flush applies and reports all that waits.
func (f *Front) flush(ctx context.Context) error {
	if f.reload != nil {
		return f.flushReload(ctx, "")
	}
	w := &f.window
	if len(w.events) == 0 {
		return nil
	}
	defer w.reset()
	b := f.begin(w.events)
	r, err := f.commitWindow(ctx)
	if err != nil {
		return err
	}
	refusals := r.Errors
	for i, e := range w.events {
		if e.Kind == event.Mod {
			b.Errors[i], refusals = refusals[0], refusals[1:]
		}
	}
	return f.report()
}

// commitWindow commits the window's mods. On a renumbered switch, a rule that only changes
// its priority can often keep its entry. It takes a reload to see that.
func (f *Front) commitWindow(ctx context.Context) (*reconcile.Result, error) {
	mods := f.window.mods
	if f.rules.Renumbers() && f.reloads() && f.window.shiftsPriorities(f.rules.Table()) {
		r, err := f.commit(ctx, reconcile.Txn{Kind: reconcile.Reload, Mods: mods})
		if err != nil || !r.Declined {
			return r, err
		}
	}
	return f.commit(ctx, reconcile.Txn{Mods: mods})
}
