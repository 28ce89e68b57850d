package serve

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/backends"
	"tailor/backends/openflow"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/pipeline"
	"tailor/internal/proxy/relay"
)

// A term is one unbroken run of an owner on its switch. All of it belongs to
// one goroutine.
type term struct {
	*owner
	log     *bus.Log
	entries chan *entry // to the committer

	pipe *pipeline.Pipeline
	tcam *tcam.TCAM       // either this
	sw   *openflow.Switch // or this

	relay   *relay.Relay // the controllers' sessions
	standIn *standIn     // answers them for a TCAM
	bundles relay.Bundles

	open     []*message // pushed and not yet settled, oldest first
	position uint64     // the last settled message
	// Messages up to stale were queued while no switch was there to get them.
	stale uint64

	// What a checkpoint needs beside the pipeline's table.
	born    births
	objects objects
	foreign map[flow.Key]bool // other writers' rules, which it leaves out
	debt    int               // what restore would have to read again; see weight
	early   float64           // a share of the debt limit, so that switches under one load do not all save at once
	virgin  bool              // the switch has no history on this bus

	counted  tcam.Stats
	borrowed *pipeline.Workspace // holds the pipeline's own, while that uses a shared one
}

// runTerm returns nil after a drain, and else why the term ended.
func (o *owner) runTerm(life, working context.Context, generation uint64) error {
	log, err := o.server.store.OpenLog(life, o.name, generation)
	if err != nil {
		return err
	}
	o.progress.committed.Store(log.Committed)
	o.progress.queued.Store(log.Queued)
	t := &term{owner: o, log: log, position: log.Committed, entries: make(chan *entry, uncommitted), early: rand.Float64() / 3}

	// When the term fails, the results that it has are still committed.
	g, ctx := errgroup.WithContext(life)
	g.Go(func() error { return (&committer{o, log, t.entries}).run(ctx) })
	err = t.run(ctx, working, generation)
	close(t.entries)
	return cmp.Or(g.Wait(), err)
}

func (t *term) run(ctx, working context.Context, generation uint64) error {
	ledger, err := t.restore(ctx)
	if err != nil {
		return err
	}
	ledger.expire(time.Now())
	var rest *message
	if t.endpoint == nil {
		err = t.loadTCAM(ctx, ledger)
	} else if err = t.connect(ctx, working, generation, ledger); err == nil {
		defer t.sw.Close()
		rest, err = t.reconcile(ctx, ledger)
	}
	if err != nil {
		return err
	}
	if err := t.startRelay(); err != nil {
		return err
	}
	defer t.relay.Close()
	t.metrics.recoveries.Inc()
	t.noteTable(t.pipe.Table())
	t.resting.Store(nil)
	t.setConnection(bus.Connected)

	next := t.position + 1
	if rest != nil {
		next++
		if err := t.push(ctx, rest); err != nil {
			return err
		}
	}
	in := t.openInbox(ctx, next)
	defer in.close()
	return t.loop(ctx, working, in)
}

// loadTCAM makes the TCAM, which lasts no longer than the term.
func (t *term) loadTCAM(ctx context.Context, l *ledger) (err error) {
	if t.tcam, err = t.config.TCAM(nil); err != nil {
		return err
	}
	rules := l.table.Sorted()
	if err := t.tcam.Load(rules); err != nil {
		return fmt.Errorf("the saved table does not fit; raise --capacity: %w", err)
	}
	if err := t.startPipeline(ctx, t.config, t.tcam); err != nil {
		return err
	}
	t.pipe.Load(rules, time.Now())
	t.adopt(l)
	return nil
}

func (t *term) startPipeline(ctx context.Context, c pipeline.Config, backend backends.Backend) (err error) {
	t.update(func(s *bus.Status) { s.Profile, s.Capacity = c.Profile.Name, cmp.Or(c.Capacity, c.Profile.Capacity) })
	t.pipe, err = pipeline.New(c, leased{backend, t.server.member}, func(b *pipeline.Batch) error { return t.finish(ctx, b) })
	return err
}

// adopt takes over what the ledger knows beyond the rules.
func (t *term) adopt(l *ledger) {
	t.born, t.objects = l.born, l.objects
	for key, born := range l.born {
		if r := t.pipe.Table().Get(key); r != nil {
			t.pipe.SetDeadline(r, born.Add(time.Duration(r.HardTimeout)*time.Second))
		}
	}
}

// leased is a backend that is written to only while the lease is alive. The
// switch itself shuts out a write that was already on its way.
type leased struct {
	backends.Backend
	member *bus.Member
}

func (l leased) Apply(ctx context.Context, steps []backends.Step) ([]backends.Rejection, error) {
	if !l.member.Held() {
		return nil, errLapsed
	}
	return l.Backend.Apply(ctx, steps)
}
