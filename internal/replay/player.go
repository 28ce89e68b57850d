package replay

import (
	"context"
	"fmt"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/internal/dispatch"
	"tailor/internal/openflow/ofp"
	"tailor/internal/replay/verify"
	"tailor/internal/trace"
	"tailor/internal/wait"
)

// A player replays the events of one switch. Where the trace has times, it forms
// batches as serve would have: the window is taken when it is due and the switch is free.
type player struct {
	*run
	name       string
	start      []*flow.Rule // the preloaded rules
	dispatcher *dispatch.Dispatcher
	modelled   bool // the switch takes no real time
	witness    witness
	rules      int // that the result already counts
	// began is when the latest batch began, and free when it ended.
	began, free time.Time
}

func newPlayer(ctx context.Context, r *run, name string) (*player, error) {
	p := &player{run: r, name: name, start: r.preloaded(name), witness: witness{emit: r.emit, ops: r.ops}}
	if err := p.connect(ctx); err != nil {
		return nil, err
	}
	if err := p.preload(ctx); err != nil {
		return nil, err
	}
	p.witness.table = p.dispatcher.Table()
	p.dispatcher.Watch(&p.witness)
	p.countRules()
	r.result.sample(0, true)
	return p, p.compare()
}

// connect gives the player the real switch, or a modelled one of its own.
func (p *player) connect(ctx context.Context) (err error) {
	config := dispatch.Config{Config: p.Config}
	if p.Renumber && p.emit != nil { // the switch's mods are then not the plan's
		config.Tap, p.witness.emit = emitter(p.emit), nil
	}
	if p.Switch != nil {
		p.dispatcher, err = dispatch.New(p.Switch, config)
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
	p.dispatcher, err = dispatch.Connect(ctx, endpoint, config, options)
	return err
}

// preload adds the preloaded rules to those that the switch holds.
func (p *player) preload(ctx context.Context) error {
	if p.modelled && !p.Renumber {
		p.dispatcher.Load(p.start, time.Now()) // it was made with them
		return nil
	}
	if err := p.dispatcher.Adopt(ctx, p.start); err != nil {
		return err
	}
	wanted := TableOf(slices.Concat(slices.Collect(p.dispatcher.Table().All()), p.start))
	b, err := p.dispatcher.Preload(ctx, wanted, time.Now())
	if err != nil {
		return err
	}
	if p.Renumber {
		p.result.LoadMods += b.Sent
		p.result.LoadMS += b.ModelMS
	}
	for i, refusal := range b.Errors {
		if refusal != nil {
			return fmt.Errorf("preloading %s: %w", &b.Events[i].Mod.Rule, refusal)
		}
	}
	return nil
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
	}
	p.began = later(e.Time, p.free)
	absorbed := p.dispatcher.Absorbs(e)
	if full := p.dispatcher.Push(e, e.Time); !full {
		return nil
	}
	if err := p.flush(ctx, e.Time); err != nil || absorbed || !p.forwards(e) {
		return err
	}
	b, err := p.dispatcher.Forward(ctx, nil, []trace.Event{*e}, func(ofp.Message) {})
	if err != nil {
		return fmt.Errorf("%s:%d: %w", p.source.Name, e.Line, err)
	}
	if b.Errors[0] != nil {
		b.Rejected++
	}
	p.began = later(p.began, p.free)
	p.count(b)
	return nil
}

// forwards reports whether rules can depend on a message. Requests, packet-outs
// and port changes from the past are only fences.
func (p *player) forwards(e *trace.Event) bool {
	if e.Kind != trace.Message || e.Raw == nil {
		return false
	}
	kind := ofp.Message(e.Raw).Type()
	mapsOptions := kind == ofp.TypeTLVTableMod && !p.modelled
	return kind == ofp.TypeGroupMod || kind == ofp.TypeMeterMod || mapsOptions
}

// catchUp does what would have happened before an arrival.
func (p *player) catchUp(ctx context.Context, arrival time.Time) error {
	if due, ok := p.dispatcher.Due(); ok && later(due, p.free).Before(arrival) {
		if err := p.flushWhenDue(ctx); err != nil {
			return err
		}
	}
	if expiry, ok := p.dispatcher.NextExpiry(); ok && p.dispatcher.Pending() == 0 && !arrival.Before(expiry) {
		b, err := p.dispatcher.Expire(ctx, arrival)
		if err != nil {
			return err
		}
		b.Sent = 0 // no mod stands behind a timeout
		p.result.count(b)
		p.countRules()
	}
	return p.await(ctx, arrival)
}

func (p *player) flushWhenDue(ctx context.Context) error {
	due, _ := p.dispatcher.Due()
	p.began = later(due, p.began)
	if err := p.await(ctx, p.began); err != nil {
		return err
	}
	return p.flush(ctx, p.began)
}

func (p *player) flush(ctx context.Context, now time.Time) error {
	b, err := p.dispatcher.Flush(ctx, now)
	if err == nil {
		p.count(b)
	}
	return err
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
func (p *player) count(b *dispatch.Batch) {
	res := &p.result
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
	for i := range b.Events {
		if e := &b.Events[i]; e.Kind == trace.Mod && !e.Time.IsZero() {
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
}

func (p *player) countRules() {
	rules := p.dispatcher.Table().Len()
	p.result.Rules, p.rules = p.result.Rules+rules-p.rules, rules
}

func (p *player) finish(ctx context.Context) error {
	if p.dispatcher.Pending() > 0 {
		if err := p.flushWhenDue(ctx); err != nil {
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
	return p.witness.verifier.Compare(p.dispatcher.Table())
}
