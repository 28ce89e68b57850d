package serve

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/frontend"
	"tailor/internal/openflow/event"
	"tailor/internal/pipeline"
	"tailor/internal/proxy/relay"
	"tailor/internal/recovery"
	"tailor/internal/shadow"
	"tailor/profiles"
)

// This file is --observe. The worker's own front end has no options, and only follows what
// the controllers send. A copy of each event goes to a shadow, which has the options.

// An audit reads the switch by another way than the controller writes to it, so it waits for a pause.
const (
	auditEvery   = 5 * time.Second
	auditPause   = time.Second
	auditAtLeast = time.Minute // pause or not
)

// An observer is a worker's part of --observe.
type observer struct {
	shadow *shadow.Shadow

	audited, written time.Time
	undecided        bool // the last audit has left a question open
	published        bool // the last message was a publisher's
}

// passingThrough returns the settings under which mods go as they came.
func passingThrough(c pipeline.Config) pipeline.Config {
	return pipeline.Config{Observe: true, Scheme: "plain", Profile: c.Profile, Capacity: c.Capacity}
}

// checkObservable refuses a switch on which the controller's mods would miss their rules.
func (w *worker) checkObservable(l *recovery.Ledger) error {
	if !w.config.Observe || !l.Renumbered {
		return nil
	}
	return fmt.Errorf(`it is still renumbered, so it cannot be observed: run "tailor release %s" first, `+
		"with its --data and --switch or on a serve without --observe", w.name)
}

func (w *worker) startObserver(ctx context.Context) {
	if !w.config.Observe {
		return
	}
	series := w.metrics.trial
	count := func(mods int, milliseconds float64) {
		series.wouldSend.Add(float64(mods))
		series.wouldTake.Add(milliseconds / 1000)
	}
	c := shadow.Config{Config: w.config, Resumed: w.shadowed, Count: count, Find: w.noteFinding}
	w.observer, w.shadowed = &observer{shadow: shadow.Start(ctx, w.front, c), audited: time.Now()}, true
}

// observe deals with the first of a message's screened events, and returns how many.
func (w *worker) observe(ctx context.Context, m *message, events []event.Event) (taken int, err error) {
	from := sender{w, m}
	mayWrite := from.MayWrite()
	if m.Session != "" && w.front.Relays() {
		taken, err = w.relayEvents(ctx, m, events)
	}
	if errors.Is(err, relay.ErrEnded) { // they are lost, as they would be with a connection to the switch
		for range events {
			m.record(&flow.Error{Code: frontend.Stale, Message: "the controller that sent this is gone, so it is not sent"})
		}
		return len(events), nil
	}
	if err != nil {
		return 0, err
	}
	if taken > 0 {
		events = events[:taken]
		err = w.front.Follow(ctx, events, mayWrite)
	} else {
		err = w.front.Take(ctx, from, events)
	}
	o := w.observer
	if err == nil && mayWrite {
		o.shadow.Take(ctx, from, slices.Clone(events))
	}
	if slices.ContainsFunc(events, func(e event.Event) bool { return e.Kind == event.Mod || relay.AboutRules(e.Raw) }) {
		o.written = time.Now()
	}
	o.published = m.Session == ""
	return len(events), err
}

// relayEvents sends a controller's events after all that came before them.
func (w *worker) relayEvents(ctx context.Context, m *message, events []event.Event) (taken int, err error) {
	if err := w.front.Settle(ctx); err != nil {
		return 0, err
	}
	if m.session == nil {
		return 0, relay.ErrEnded
	}
	return m.session.Relay(events)
}

func (o *observer) nextAudit() time.Time {
	due := o.audited.Add(auditEvery)
	if o.undecided {
		due = o.audited.Add(auditPause)
	}
	due = slices.MaxFunc([]time.Time{due, o.written.Add(auditPause)}, time.Time.Compare)
	return slices.MinFunc([]time.Time{due, o.audited.Add(auditAtLeast)}, time.Time.Compare)
}

// due returns when the worker next has something to do unasked.
func (w *worker) due() time.Time {
	due, isDue := w.front.Due()
	if w.observer == nil {
		return due // an audit always is
	}
	times := []time.Time{w.observer.nextAudit()}
	if isDue {
		times = append(times, due)
	}
	if due, isDue := w.observer.shadow.Due(); isDue {
		times = append(times, due)
	}
	return slices.MinFunc(times, time.Time.Compare)
}

// tickObserver is doDue for the observer, if there is one.
func (w *worker) tickObserver(ctx context.Context, more bool) error {
	o := w.observer
	if o == nil {
		return nil
	}
	if o.published && !more && w.taken >= w.progress.queued.Load() {
		o.shadow.Settle(ctx)
	}
	o.shadow.Tick(ctx, more)
	if time.Now().Before(o.nextAudit()) || !w.front.Idle() {
		return nil
	}
	if err := w.front.Audit(ctx); err != nil {
		return err
	}
	o.undecided, o.audited = o.shadow.Compare(ctx, w.isAlive), time.Now()
	return nil
}

// noteFinding keeps the first finding of each kind.
func (o *owner) noteFinding(f shadow.Finding) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.findings[f.Kind] != "" {
		return
	}
	if o.findings == nil {
		o.findings = map[shadow.Kind]string{}
	}
	o.findings[f.Kind] = f.Text
	entry := o.log.Warn()
	if f.Stack != "" {
		entry.Str("stack", f.Stack)
	}
	entry.Msg(f.Text)
}

// observed is the one answer that status, the metrics and the page give. It needs the lock.
func (o *owner) observed() *bus.Observed {
	if !o.config.Observe {
		return nil
	}
	series := o.metrics.trial
	answer := &bus.Observed{
		Mods: int(valueOf(series.mods)), WouldSend: int(valueOf(series.wouldSend)),
		DirectMS: 1000 * valueOf(series.direct), WouldMS: 1000 * valueOf(series.wouldTake),
	}
	if p := o.profile; p != nil && p.Source != profiles.Default().Source {
		answer.ProfileMeasured, answer.Assumed = len(p.Assumed) == 0, p.Assumed
	}
	for _, kind := range slices.Sorted(maps.Keys(o.findings)) {
		answer.Unsafe = append(answer.Unsafe, o.findings[kind])
	}
	return answer
}
