package serve

import (
	"cmp"
	"context"
	"errors"
	"iter"

	"tailor/internal/bus"
	"tailor/internal/frontend"
	"tailor/internal/recovery"
	"tailor/internal/trace"
)

// This file reads the stored history for package recovery, and stores its verdicts.

// unrecordedRules is needed because only placeholders betray a renumbering, and a small table or a packed one has none.
const unrecordedRules = "the switch has rules of which there is no record, and their priorities are taken for the controller's; " +
	"if a tailor has renumbered it and lost its data, have the controller wipe them and send them again"

// readLedger returns the ledger after the last message that has a result: the
// checkpoint, and then each later event that its result does not reject.
// It reports whether it has given any mod the match that Open vSwitch would, as it does if nicira is set.
func (w *worker) readLedger(ctx context.Context, nicira bool) (l *recovery.Ledger, implied bool, err error) {
	saved := new(recovery.Checkpoint)
	data, err := w.log.Checkpoint(ctx)
	if err == nil && data != nil {
		saved, err = recovery.Decode(data)
	}
	if err != nil {
		return nil, false, err
	}
	if saved.Position > w.log.Committed {
		return nil, false, errors.New("the checkpoint is ahead of the results: a former owner is still writing, or the switch's streams were deleted")
	}
	results, err := w.log.Results(ctx, saved.Position)
	if err != nil {
		return nil, false, err
	}
	l = recovery.NewLedger(saved)
	err = w.read(ctx, saved.Position, w.log.Committed, func(raw bus.Message) {
		result := results[raw.Seq-saved.Position-1]
		if result.DuplicateOf != 0 {
			raw.Data = nil
		}
		m := decode(raw)
		for i := range m.events {
			implied = (nicira && frontend.Imply(&m.events[i])) || implied
			if result.Rejected(i) {
				l.Refuse(&m.events[i])
			} else {
				l.Enter(&m.events[i], result.Time)
			}
		}
		w.checkpoints.backlog += m.weight(l.Table.Len())
	})
	noHistory := data == nil && w.log.Committed == 0
	l.Adopts = l.Adopts || noHistory
	return l, implied, err
}

// read calls f with the messages after one position, up to another.
func (w *worker) read(ctx context.Context, after, through uint64, f func(bus.Message)) error {
	if after >= through {
		return nil
	}
	for d, err := range w.log.Messages(ctx, after+1) {
		if err != nil {
			return err
		}
		f(d.Message)
		if d.Seq == through {
			break
		}
	}
	return nil
}

// recover brings the switch to the ledger's state, and gives the events that were in
// flight their results. If the last of those is in the middle of a message, it returns that message.
func (w *worker) recover(ctx context.Context, l *recovery.Ledger) (unfinished *message, err error) {
	if w.modelled { // it ended with its owner, so nothing was in flight
		w.front.Resume(l)
		return nil, nil
	}
	var pending []bus.Message
	if err := w.read(ctx, w.position, w.log.Queued, func(m bus.Message) { pending = append(pending, m) }); err != nil {
		return nil, err
	}
	if w.panics.inRecovery || w.config.Observe { // then nothing counts as in flight
		pending, w.panics.inRecovery = nil, false
	}
	if w.config.Renumber && !w.config.Observe && !l.Renumbered && w.server.embedded != nil && w.server.config.Data == "" {
		w.owner.log.Warn().Msg("--renumber without --data: the controller's priorities are lost when this process ends; run tailor release first")
	}
	l.Fed = l.Fed || len(w.server.config.Controllers) > 0
	isNew := w.log.Committed == 0 && l.Adopts && !l.Renumbered && !l.Released
	before := valueOf(w.metrics.modsOut)
	save := func(l *recovery.Ledger) error { return w.storeLedger(ctx, l) }
	inFlight, err := w.front.Recover(ctx, l, w.eventsOf(pending, w.front.Device().Info().Nicira), save)
	if err != nil {
		return nil, err
	}
	if rules := w.front.Switch(); isNew && rules.Renumbers() && rules.Table().Len() > 0 {
		w.owner.log.Warn().Int("rules", rules.Table().Len()).Msg(unrecordedRules)
	}
	sent := valueOf(w.metrics.modsOut) - before
	w.metrics.repairs.Add(sent)
	w.owner.log.Info().Int("rules", w.front.Switch().Table().Len()).Int("sent", int(sent)).Msg("compared the switch with the wanted table")
	for ; len(inFlight) > 0; pending = pending[1:] {
		m := w.panics.disarm(decode(pending[0]))
		for ; len(inFlight) > 0 && !m.complete(); inFlight = inFlight[1:] {
			m.record(cmp.Or(inFlight[0].Refusal, inFlight[0].Event.Refusal))
		}
		if !m.complete() {
			unfinished = m
		} else if err := w.finish(ctx, m); err != nil {
			return nil, err
		}
	}
	return unfinished, nil
}

func (w *worker) eventsOf(messages []bus.Message, nicira bool) iter.Seq[*trace.Event] {
	return func(yield func(*trace.Event) bool) {
		for _, raw := range messages {
			events := w.panics.disarm(decode(raw)).events
			for i := range events {
				if nicira {
					frontend.Imply(&events[i])
				}
				if !yield(&events[i]) {
					return
				}
			}
		}
	}
}
