package replay

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/internal/frontend"
	"tailor/internal/openflow/ofp"
	"tailor/internal/replay/verify"
	"tailor/internal/trace"
	"tailor/internal/wait"
)

// A player replays the events of one switch. Where the trace has times, it forms
// batches as serve would have: the window is taken when it is due and the switch is free.
type player struct {
	*run
	name     string
	start    []*flow.Rule // the preloaded rules
	front    *frontend.Front
	modelled bool // the switch takes no real time
	witness  witness
	rules    int           // that the result already counts
	waiting  []trace.Event // that the front end may still hold
	loading  bool
	// clock is the front end's time. A switch's events are heard on other goroutines.
	clock atomic.Pointer[time.Time]
	// began is when the latest batch began, and free when it ended.
	began, free time.Time
}

func newPlayer(ctx context.Context, r *run, name string) (*player, error) {
	p := &player{run: r, name: name, start: r.preloaded(name), witness: witness{emit: r.emit, ops: r.ops}}
	p.clock.Store(new(time.Now()))
	if err := p.connect(ctx); err != nil {
		return nil, err
	}
	p.witness.table = p.table()
	if err := p.preload(ctx); err != nil {
		return nil, err
	}
	p.countRules()
	r.result.sample(0, true)
	return p, p.compare()
}

func (p *player) table() *flow.Table { return p.front.Switch().Table() }

// connect gives the player the real switch, or a modelled one of its own.
func (p *player) connect(ctx context.Context) (err error) {
	config := frontend.Config{Config: p.Config, Report: p.count, Watcher: &p.witness, Now: func() time.Time { return *p.clock.Load() }}
	if emit := p.emit; emit != nil && (p.Switch != nil || p.Stock) { // the switch's mods are then not only a window's
		p.witness.emit = nil
		config.Tap = func(steps []backends.Step, rejected []backends.Rejection) {
			if !p.loading || p.Renumber {
				emitter(emit)(steps, rejected)
			}
		}
	}
	if p.Switch != nil {
		p.front, err = frontend.New(ctx, p.Switch, config)
		return err
	}
	options := device.Options{Saved: p.start}
	if p.Verify {
		p.witness.verifier = verify.New(p.Capacity, p.Hitless())
	}
	if p.Verify || p.ops != nil {
		options.Slots.OnOp = p.witness.op
	}
	p.modelled = true
	var endpoint device.Endpoint = model.Endpoint{}
	if p.Stock {
		endpoint = model.StockEndpoint{}
	}
	if p.Renumber {
		options.Saved = nil // it is loaded through tailor
	}
	p.front, err = frontend.Connect(ctx, endpoint, config, options)
	return err
}

// preload adds the preloaded rules to those that the switch holds.
func (p *player) preload(ctx context.Context) error {
	if p.modelled && !p.Renumber {
		return nil // it was made with them
	}
	p.loading = true
	defer func() { p.loading = false }()
	rule, refusal, err := p.front.Preload(ctx, p.start)
	if refusal != nil {
		return fmt.Errorf("preloading %s: %w", rule, refusal)
	}
	return err
}

// TableOf returns a table of the given rules. Of two with one key, the later stays.
func TableOf(rules []*flow.Rule) *flow.Table {
	t := new(flow.Table)
	for _, r := range rules {
		t.Commit(flow.Change{New: r})
	}
	return t
}

func (p *player) push(ctx context.Context, e *trace.Event) error {
	if !e.Time.IsZero() {
		if err := p.catchUp(ctx, e.Time); err != nil {
			return err
		}
		p.clock.Store(new(e.Time))
	}
	p.began = later(e.Time, p.free)
	switch {
	case p.front.Idle():
		p.waiting = p.waiting[:0]
	case len(p.waiting) == cap(p.waiting): // the front end points into it, so it is not copied
		p.waiting = make([]trace.Event, 0, min(2*cap(p.waiting), 1<<12))
	}
	p.waiting = append(p.waiting, *e)
	if err := p.front.Take(ctx, p, p.waiting[len(p.waiting)-1:]); err != nil {
		return fmt.Errorf("%s:%d: %w", p.source.Name, e.Line, err)
	}
	return nil
}

// A player is its front end's only [frontend.Sender].

