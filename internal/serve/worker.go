package serve

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/dispatch"
	"tailor/internal/proxy/relay"
	"tailor/internal/recovery"
	"tailor/internal/renumber"
	"tailor/internal/wait"
)

// A worker serves one unbroken connection to a switch. All of it belongs to one goroutine.
type worker struct {
	*owner
	log     *bus.Log
	entries chan *entry // to the committer

	dispatcher *dispatch.Dispatcher
	modelled   bool         // the switch exists only in memory
	relay      *relay.Relay // the controllers' sessions

	open     []*message // begun and without a result, oldest first
	position uint64     // the last message with a result
	// Messages up to stale were queued while no switch was there to get them.
	stale uint64
	ahead ahead

	checkpoints schedule
	nextAudit   time.Time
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

func (w *worker) run(ctx, working context.Context, generation uint64) error {
	ledger, firstMeeting, err := w.readLedger(ctx)
	if err != nil {
		return err
	}
	if err := w.connect(ctx, working, generation, ledger); err != nil {
		return err
	}
	defer w.dispatcher.Close()
	beginsRenumbering := w.dispatcher.Config().Renumber && !ledger.Renumbered && !w.modelled
	if beginsRenumbering {
		firstMeeting = true // the ledger of a shared switch lacks the rules that were there before tailor
		if err := w.recordRenumbering(ctx, ledger); err != nil {
			return err
		}
	}
	notes, unfinished, err := w.recover(ctx, ledger, firstMeeting)
	if err != nil {
		return err
	}
	w.relay, err = relay.Start(w.server.conn.NATS(), w.name, w.dispatcher, relay.Options{Fenced: w.fences(), Generation: notes.Generation})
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
	in := w.openInbox(ctx, next)
	defer in.close()
	if err := w.loop(ctx, working, in); err != nil {
		return err
	}
	return w.leave(ctx)
}

// fences reports whether tailor takes the master's role, to shut out former
// owners. An embedded bus has none, so there roles are left to controllers.
func (w *worker) fences() bool { return w.server.embedded == nil && !w.released }

// connect waits for the switch. Meanwhile the ledger answers for its table.
func (w *worker) connect(ctx, working context.Context, generation uint64, l *recovery.Ledger) (err error) {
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
	config := dispatch.Config{Config: w.config, Name: w.name, Renumbered: l.Renumbered, Permit: w.server.checkLease}
	if w.released {
		config.Exclusive, config.Renumber = false, false
	}
	w.dispatcher, err = dispatch.Connect(waiting, w.endpoint, config, options)
	if err != nil {
		return err
	}
	config = w.dispatcher.Config()
	w.noteProfile(config.Profile, config.Capacity)
	info := w.dispatcher.Device().Info()
	w.modelled = info.Modelled
	if !w.modelled {
		d := info.Description
		w.owner.log.Info().Str("hardware", d.Hardware).Str("software", d.Software).Str("profile", config.Profile.Name).Msg("connected")
		w.stale, err = w.log.Last(ctx)
	}
	if err != nil {
		w.dispatcher.Close()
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
func (w *worker) leave(ctx context.Context) error {
	if err := w.audit(ctx); err != nil {
		return err
	}
	if w.checkpoints.backlog > 0 {
		if err := w.checkpoint(ctx); err != nil {
			return err
		}
	}
	w.relay.Close()
	return w.dispatcher.Device().Resign(ctx)
}

// noteState keeps what the status says of the switch's rules.
func (w *worker) noteState() {
	w.noteTable(w.dispatcher.Table())
	warning := w.dispatcher.Warning()
	w.update(func(s *bus.Status) {
		if warning != "" && warning != s.Warning {
			w.owner.log.Warn().Msg(warning)
		}
		s.HeldBack, s.Warning, s.Released = w.dispatcher.HeldBack(), warning, w.released
	})
}

// release hands the switch back, and tells done the outcome.
func (w *worker) release(ctx context.Context, done chan<- error) error {
	err := w.flush(ctx)
	if err == nil {
		err = w.dispatcher.Release(ctx)
	}
	if err == nil {
		w.released = true
		err = w.checkpointNow(ctx)
	}
	w.noteState()
	done <- err
	if _, harmless := errors.AsType[*renumber.Refused](err); harmless {
		return nil
	}
	return err
}
