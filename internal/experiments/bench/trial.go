package bench

import (
	"fmt"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// msPerWrite is the papers' cost of a TCAM write.
const msPerWrite = 0.6

// A trial is one way to run a workload.
type trial struct {
	scheme  string
	batch   int
	layout  layout
	final   bool                             // --consistency final
	profile *profiles.Profile                // nil means the default
	onOp    func(tcam.Op)                    // may be nil
	after   func(*reconcile.Result, outcome) // is given each batch and what it alone cost; may be nil
}

// An outcome is what a run, or one batch of it, cost.
type outcome struct {
	writes, clears int
	floor          int // rules left new or changed: the adds, if there is no batching
	worst          int // writes of the dearest batch
	reorders       int
	rejected       int
	rules          int     // in the table afterwards
	ms             float64 // modelled
}

func (o *outcome) add(b outcome) {
	o.writes, o.clears, o.floor = o.writes+b.writes, o.clears+b.clears, o.floor+b.floor
	o.reorders, o.rejected = o.reorders+b.reorders, o.rejected+b.rejected
	o.ms += b.ms
	o.worst, o.rules = max(o.worst, b.worst), b.rules
}

// overFloor is the writes for each rule left new or changed.
func (o outcome) overFloor() float64 { return ratio(o.writes, o.floor) }

// run plays a workload through the pipeline into a TCAM.
func (l *lab) run(w *workload.Workload, t trial) (total outcome, err error) {
	config := pipeline.Config{Scheme: t.scheme, Capacity: w.Capacity, Batch: t.batch, Final: t.final, Profile: t.profile}
	device, err := config.TCAM(t.onOp)
	if err != nil {
		return total, err
	}
	if err := t.layout.load(device, w); err != nil {
		return total, err
	}
	p, err := reconcile.New(device, config, reconcile.Options{Held: w.Table})
	if err != nil {
		return total, err
	}
	var before tcam.Stats
	err = p.Play(l.ctx, w.Mods, func(b *reconcile.Result) {
		now := device.Stats()
		o := outcome{
			writes: now.Writes - before.Writes, clears: now.Clears - before.Clears, worst: now.Writes - before.Writes,
			reorders: now.Reorders - before.Reorders, floor: b.Floor, rejected: b.Rejected, rules: now.Rules,
			ms: now.Cost - before.Cost,
		}
		before = now
		total.add(o)
		if t.after != nil {
			t.after(b, o)
		}
	})
	if err != nil {
		return total, fmt.Errorf("%s: %w", t.scheme, err)
	}
	return total, nil
}

// runAll sums a trial over samples.
func (l *lab) runAll(samples []sample, t trial) (total outcome, err error) {
	for _, s := range samples {
		o, err := l.run(s.Workload, t)
		if err != nil {
			return total, err
		}
		total.add(o)
	}
	return total, nil
}

// runEach returns each scheme's sum over samples.
func (l *lab) runEach(samples []sample, batch int, schemes ...string) ([]outcome, error) {
	totals := make([]outcome, len(schemes))
	for i, scheme := range schemes {
		var err error
		if totals[i], err = l.runAll(samples, trial{scheme: scheme, batch: batch}); err != nil {
			return nil, err
		}
	}
	return totals, nil
}

// addedRule returns the rule that a batch of one mod added, or nil.
func addedRule(b *reconcile.Result) *flow.Rule {
	if len(b.Changes) == 1 && b.Changes[0].Old == nil {
		return b.Changes[0].New
	}
	return nil
}
