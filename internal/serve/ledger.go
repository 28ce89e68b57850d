package serve

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/pipeline"
	"tailor/internal/proxy/relay"
	"tailor/internal/trace"
)

// A ledger works out what a switch should hold, without sending it anything.
type ledger struct {
	table   flow.Table
	born    births
	objects objects
	bundles relay.Bundles
}

// births says when each rule that has a timeout was last written.
type births map[flow.Key]time.Time

func (b births) follow(changes []flow.Change, now time.Time) {
	for _, c := range changes {
		if c.New != nil && c.New.Expires() {
			b[c.New.Key()] = now
		} else if c.Old != nil && c.Old.Expires() {
			delete(b, c.Old.Key())
		}
	}
}

// left returns what remains of one of r's timeouts if no packet has refreshed it.
func (b births) left(r *flow.Rule, timeout uint16, now time.Time) time.Duration {
	return b[r.Key()].Add(time.Duration(timeout) * time.Second).Sub(now)
}

func newLedger(s *snapshot) *ledger {
	l := &ledger{born: births{}}
	maps.Copy(l.born, s.born)
	for _, r := range s.rules {
		l.table.Commit(flow.Change{New: r})
	}
	for _, m := range s.objects {
		l.objects.note(m)
	}
	for _, add := range s.bundles {
		l.bundles.Note(add.Session, add.Message, true)
	}
	return l
}

func (l *ledger) snapshot(position uint64) *snapshot {
	return &snapshot{position, l.objects.messages(), slices.Collect(l.table.All()), maps.Clone(l.born), l.bundles.All()}
}

// enter runs an event that the switch accepted at the given time, and returns
// its changes.
func (l *ledger) enter(e *trace.Event, at time.Time) (changes []flow.Change) {
	switch e.Kind {
	case trace.Mod:
		m := e.Mod
		m.Flags &^= flow.CheckOverlap // what it overlaps here had expired there
		changes, _ = l.table.Effect(nil, &m)
	case trace.Message:
		if bundle := l.bundles.Note(e.Switch, e.Raw, true); bundle != nil {
			for i := range bundle {
				changes = append(changes, l.enter(&bundle[i], at)...)
			}
			return changes
		}
		l.objects.note(e.Raw)
		for _, r := range pipeline.Orphans(&l.table, e.Raw) {
			changes = append(changes, flow.Change{Old: r})
		}
	}
	l.commit(changes, at)
	return changes
}

func (l *ledger) commit(changes []flow.Change, at time.Time) {
	for _, c := range changes {
		l.table.Commit(c)
	}
	l.born.follow(changes, at)
}

// expire removes the rules whose hard timeout has ended.
func (l *ledger) expire(now time.Time) {
	for key := range l.born {
		if r := l.table.Get(key); r.HardTimeout != 0 && l.born.left(r, r.HardTimeout, now) <= 0 {
			l.commit([]flow.Change{{Old: r}}, now)
		}
	}
}

// restore returns the ledger after the last message that has a result: the
// checkpoint, and then each later event that its result does not reject.
func (t *term) restore(ctx context.Context) (*ledger, error) {
	s := new(snapshot)
	data, err := t.log.Checkpoint(ctx)
	if err == nil && data != nil {
		s, err = decodeCheckpoint(data)
	}
	if err != nil {
		return nil, err
	}
	if s.position > t.log.Committed {
		return nil, errors.New("the checkpoint is ahead of the results: a former owner is still writing, or the switch's streams were deleted")
	}
	t.virgin = data == nil && t.log.Committed == 0
	results, err := t.log.Results(ctx, s.position)
	if err != nil {
		return nil, err
	}
	l := newLedger(s)
	err = t.read(ctx, s.position, t.log.Committed, func(raw bus.Message) {
		result := results[raw.Seq-s.position-1]
		if result.DuplicateOf != 0 {
			raw.Data = nil
		}
		m := decode(raw)
		for i := range m.events {
			if !result.Rejected(i) {
				l.enter(&m.events[i], result.Time)
			} else {
				l.bundles.Note(raw.Session, m.events[i].Raw, false)
			}
		}
		t.debt += m.weight(l.table.Len())
	})
	return l, err
}

// read calls f with the messages after one position, up to another.
func (t *term) read(ctx context.Context, after, through uint64, f func(bus.Message)) error {
	if after >= through {
		return nil
	}
	for d, err := range t.log.Messages(ctx, after+1) {
		if err != nil {
			return err
		}
		if f(d.Message); d.Seq == through {
			break
		}
	}
	return nil
}
