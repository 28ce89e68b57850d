package serve

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/frontend"
	"tailor/internal/proxy/relay"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
	"tailor/internal/wait"
)

// A worker serves one unbroken connection to a switch. All of it belongs to one goroutine.
type worker struct {
	*owner
	log     *bus.Log
	entries chan *entry // to the committer

	front    *frontend.Front
	modelled bool         // the switch exists only in memory
	relay    *relay.Relay // the controllers' sessions
	observer *observer    // nil without --observe

	open     []*message // begun and without a result, oldest first
	spent    []*message // finished, though the front end may still hold their events
	taken    uint64     // the last message that has been begun
	position uint64     // the last message with a result
	// Messages up to stale were queued while no switch was there to get them.
	stale uint64
	ahead ahead

	checkpoints schedule
	released    bool // the operator has taken the switch back
}

// work runs one worker. It returns nil after a drain, and else why the worker ended.
func (o *owner) work(life, working context.Context, generation uint64) error {
	log, err := o.server.store.OpenLog(life, o.name, generation)
	if err != nil {
		return err
	}
	o.progress.committed.Store(log.Committed)
	o.progress.queued.Store(log.Queued)
	w := &worker{owner: o, log: log, position: log.Committed, entries: make(chan *entry, uncommitted), checkpoints: newSchedule()}

	// When the worker fails, the results that it has are still committed.
	g, ctx := errgroup.WithContext(life)
	g.Go(func() error { return (&committer{o, log, w.entries}).run(ctx) })
	err = w.run(ctx, working, generation)
	close(w.entries)
	return cmp.Or(g.Wait(), err)
}

func (w *worker) run(ctx, working context.Context, generation uint64) (err error) {
	defer w.contain(&err)
	ledger, implied, err := w.readLedger(ctx, true)
	if err == nil {
		err = w.checkObservable(ledger)
	}
	if err == nil {
		err = w.recall(ctx, ledger)
	}
	if err == nil {
		err = w.connect(ctx, working, generation, ledger)
	}
	if err != nil {
		return err
	}
	defer w.front.Close()
	if implied && !w.front.Device().Info().Nicira {
		if ledger, _, err = w.readLedger(ctx, false); err != nil {
			return err
		}
	}
	unfinished, err := w.recover(ctx, ledger)
	if err != nil {
		return err
	}
	defer w.remember()
	w.startObserver(ctx)
	w.relay, err = relay.Start(w.server.conn.NATS(), w.name, w.front, relay.Options{Fenced: w.fences(), Generation: w.front.Generation()})
	if err != nil {
		return err
	}
	defer w.relay.Close()
	if w.checkpoints.forced() && unfinished == nil {
		if err := w.checkpointNow(ctx); err != nil {
			return err
		}
	}
	w.metrics.recoveries.Inc()
	w.noteState()
	w.resting.Store(nil)
	w.setConnection(bus.Connected)
	stopProxies := w.startProxies(ctx)
	defer stopProxies()

	next := w.position + 1
	if unfinished != nil {
		next++
		if err := w.apply(ctx, unfinished); err != nil {
			return err
		}
	}
	w.taken = next - 1
	in := w.openInbox(ctx, next)
	defer in.close()
	if err := w.loop(ctx, working, in); err != nil {
		return err
	}
	return w.leave(ctx)
}

// remember leaves the next worker what only this one knows: where rules have moved, and what they had counted.
func (w *worker) remember() {
	if rules := w.front.Switch(); rules.Translates() && !w.modelled {
		w.recalled = &recalled{rules.Snapshot(), w.position}
	}
}

// recalled is a worker's last snapshot, and the last message that it had finished.
type recalled struct {
	reconcile.Snapshot
	position uint64
}

// recall stores what the last worker has left, so that a lost link costs no counter or age.
func (w *worker) recall(ctx context.Context, l *recovery.Ledger) error {
	last := w.recalled
	w.recalled = nil
	if last == nil || last.position != w.position {
		return nil
	}
	l.Recall(&last.Snapshot)
	return w.storeLedger(ctx, l)
}

// fences reports whether tailor takes the master's role, to shut out former
// owners. An embedded bus has none, so there roles are left to controllers.
func (w *worker) fences() bool { return w.server.embedded == nil && !w.released && !w.config.Observe }

// connect waits for the switch. Meanwhile the ledger answers for its table.
func (w *worker) connect(ctx, working context.Context, generation uint64, l *recovery.Ledger) (err error) {
	w.released = l.Released
	w.update(func(s *bus.Status) { s.Released = l.Released })
	l.Expire(time.Now())
	w.resting.Store(l.Checkpoint(w.position))
	w.noteTable(&l.Table)
	waiting, cancel := context.WithCancel(working)
	defer cancel()
	go w.watchQueue(waiting)

	options := device.Options{
		Name: w.name, NATS: w.server.conn.NATS(), Timeout: w.server.config.SwitchTimeout, OnRetry: w.warn, Saved: l.Table.Sorted(),
	}
	if w.fences() {
		options.Generation = generation
	}
	config := frontend.Config{
		Config: w.config, Name: w.name, Fit: l.Fit, Permit: w.server.checkLease, Audits: true, Cautious: w.panics.cautious(),
		Report: func(b *frontend.Batch) error { return w.report(ctx, b) },
	}
	if w.released || config.Cautious {
		config.Exclusive, config.Renumber = false, false
	}
	if config.Cautious {
		config.Batch = 1
	}
	if config.Observe {
		config.Config, config.Audits = passingThrough(w.config), false
	}
	w.front, err = frontend.Connect(waiting, w.endpoint, config, options)
	if err != nil {
		return err
	}
	settings := w.front.Switch().Config()
	w.noteProfile(settings.Profile, settings.Capacity)
	info := w.front.Device().Info()
	w.modelled = info.Modelled
	if !w.modelled {
		d := info.Description
		w.owner.log.Info().Str("hardware", d.Hardware).Str("software", d.Software).Str("profile", settings.Profile.Name).Msg("connected")
		w.stale, err = w.log.Last(ctx)
	}
	if err != nil {
		w.front.Close()
	}
	return err
}

// watchQueue keeps the queue's depth up to date while nothing reads it.
func (w *worker) watchQueue(ctx context.Context) {
	for wait.For(ctx, time.Second) {
		if last, err := w.log.Last(ctx); err == nil {
			w.progress.queued.Store(last)
		}
	}
}

// leave ends a drain. The checkpoint must not keep a rule that the switch has dropped.
// A reload that is still open stays in the queue, for the next owner.
func (w *worker) leave(ctx context.Context) error {
	err := w.front.Settle(ctx)
	if err == nil {
		err = w.front.Audit(ctx)
	}
	if err == nil && w.checkpoints.backlog > 0 && w.front.Idle() {
		err = w.submit(ctx, &entry{checkpoint: w.snapshot()})
	}
	if err != nil {
		return err
	}
	w.relay.Close()
	return w.front.Device().Resign(ctx)
}

// noteState keeps what the status says of the switch's rules.
func (w *worker) noteState() {
	rules, warnings := w.front.Switch(), w.front.Warnings()
	if w.panics.cautious() {
		warnings = slices.Insert(warnings, 0, w.panics.warning())
	}
	w.noteTable(rules.Table())
	w.update(func(s *bus.Status) {
		for _, warning := range warnings {
			if !strings.Contains(s.Warning, warning) {
				w.owner.log.Warn().Msg(warning)
			}
		}
		s.HeldBack, s.Warning, s.Released = rules.HeldBack().Len(), strings.Join(warnings, "; "), w.released
	})
}
