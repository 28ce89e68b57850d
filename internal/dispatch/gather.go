package dispatch

import (
	"context"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reload"
	"tailor/internal/trace"
)

// Once a wildcard delete has come to an exclusive switch, the dispatcher gathers
// for as long as the burst lasts, and then sends only what has changed.
const (
	// reloadQuiet is the silence that ends a reload.
	reloadQuiet = 30 * time.Millisecond
	// A reload ends after so long, or so many events, whatever follows.
	longestReload = 5 * time.Second
	largestReload = 1 << 18
)

// gathering is a reload on its way in. Its maps are by an event's place in the reload.
type gathering struct {
	active      bool
	start       int // the place of its first event in the window
	began, last time.Time

	// The events that went ahead have their outcomes already, which wait for their turn.
	replies  map[int][]ofp.Message
	refusals map[int]*flow.Error
	// commits has the contents of each bundle whose commit is put off.
	commits map[int][]trace.Event
}

// reloads reports whether wipes are gathered. A passive device has a cache for that,
// and the published schemes are to run as they were described.
func (d *Dispatcher) reloads() bool {
	return d.exclusive() && !d.passive && d.config.Folds() && d.config.Batch != 1
}

// Reloading reports whether a reload is being gathered. Any flush would cut it short.
func (d *Dispatcher) Reloading() bool { return d.reload.active }

// Absorbs reports whether a message is part of a reload. The caller then pushes it and does not forward it.
func (d *Dispatcher) Absorbs(e *trace.Event) bool {
	if !d.reloads() || !d.MergeBarriers || e.Kind != trace.Message {
		return false
	}
	return reload.Begins(e) || (d.reload.active && reload.Takes(e))
}

// Overtakes reports whether a message is for [Dispatcher.Ahead]: it need not wait for
// the reload, and must not end it. It builds or commits a bundle, or it has no bearing on rules.
func (d *Dispatcher) Overtakes(e *trace.Event) bool {
	if !d.reloads() || !d.MergeBarriers || d.responder != nil {
		return false
	}
	m := ofp.Message(e.Raw)
	if control, err := ofp.ParseBundleControl(m); err == nil && control.Op == ofp.BundleCommit {
		return d.mayPutOff(e.Switch, control)
	}
	switch kind := m.Type(); {
	case !d.reload.active:
		return false
	case kind == ofp.TypeSetAsync, kind == ofp.TypeSetConfig:
		return !d.owesRemovals() // whose delivery these could change
	default:
		return kind == ofp.TypeBundleControl || kind == ofp.TypeBundleAdd || ofp.FlushesConnections(m)
	}
}

func (d *Dispatcher) owesRemovals() bool {
	for r := range d.Table().All() {
		if r.Flags&flow.SendFlowRemoved != 0 {
			return true
		}
	}
	return false
}

// mayPutOff reports whether the bundle of a commit begins or continues a reload.
func (d *Dispatcher) mayPutOff(session string, commit ofp.BundleControl) bool {
	draft := d.drafts[bundleID{session, commit.ID}]
	inReload := draft != nil && (draft.wipes || d.reload.active)
	return inReload && !draft.mixed && draft.flags == commit.Flags
}

// Ahead is [Dispatcher.Forward] for messages that overtake a reload. They join the window too, and the
// next flush has their outcomes and replies. It reports whether the caller must now flush.
func (d *Dispatcher) Ahead(ctx context.Context, on device.Channel, events []trace.Event, now time.Time) (full bool, err error) {
	g := &d.reload
	if !g.active {
		d.beginReload(len(d.events), now)
	}
	first := len(d.events) - g.start
	keep := func(reply ofp.Message) { g.replies[first] = append(g.replies[first], reply) }
	errs := make([]*flow.Error, len(events))
	if control, notControl := ofp.ParseBundleControl(events[0].Raw); notControl == nil && control.Op == ofp.BundleCommit {
		errs[0], err = d.discard(ctx, on, &events[0], keep)
		d.followDraft(&events[0], errs[0] == nil)
		if contents := d.bundles.Note(events[0].Switch, events[0].Raw, errs[0] == nil); errs[0] == nil {
			g.commits[first] = contents
		}
	} else {
		err = d.forward(ctx, on, events, errs, keep)
	}
	for i, refusal := range errs {
		if refusal != nil {
			g.refusals[first+i] = refusal
		}
	}
	d.events, g.last = append(d.events, events...), now
	return d.reloadIsFull(now), err
}

func (d *Dispatcher) beginReload(start int, now time.Time) {
	d.reload = gathering{
		active: true, start: start, began: now,
		replies: map[int][]ofp.Message{}, refusals: map[int]*flow.Error{}, commits: map[int][]trace.Event{},
	}
}

func (d *Dispatcher) reloadIsFull(now time.Time) bool {
	return len(d.events)-d.reload.start >= largestReload || now.Sub(d.reload.began) >= longestReload
}

// gather takes the latest event if it belongs to a reload, and reports whether that must now end.
func (d *Dispatcher) gather(e *trace.Event, now time.Time) (taken, full bool) {
	isMessage := e.Kind == trace.Message
	mayBegin := !d.reload.active && d.reloads() && (!isMessage || d.MergeBarriers)
	if mayBegin && reload.Begins(e) {
		d.beginReload(len(d.events)-1, now)
	}
	if !d.reload.active {
		return false, false
	}
	d.reload.last = now
	var goesOn bool
	switch e.Kind {
	case trace.Mod:
		goesOn = reload.Takes(e)
	case trace.Barrier:
		goesOn = d.MergeBarriers
	case trace.Message: // a trace's messages are only fences, and its bundles have become mods
		goesOn = d.Absorbs(e) || (e.Raw != nil && d.MergeBarriers && isSetting(e.Raw))
	}
	return true, !goesOn || d.reloadIsFull(now)
}

func isSetting(m ofp.Message) bool {
	return m.Type() == ofp.TypeSetAsync || m.Type() == ofp.TypeSetConfig || ofp.FlushesConnections(m)
}
