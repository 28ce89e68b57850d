package serve

import (
	"context"
	"errors"
	"fmt"
	"time"

	"tailor/flow"
	"tailor/internal/frontend"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
	"tailor/internal/proxy/relay"
	"tailor/internal/recovery"
)

// This file is the way of a message: its events go to the front end, and the
// outcomes that come back make its result.

// take applies the next message of the queue.
func (w *worker) take(ctx context.Context, m *message) error {
	w.taken = m.Seq
	w.panics.disarm(m)
	if err := w.catchUp(ctx, m); err != nil {
		return err
	}
	return w.apply(ctx, m)
}

// apply hands on those events of a message that have no outcome yet.
func (w *worker) apply(ctx context.Context, m *message) error {
	w.open = append(w.open, m)
	if m.Session != "" {
		m.session = w.relay.Session(m.Session)
	}
	events := m.events[m.recorded:]
	for i := 0; i < len(events) && m.Seq <= w.stale; i++ {
		if mod := &events[i].Mod; mod.Buffer.Set {
			mod.Buffer, mod.Wire = flow.Option{}, nil // that packet is long gone
		}
	}
	for len(events) > 0 {
		n := len(events)
		if m.session != nil {
			n = m.session.Screen(events)
		}
		var err error
		if w.observer != nil {
			n, err = w.observe(ctx, m, events[:n])
		} else {
			err = w.front.Take(ctx, sender{w, m}, events[:n])
		}
		if err != nil {
			return err
		}
		events = events[n:]
	}
	return w.finishComplete(ctx)
}

// A sender is a message's author, as the front end knows it.
type sender struct {
	*worker
	*message
}

func (s sender) MergesBarriers() bool { return s.session != nil && s.session.MergeBarriers }
func (s sender) MayWrite() bool       { return s.session == nil || s.session.MayWrite() }
func (s sender) Reacts() bool         { return s.session != nil && s.session.Reacts() }

func (s sender) Silent(length time.Duration) bool {
	if s.session != nil && s.session.TellsSilence() {
		return s.session.Silent(length)
	}
	return s.taken >= s.progress.queued.Load() // else something is stored, and still on its way here
}

func (s sender) Pass(events []event.Event, forward frontend.Forward) ([]*flow.Error, error) {
	if s.session == nil {
		return s.passUnattended(&events[0], forward)
	}
	refusals, err := s.session.Pass(events, forward)
	if errors.Is(err, relay.ErrEnded) {
		return s.passUnattended(&events[0], forward)
	}
	return refusals, err
}

// passUnattended sends a message whose replies nobody awaits: a publisher gets only results.
func (s sender) passUnattended(e *event.Event, forward frontend.Forward) ([]*flow.Error, error) {
	refuse := func(code, why string) ([]*flow.Error, error) { return []*flow.Error{{Code: code, Message: why}}, nil }
	kind := ofp.Message(e.Raw).Type()
	switch {
	case e.Kind == event.Barrier:
		return []*flow.Error{nil}, nil
	case e.Kind == event.Mod, frontend.Lasting(e):
	case s.Session != "":
		return refuse(frontend.Stale, "the controller that sent this "+kind.String()+" is gone, so it is not sent")
	case s.modelled:
		return []*flow.Error{nil}, nil
	case s.Seq <= s.stale:
		return refuse(frontend.Stale, "the switch was away when this "+kind.String()+" came, so it is not sent")
	case kind == ofp.TypeRoleRequest:
		return refuse("unsupported", "a role belongs to a connection: request it through tailor proxy")
	}
	return forward(frontend.Passage{Events: []event.Event{*e}, Again: s.Seq <= s.log.Queued})
}

// report gives the next events of the open messages their outcomes, and their controllers the answers that are owed.
func (w *worker) report(ctx context.Context, b *frontend.Batch) error {
	w.metrics.count(b, w.modelled)
	if w.config.Observe {
		w.metrics.trial.count(b, w.modelled)
	}
	w.tell(b)
	if b.Unrecorded {
		w.checkpoints.force()
	}
	if len(b.Events) == 0 {
		w.checkpoints.backlog += recovery.RuleBytes * b.Changed
		w.noteState()
	}
	for i, refusal := range b.Errors {
		if err := w.finishComplete(ctx); err != nil {
			return err
		}
		m := w.open[0]
		if m.session != nil && !b.Passed[i] {
			m.session.Answer(&m.events[m.recorded], refusal, b.Replies[i])
		}
		m.record(refusal)
	}
	if b.Declines > 0 {
		w.noteState()
	}
	return w.finishComplete(ctx)
}

// namedDeeds is the most rules that one batch names in the log.
const namedDeeds = 1000

// tell logs what tailor has done of its own accord, and a reload that was cut short.
func (w *worker) tell(b *frontend.Batch) {
	log := &w.owner.log
	for _, deed := range b.Deeds[:min(len(b.Deeds), namedDeeds)] {
		log.Warn().Stringer("rule", deed.Rule).Msg(deed.Verb.Explain())
	}
	if len(b.Deeds) > namedDeeds {
		log.Warn().Int("rules", len(b.Deeds)-namedDeeds).Msg("more rules were treated likewise; tailor_unasked_rules_total counts them")
	}
	switch cut := b.Cut; {
	case cut == nil:
	case cut.Cause != "":
		log.Warn().Int("rules", cut.Missing).Stringer("silence", cut.Silence.Round(time.Millisecond)).Str("cause", cut.Cause).
			Msg("a reload was cut short, and rules were deleted that came back")
	default:
		log.Warn().Int("rules", cut.Missing).Stringer("silence", cut.Silence.Round(time.Millisecond)).
			Msgf("a reload was cut short, and rules were deleted that came back: --reload-wait %s would have covered the silence", cut.Covering())
	}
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
	table := w.front.Switch().Table()
	w.position, m.result.Time = m.Seq, time.Now()
	w.checkpoints.backlog += m.weight(table.Len())
	w.spent = append(w.spent, m)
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
