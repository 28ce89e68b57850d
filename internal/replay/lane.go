package replay

import (
	"context"
	"time"

	"tailor/backends/openflow"
	"tailor/backends/tcam"
	"tailor/internal/pipeline"
	"tailor/internal/replay/verify"
	"tailor/internal/trace"
)

// A lane is one switch of a replay. Where the trace has times, it forms batches
// as serve would have: the window is taken when it is due and the switch is free.
type lane struct {
	*run
	name     string
	pipeline *pipeline.Pipeline
	tcam     *tcam.TCAM                 // nil on a real switch
	others   map[uint8]*openflow.Switch // further connections to a real switch, by version
	witness  witness
	counted  tcam.Stats // what the result already has
	rules    int        // likewise
	// began is when the latest batch began, and free when it ended.
	began, free time.Time
}

func newLane(ctx context.Context, r *run, name string) (l *lane, err error) {
	l = &lane{run: r, name: name, witness: witness{emit: r.emit, ops: r.ops}}
	if r.Switch != nil {
		err = l.connect(ctx)
	} else {
		err = l.model()
	}
	if err != nil {
		return nil, err
	}
	l.witness.table, l.pipeline.Watcher = l.pipeline.Table(), &l.witness
	l.tally()
	r.result.sample(0, true)
	return l, l.compare()
}

// model gives the lane a TCAM.
func (l *lane) model() (err error) {
	var onOp func(tcam.Op)
	if l.Verify {
		l.witness.verifier = verify.New(l.Capacity, l.Hitless())
	}
	if l.Verify || l.ops != nil {
		onOp = l.witness.op
	}
	if l.tcam, err = l.TCAM(onOp); err != nil {
		return err
	}
	if l.pipeline, err = pipeline.New(l.Config, l.tcam, l.done); err != nil {
		return err
	}
	l.pipeline.Load(l.Table, time.Now())
	return l.tcam.Load(l.Table)
}

func (l *lane) push(ctx context.Context, e *trace.Event) error {
	if !e.Time.IsZero() {
		if err := l.catchUp(ctx, e.Time); err != nil {
			return err
		}
	}
	l.began = later(e.Time, l.free)
	return l.pipeline.Push(ctx, e, e.Time)
}

// catchUp does what would have happened before an arrival.
func (l *lane) catchUp(ctx context.Context, arrival time.Time) error {
	if due, ok := l.pipeline.Due(); ok && later(due, l.free).Before(arrival) {
		if err := l.flush(ctx); err != nil {
			return err
		}
	}
	if l.pipeline.Pending() == 0 {
		if _, err := l.pipeline.Expire(ctx, arrival); err != nil {
			return err
		}
	}
	return l.await(ctx, arrival)
}

func (l *lane) flush(ctx context.Context) error {
	due, _ := l.pipeline.Due()
	l.began = later(due, l.began)
	if err := l.await(ctx, l.began); err != nil {
		return err
	}
	return l.pipeline.Flush(ctx, l.began)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// done accounts for one batch.
func (l *lane) done(b *pipeline.Batch) error {
	res := &l.result
	res.PlanMS += milliseconds(b.PlanTime)
	if l.tcam != nil {
		writes, ms := l.tally()
		res.count(b, writes, ms)
		res.PlanMS += milliseconds(b.ApplyTime) // placement is planning too
		l.free = l.began.Add(time.Duration(ms * float64(time.Millisecond)))
	} else {
		l.tally()
		res.count(b, 0, milliseconds(b.Predicted))
		res.MeasuredMS += milliseconds(b.ApplyTime)
		l.free = time.Now()
	}
	for i := range b.Events {
		if e := &b.Events[i]; e.Kind == trace.Mod && !e.Time.IsZero() {
			if res.Latency == nil {
				res.Latency, res.Queueing = new(Distribution), new(Distribution)
			}
			res.Queueing.add(l.began.Sub(e.Time))
			res.Latency.add(l.free.Sub(e.Time))
		}
	}
	if b.Mods > 0 {
		res.sample(l.last.Sub(l.first).Seconds(), false)
	}
	if l.Progress != nil {
		l.Progress(b.Mods)
	}
	return nil
}

// tally brings the result's rules and clears up to date, and returns the writes
// and the modelled time since it was last called.
func (l *lane) tally() (writes int, ms float64) {
	rules := l.pipeline.Table().Len()
	l.result.Rules, l.rules = l.result.Rules+rules-l.rules, rules
	if l.tcam == nil {
		return 0, 0
	}
	now, before := l.tcam.Stats(), l.counted
	l.result.Clears, l.counted = l.result.Clears+now.Clears-before.Clears, now
	return now.Writes - before.Writes, now.Cost - before.Cost
}

func (l *lane) finish(ctx context.Context) error {
	if l.pipeline.Pending() > 0 {
		if err := l.flush(ctx); err != nil {
			return err
		}
	}
	if l.witness.verifier != nil {
		l.result.Undecided += l.witness.verifier.Stats().Undecided
	}
	return l.compare()
}

func (l *lane) compare() error {
	if l.witness.verifier == nil {
		return nil
	}
	return l.witness.verifier.Compare(l.pipeline.Table())
}
