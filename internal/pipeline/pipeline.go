// Package pipeline is the way of a flow-mod to one backend: into a window, out
// of it in a batch, through the planner, and back as a result. It knows no wire
// format, and calls nothing but the backend.
//
// A Pipeline is synchronous and belongs to one goroutine. Its caller adds the
// mods that are waiting, and flushes when [Pipeline.Due] says so.
package pipeline

import (
	"cmp"
	"context"
	"time"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/profiles"
	"tailor/transform"
)

// A Watcher sees each plan before and after the backend applies it.
type Watcher interface {
	Begin(*transform.Plan)
	// End is told of the steps that the switch rejected.
	End(*transform.Plan, []backends.Rejection) error
}

// A Pipeline brings one switch's mods to its backend. After an error the
// state of the switch is unknown, and the pipeline must not be used again.
type Pipeline struct {
	// Watcher, if not nil, follows the plans.
	Watcher Watcher
	// Caution applies only to the next flush or update.
	Caution Caution

	config  Config
	method  transform.Method
	backend backends.Backend

	window  *batcher.Window
	planner transform.Planner
	table   flow.Table // what the switch holds, as far as we know
	batch   Batch
	net     journal

	accepted  shapes
	census    census
	deadlines deadlines
}

// New returns a pipeline for an empty switch.
func New(c Config, backend backends.Backend) (*Pipeline, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	c.Batch = cmp.Or(c.Batch, DefaultBatch)
	if c.Profile == nil {
		c.Profile = profiles.Default()
	}
	s, _ := c.scheme()
	p := &Pipeline{config: c, method: s.method, backend: backend, window: batcher.New(c.Batch, burstDelay), accepted: shapes{}}
	p.planner = transform.Planner{Profile: c.Profile, Vouch: p.accepted.vouch, Limits: map[uint8]int{}}
	return p, nil
}

// Table returns the switch's rules, without the mods that still wait. It must
// not be changed.
func (p *Pipeline) Table() *flow.Table { return &p.table }

// Add puts a mod that arrived at the given time in the window, and reports
// whether the window is now full. The mod must not change until it is flushed.
func (p *Pipeline) Add(m *flow.Mod, now time.Time) (full bool) { return p.window.Add(m, now) }

// Fence says that something waits for the mods so far, so the window is due.
func (p *Pipeline) Fence(now time.Time) { p.window.Fence(now) }

// Due returns when to call Flush, or false if nothing waits.
func (p *Pipeline) Due() (time.Time, bool) { return p.window.Due() }

// Flush applies the mods that wait, and returns once the switch has confirmed them.
func (p *Pipeline) Flush(ctx context.Context, now time.Time) (*Batch, error) {
	start := time.Now()
	mods := p.window.Take()
	p.begin(len(mods.Mods))
	p.batch.FalsePositives = mods.FalsePositives
	if err := p.runWithCaution(ctx, p.method, mods); err != nil {
		return nil, err
	}
	return p.finish(start, now), nil
}

// Play adds and flushes mods that are all at hand, so that only its size closes
// a window. It passes each batch to each, which may be nil.
func (p *Pipeline) Play(ctx context.Context, mods []flow.Mod, each func(*Batch)) error {
	for i := range mods {
		if full := p.Add(&mods[i], never); !full && i < len(mods)-1 {
			continue
		}
		b, err := p.Flush(ctx, never)
		if err != nil {
			return err
		}
		if each != nil {
			each(b)
		}
	}
	return nil
}

func (p *Pipeline) traits() backends.Traits {
	t := p.backend.Traits().Implied()
	t.Exclusive = t.Exclusive || (p.config.Exclusive && !p.Caution.Shared)
	t.Capacity = cmp.Or(t.Capacity, p.config.Capacity, p.config.Profile.Capacity)
	return t
}

// runWithCaution runs the mods of the present batch, and uses the caution up.
func (p *Pipeline) runWithCaution(ctx context.Context, method transform.Method, batch batcher.Batch) error {
	defer func() { p.Caution = Caution{} }()
	if p.Caution.KeepOrder {
		method = transform.Arrival
	}
	return p.run(ctx, method, batch, p.batch.Errors)
}

// run takes a batch plan by plan, and leaves each mod's error in errs.
func (p *Pipeline) run(ctx context.Context, method transform.Method, batch batcher.Batch, errs []*flow.Error) error {
	for len(batch.Mods) > 0 {
		plan := p.plan(method, batch, errs)
		covered := plan.Mods
		setback, err := p.apply(ctx, plan)
		if err != nil {
			return err
		}
		if setback != nil {
			if err := p.settle(ctx, setback, batch.Mods[:covered], errs); err != nil {
				return err
			}
		}
		batch, errs = batch.From(covered), errs[covered:]
	}
	return nil
}

// plan plans the first mods of a batch, and notes in errs those that the table refuses.
func (p *Pipeline) plan(method transform.Method, batch batcher.Batch, errs []*flow.Error) *transform.Plan {
	p.planner.Method = method
	plan := p.planner.Plan(&p.table, batch, p.traits())
	for _, r := range plan.Rejected {
		errs[r.Step] = r.Err
	}
	return plan
}

// apply hands one plan to the backend. Afterwards the table has the steps that
// were accepted. If any was not, apply returns the setback.
func (p *Pipeline) apply(ctx context.Context, plan *transform.Plan) (*setback, error) {
	if p.Watcher != nil {
		p.Watcher.Begin(plan)
	}
	var rejected []backends.Rejection
	if len(plan.Steps) > 0 {
		start := time.Now()
		var err error
		if rejected, err = p.backend.Apply(ctx, plan.Steps); err != nil {
			return nil, err
		}
		p.batch.ApplyTime += time.Since(start)
		p.account(plan, rejected)
	}
	if p.Watcher != nil {
		if err := p.Watcher.End(plan, rejected); err != nil {
			return nil, err
		}
	}
	if len(rejected) == 0 {
		p.record(plan.Changes)
		return nil, nil
	}
	setback := p.retrace(plan, rejected)
	p.record(setback.made)
	return setback, nil
}