func (p *player) MergesBarriers() bool      { return false }
func (p *player) MayWrite() bool            { return true }
func (p *player) Reacts() bool              { return false }
func (p *player) Silent(time.Duration) bool { return true }

// Pass sends a message that rules can depend on. Requests, packet-outs and port changes from the past are only fences.
func (p *player) Pass(events []trace.Event, forward frontend.Forward) ([]*flow.Error, error) {
	kind := ofp.Message(events[0].Raw).Type()
	mapsOptions := kind == ofp.TypeTLVTableMod && !p.modelled
	if kind != ofp.TypeGroupMod && kind != ofp.TypeMeterMod && !mapsOptions {
		return []*flow.Error{events[0].Refusal}, nil
	}
	p.began = later(p.began, p.free)
	refusals, err := forward(frontend.Passage{Events: events[:1]})
	if err == nil && refusals[0] != nil {
		p.result.Rejected++
	}
	return refusals, err
}

// catchUp does what would have happened before an arrival.
func (p *player) catchUp(ctx context.Context, arrival time.Time) error {
	for {
		due, ok := p.front.Due()
		if !ok || !later(due, p.free).Before(arrival) {
			return p.await(ctx, arrival)
		}
		if err := p.tickAt(ctx, due); err != nil {
			return err
		}
	}
}

func (p *player) tickAt(ctx context.Context, due time.Time) error {
	p.began = later(later(due, p.began), p.free)
	if err := p.await(ctx, p.began); err != nil {
		return err
	}
	p.clock.Store(new(later(p.began, *p.clock.Load())))
	return p.front.Tick(ctx, false)
}

// await lets real time reach the replay's clock, if a real switch is being paced.
func (p *player) await(ctx context.Context, t time.Time) error {
	paced := !p.modelled && p.Speed != 0
	if paced && t.After(time.Now()) && !wait.For(ctx, time.Until(t)) {
		return context.Cause(ctx)
	}
	return nil
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// count adds one batch to the result.
func (p *player) count(b *frontend.Batch) error {
	res := &p.result
	switch {
	case p.loading && p.Renumber:
		res.LoadMods, res.LoadMS = res.LoadMods+b.Sent, res.LoadMS+b.ModelMS
		return nil
	case p.loading:
		return nil
	case b.Tidied:
		res.PauseMods, res.PauseMS = res.PauseMods+b.Sent, res.PauseMS+b.ModelMS
		p.free = p.began.Add(time.Duration(b.ModelMS * float64(time.Millisecond)))
		return nil
	case len(b.Events) == 0:
		b.Sent = 0 // no mod stands behind a timeout
	}
	res.count(b)
	p.countRules()
	res.PlanMS += milliseconds(b.PlanTime)
	if p.modelled {
		res.PlanMS += milliseconds(b.ApplyTime) // placement is planning too
		p.free = p.began.Add(time.Duration(b.ModelMS * float64(time.Millisecond)))
	} else {
		res.MeasuredMS += milliseconds(b.ApplyTime)
		p.free = time.Now()
	}
	for _, e := range b.Events {
		if e.Kind == trace.Mod && !e.Time.IsZero() {
			if res.Latency == nil {
				res.Latency, res.Queueing = new(Distribution), new(Distribution)
			}
			res.Queueing.add(p.began.Sub(e.Time))
			res.Latency.add(p.free.Sub(e.Time))
		}
	}
	if b.Mods > 0 {
		res.sample(p.last.Sub(p.first).Seconds(), false)
	}
	if p.Progress != nil {
		p.Progress(b.Mods)
	}
	return nil
}

func (p *player) countRules() {
	rules := p.table().Len()
	p.result.Rules, p.rules = p.result.Rules+rules-p.rules, rules
}

func (p *player) finish(ctx context.Context) error {
	for !p.front.Idle() {
		due, _ := p.front.Due()
		if p.last.IsZero() { // the trace has no times, so there is nothing to wait for
			p.clock.Store(new(due))
			due = time.Time{}
		}
		if err := p.tickAt(ctx, due); err != nil {
			return err
		}
	}
	if p.witness.verifier != nil {
		p.result.Undecided += p.witness.verifier.Stats().Undecided
	}
	return p.compare()
}

func (p *player) compare() error {
	if p.witness.verifier == nil {
		return nil
	}
	return p.witness.verifier.Compare(p.table())
}
