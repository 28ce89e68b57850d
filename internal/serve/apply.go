package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"tailor/flow"
	"tailor/internal/dispatch"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
	"tailor/internal/trace"
)

// This file is the way of a message: its events go to the dispatcher, and the
// outcomes that come back make its result.

// take applies the next message of the queue.
func (w *worker) take(ctx context.Context, m *message) error {
	if err := w.catchUp(ctx, m); err != nil {
		return err
	}
	return w.apply(ctx, m)
}

// apply hands on those events of a message that have no outcome yet. Mods and
// barriers may stay in the dispatcher's window.
func (w *worker) apply(ctx context.Context, m *message) error {
	w.dispatcher.Wake()
	w.open = append(w.open, m)
	if m.Session != "" {
		m.session = w.relay.Session(m.Session)
	}
	w.dispatcher.MergeBarriers = w.config.MergeBarriers || (m.session != nil && m.session.MergeBarriers)
	now := time.Now()
	for events := m.events[m.recorded:]; len(events) > 0; {
		e := &events[0]
		if m.Seq <= w.stale && e.Mod.Buffer.Set {
			e.Mod.Buffer, e.Mod.Wire = flow.Option{}, nil // that packet is long gone
		}
		if m.session != nil {
			m.session.Screen(e)
		}
		taken := 1
		var err error
		switch {
		case e.Kind != trace.Message || e.Raw == nil || w.absorbs(m, e):
			err = w.push(ctx, e, now)
		case m.session != nil && !m.session.Forbids(e) && w.dispatcher.Overtakes(e):
			taken, err = w.overtake(ctx, m, events, now)
		default:
			taken, err = w.forward(ctx, m, events)
		}
		if err != nil {
			return err
		}
		events = events[taken:]
	}
	return w.finishComplete(ctx)
}

// absorbs reports whether a message joins a reload. One that an earlier owner may have sent needs more care.
func (w *worker) absorbs(m *message, e *trace.Event) bool {
	forbidden := m.session != nil && m.session.Forbids(e)
	return !forbidden && m.Seq > w.log.Queued && w.dispatcher.Absorbs(e)
}

func (w *worker) push(ctx context.Context, e *trace.Event, now time.Time) error {
	if full := w.dispatcher.Push(e, now); full {
		return w.flush(ctx)
	}
	return nil
}

// overtake passes a session's messages on at once, and lets them wait for their results with a reload.
func (w *worker) overtake(ctx context.Context, m *message, events []trace.Event, now time.Time) (taken int, err error) {
	taken, full, err := m.session.PassAhead(ctx, events, now)
	switch {
	case errors.Is(err, relay.ErrEnded):
		return w.forward(ctx, m, events)
	case err == nil && full:
		err = w.flush(ctx)
	}
	return taken, err
}

// flush applies the events that wait in the window.
func (w *worker) flush(ctx context.Context) error {
	if w.dispatcher.Pending() == 0 {
		return nil
	}
	b, err := w.dispatcher.Flush(ctx, time.Now())
	if err != nil {
		return err
	}
	w.count(b)
	return w.record(ctx, b)
}

func (w *worker) count(b *dispatch.Batch) {
	w.metrics.count(b, w.modelled)
}

// forward sends the first of m's remaining events, which is a message other than
// a flow-mod, and perhaps some that follow. It returns how many it took.
func (w *worker) forward(ctx context.Context, m *message, events []trace.Event) (taken int, err error) {
	if err := cmp.Or(w.flush(ctx), w.finishComplete(ctx)); err != nil {
		return 0, err
	}
	var b *dispatch.Batch
	if m.session != nil {
		b, err = m.session.Pass(ctx, events)
	}
	if m.session == nil || errors.Is(err, relay.ErrEnded) {
		b, err = w.forwardUnattended(ctx, m, &events[0])
	}
	if err != nil {
		return 0, err
	}
	w.count(b)
	return len(b.Errors), w.record(ctx, b)
}

// forwardUnattended sends a message whose replies nobody awaits: a publisher gets only results.
func (w *worker) forwardUnattended(ctx context.Context, m *message, e *trace.Event) (*dispatch.Batch, error) {
	refuse := func(code, why string) (*dispatch.Batch, error) {
		return dispatch.Outcome(&flow.Error{Code: code, Message: why}), nil
	}
	kind := ofp.Message(e.Raw).Type()
	switch {
	case dispatch.Lasting(e):
	case m.Session != "":
		return refuse(codeStale, "the controller that sent this "+kind.String()+" is gone, so it is not sent")
	case w.modelled:
		return dispatch.Outcome(nil), nil
	case m.Seq <= w.stale:
		return refuse(codeStale, "the switch was away when this "+kind.String()+" came, so it is not sent")
	case kind == ofp.TypeRoleRequest:
		return refuse("unsupported", "a role belongs to a connection: request it through tailor proxy")
	}
	if mayHaveBeenSent := m.Seq <= w.log.Queued; mayHaveBeenSent {
		return w.dispatcher.Repeat(ctx, e)
	}
	return w.dispatcher.Forward(ctx, nil, []trace.Event{*e}, func(ofp.Message) {})
}

// record gives the next events of the open messages their outcomes, and their controllers the answers that are owed.
func (w *worker) record(ctx context.Context, b *dispatch.Batch) error {
	for i, refusal := range b.Errors {
		if err := w.finishComplete(ctx); err != nil {
			return err
		}
		m := w.open[0]
		if m.session != nil {
			m.session.Answer(&m.events[m.recorded], refusal, b.RepliesTo(i))
		}
		m.record(refusal)
	}
	return w.finishComplete(ctx)
}

// finishComplete finishes the oldest messages, as far as all their events have outcomes.
func (w *worker) finishComplete(ctx context.Context) error {
	for len(w.open) > 0 && w.open[0].complete() {
		m := w.open[0]
		w.open[0], w.open = nil, w.open[1:]
		if err := w.finish(ctx, m); err != nil {
			return err
		}
	}
	return nil
}

// finish sends a message's result to be committed.
func (w *worker) finish(ctx context.Context, m *message) error {
	if m.result == nil {
		return nil
	}
	table := w.dispatcher.Table()
	w.position, m.result.Time = m.Seq, time.Now()
	w.checkpoints.backlog += m.weight(table.Len())
	m.recycle()
	w.noteTable(table)
	w.metrics.messages.Inc()
	e := &entry{result: m.result, queued: m.Time}
	if !m.result.OK {
		first := m.result.Errors[0]
		w.noteError(fmt.Sprintf("message %d, line %d: %s", m.Seq, first.Line, first.Message))
	}
	if m.dead {
		e.dead = &m.Message
		w.metrics.dead.Inc()
	}
	return w.submit(ctx, e)
}

func (w *worker) submit(ctx context.Context, e *entry) error {
	select {
	case w.entries <- e:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
