package simulation

import (
	"context"
	"errors"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/frontend"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
	"tailor/internal/trace"
)

// This file has every call of the code under test. It plays serve's worker, and
// tells the world of each outcome (record), reply (hear) and fallback (forced).

// What tailor promises of a reload.
const (
	reloadQuiet   = time.Second // a shorter silence does not end it
	longestReload = 5 * time.Second
)

var ctx = context.Background()

// A worker serves one link. After an error it is not used again.
type worker struct {
	*world
	front *frontend.Front // nil until the switch has been met
	// unrecorded says that a checkpoint is owed, and recovered that the recovery is over.
	unrecorded, recovered bool
}

// events is what a message is decoded into.
type events = []trace.Event

// eventsOf decodes a message only once, however many workers read it. They must not change its events.
func eventsOf(m *message) events {
	if m.events == nil {
		m.events = must.Get(trace.AppendProxied(make(events, 0, m.count), m.session, m.data))
	}
	return m.events
}

// startWorker recovers the switch, and takes the messages that have no result. It returns a worker even with an error.
func startWorker(w *world) (*worker, error) {
	ledger := readLedger(&w.queue)
	ledger.Expire(w.now)
	o, k := w.options, &worker{world: w}
	w.released = ledger.Released
	k.front = must.Get(frontend.New(ctx, w.link, frontend.Config{
		Fit: ledger.Fit, Audits: true, Now: func() time.Time { return w.now }, Report: k.report,
		Config: pipeline.Config{
			Profile: o.profile(), Capacity: o.capacity, Batch: o.batch, MergeBarriers: o.mergeBarriers,
			Exclusive: o.exclusive && !w.released, Renumber: o.renumber && !w.released,
		},
	}))
	k.front.Listen(func(_ device.Channel, m ofp.Message) { w.hear(m) })

	var pending []*trace.Event
	for _, m := range w.queue.messages[w.queue.stored:] {
		events := eventsOf(m)
		for i := range events {
			pending = append(pending, &events[i])
		}
	}
	inFlight, err := k.front.Recover(ctx, ledger, slices.Values(pending), k.storeLedger)
	if err != nil {
		return k, err
	}
	k.recovered = true
	for _, f := range inFlight {
		w.record(f.Refusal)
	}
	k.payCheckpoint()
	for _, m := range w.queue.messages[w.queue.finished:] {
		if err := k.take(m); err != nil {
			return k, err
		}
	}
	return k, nil
}

func (k *worker) storeLedger(l *recovery.Ledger) error {
	k.queue.storeCheckpoint(l.Checkpoint(uint64(k.queue.stored)).Encode())
	return nil
}

func readLedger(q *queue) *recovery.Ledger {
	saved := new(recovery.Checkpoint)
	if q.checkpoint != nil {
		saved = must.Get(recovery.Decode(q.checkpoint))
	}
	l := recovery.NewLedger(saved)
	for _, m := range q.messages[saved.Position:q.stored] {
		events := eventsOf(m)
		for i := range events {
			if m.outcomes[i] != nil {
				l.Refuse(&events[i])
			} else {
				l.Enter(&events[i], m.at)
			}
		}
	}
	l.Adopts = l.Adopts || (q.checkpoint == nil && q.stored == 0)
	return l
}

// take hands on those events of a message that have no outcome yet.
func (k *worker) take(m *message) error {
	return k.front.Take(ctx, sender{k, m.session == k.session}, eventsOf(m)[len(m.outcomes):])
}

// A sender is the controller's session.
type sender struct {
	*worker
	alive bool
}

func (sender) MergesBarriers() bool      { return false }
func (sender) MayWrite() bool            { return true }
func (s sender) Reacts() bool            { return s.alive }
func (sender) Silent(time.Duration) bool { return true }

func (s sender) Pass(events events, forward frontend.Forward) ([]*flow.Error, error) {
	switch {
	case s.alive:
		return forward(frontend.Passage{Events: events[:together(events)], Answer: s.hear})
	case frontend.Lasting(&events[0]):
		return forward(frontend.Passage{Events: events[:1], Again: true})
	}
	return []*flow.Error{{Code: frontend.Stale}}, nil
}

// together returns how many events the relay would pass at once.
func together(events []trace.Event) int {
	if events[0].Kind == trace.Mod {
		return len(events)
	}
	kind, n := ofp.Message(events[0].Raw).Type(), 1
	for n < len(events) && ofp.Message(events[n].Raw).Type() == kind && (kind == ofp.TypeBundleAdd || kind == ofp.TypePacketOut) {
		n++
	}
	return n
}

func (k *worker) report(b *frontend.Batch) error {
	k.forced(b.Forced, b.Declines)
	k.unrecorded = k.unrecorded || b.Unrecorded
	for i, refusal := range b.Errors {
		for _, reply := range b.Replies[i] {
			k.hear(reply)
		}
		k.record(refusal)
	}
	return nil
}

// due returns when to call tick. The world also calls it after each message and each timeout.
func (k *worker) due() time.Time {
	at, _ := k.front.Due() // an audit always is
	return at
}

func (k *worker) tick() error {
	err := k.front.Tick(ctx, false)
	if err == nil {
		k.payCheckpoint()
	}
	return err
}

// checkpoint has one stored as soon as that cuts nothing short.
func (k *worker) checkpoint() error {
	k.unrecorded = true
	err := k.front.Settle(ctx)
	if err == nil {
		k.payCheckpoint()
	}
	return err
}

func (k *worker) payCheckpoint() {
	betweenMessages := k.queue.idle() || len(k.queue.messages[k.queue.finished].outcomes) == 0
	if k.unrecorded && k.front.Idle() && betweenMessages {
		c := k.front.Checkpoint(uint64(k.queue.finished), func(session string) bool { return session == k.session })
		k.queue.storeCheckpoint(c.Encode())
		k.unrecorded = false
	}
}

// linkLost is the worker's last call if its link has failed and its process lives.
func (k *worker) linkLost() {
	k.queue.storeResults()
	if k.recovered && k.front.Switch().Translates() {
		l := readLedger(&k.queue)
		l.Recall(new(k.front.Switch().Snapshot()))
		must.Do(k.storeLedger(l))
	}
}

// leave stops in good order. No event is waiting.
func (k *worker) leave() error {
	if err := k.front.Audit(ctx); err != nil {
		return err
	}
	return k.checkpoint()
}

// release hands the switch back, and sets world.released unless tailor declines. No event is waiting.
func (k *worker) release() error {
	err := k.front.Release(ctx)
	if errors.Is(err, frontend.ErrFull) {
		return nil
	}
	if err != nil {
		return err
	}
	k.released = true
	return k.checkpoint()
}

// reclaim ends a release, as the operator does while tailor is stopped.
func reclaim(q *queue) {
	if l := readLedger(q); l.Released {
		l.Released = false
		q.storeCheckpoint(l.Checkpoint(uint64(q.stored)).Encode())
	}
}
