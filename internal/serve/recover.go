package serve

import (
	"context"
	"errors"
	"iter"

	"tailor/internal/bus"
	"tailor/internal/recovery"
	"tailor/internal/trace"
)

// This file reads the stored history for package recovery, and stores its verdicts.

// readLedger returns the ledger after the last message that has a result: the
// checkpoint, and then each later event that its result does not reject.
func (w *worker) readLedger(ctx context.Context) (l *recovery.Ledger, firstMeeting bool, err error) {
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
			if result.Rejected(i) {
				l.Refuse(&m.events[i])
			} else {
				l.Enter(&m.events[i], result.Time)
			}
		}
		w.checkpoints.backlog += m.weight(l.Table.Len())
	})
	noHistory := data == nil && w.log.Committed == 0
	return l, noHistory || saved.Adopts, err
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
func (w *worker) recover(ctx context.Context, l *recovery.Ledger, firstMeeting bool) (notes recovery.Notes, unfinished *message, err error) {
	var pending []bus.Message
	if !w.modelled { // a modelled device ended with its owner, so nothing was in flight
		err = w.read(ctx, w.position, w.log.Queued, func(m bus.Message) { pending = append(pending, m) })
	}
	if err != nil {
		return notes, nil, err
	}
	recovered, err := w.dispatcher.Recover(ctx, l, eventsOf(pending), firstMeeting)
	if err != nil {
		return notes, nil, err
	}
	w.metrics.repairs.Add(float64(recovered.Sent))
	if !w.modelled {
		w.owner.log.Info().Int("rules", w.dispatcher.Table().Len()).Int("sent", recovered.Sent).Msg("compared the switch with the wanted table")
	}
	if recovered.Unrecorded {
		w.checkpoints.force()
	}
	for flown := recovered.Flown; len(flown) > 0; pending = pending[1:] {
		m := decode(pending[0])
		for ; len(flown) > 0 && !m.complete(); flown = flown[1:] {
			m.record(flown[0].Refusal)
		}
		if !m.complete() {
			unfinished = m
		} else if err := w.finish(ctx, m); err != nil {
			return notes, nil, err
		}
	}
	return recovered.Notes, unfinished, nil
}

func eventsOf(messages []bus.Message) iter.Seq[*trace.Event] {
	return func(yield func(*trace.Event) bool) {
		for _, raw := range messages {
			events := decode(raw).events
			for i := range events {
				if !yield(&events[i]) {
					return
				}
			}
		}
	}
}
