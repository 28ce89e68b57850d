package verify_test

import (
	"errors"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/internal/replay/verify"
	"tailor/transform"
)

// follower shows a reconciler's plans to a Verifier.
type follower struct {
	*verify.Verifier
	table *flow.Table
}

func (f follower) Begin(plan *transform.Plan) { f.Verifier.Begin(plan.Steps) }

func (f follower) End(plan *transform.Plan, _ []backends.Rejection) error {
	return f.Commit(f.table, plan.Changes, plan.Forced > 0)
}

func run(tb testing.TB, w *workload.Workload, config pipeline.Config, hitless bool) error {
	tb.Helper()
	config.Capacity = w.Capacity
	v := verify.New(w.Capacity, hitless)
	device, err := config.TCAM(v.Op)
	if err != nil {
		tb.Fatal(err)
	}
	f := &follower{Verifier: v}
	p, err := reconcile.New(device, config, reconcile.Options{Held: w.Table, Watcher: f})
	if err != nil {
		tb.Fatal(err)
	}
	if err := device.Load(w.Table); err != nil {
		tb.Fatal(err)
	}
	f.table = p.Table()
	if err := p.Play(tb.Context(), w.Mods, nil); err != nil {
		return err
	}
	return v.Compare(p.Table())
}

func generate(tb testing.TB, spec workload.Spec) *workload.Workload {
	tb.Helper()
	w, err := workload.New("firewall", spec)
	if err != nil {
		tb.Fatal(err)
	}
	return w
}

func TestEverySchemeIsRightAfterEachOperation(t *testing.T) {
	schemes := slices.Compact(slices.Sorted(slices.Values(append(pipeline.Schemes(), tcam.Placements()...))))
	for i, s := range workload.Scenarios {
		w := generate(t, workload.Spec{Scenario: s.Name, Capacity: 120, Seed: uint64(i)})
		for _, scheme := range schemes {
			for _, batch := range []int{3, 32} {
				config := pipeline.Config{Scheme: scheme, Batch: batch}
				if err := run(t, w, config, config.Hitless()); err != nil {
					t.Errorf("%s on %s in batches of %d: %v", scheme, s.Name, batch, err)
				}
			}
		}
	}
}

func TestRuleTailorsOrderIsNotHitless(t *testing.T) {
	w := generate(t, workload.Spec{Scenario: "transition", Capacity: 120})
	err := run(t, w, pipeline.Config{Scheme: "rt-h"}, true)
	if v, ok := errors.AsType[*verify.Violation](err); !ok || v.Kind != verify.Hit {
		t.Errorf("got %v", err)
	}
}

func BenchmarkVerifiedChurn(b *testing.B) {
	w := generate(b, workload.Spec{Scenario: "churn", Capacity: 30_000, Mods: 20_000})
	for b.Loop() {
		if err := run(b, w, pipeline.Config{}, true); err != nil {
			b.Fatal(err)
		}
	}
}
