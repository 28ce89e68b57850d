package reconcile

import (
	"context"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/pipeline"
)

// instant is a backend that takes no time.
type instant backends.Traits

func (b instant) Traits() backends.Traits { return backends.Traits(b) }

func (instant) Apply(context.Context, []backends.Step) ([]backends.Rejection, error) { return nil, nil }

// BenchmarkPlan parses, batches and transforms firewall rules on 30,000 slots.
func BenchmarkPlan(b *testing.B) {
	const slots = 30_000
	for _, scenario := range []string{"cold", "mix", "churn"} {
		w, err := workload.New("firewall", workload.Spec{Scenario: scenario, Capacity: slots, Seed: 1})
		if err != nil {
			b.Fatal(err)
		}
		lines := make([]string, len(w.Mods))
		for i := range w.Mods {
			lines[i] = w.Mods[i].String()
		}
		b.Run(scenario+"/tcam", func(b *testing.B) { plan(b, instant{Slots: true, Capacity: slots}, w.Table, lines) })
		b.Run(scenario+"/openflow", func(b *testing.B) { plan(b, instant{}, w.Table, lines) })
	}
}

func plan(b *testing.B, backend instant, table []*flow.Rule, lines []string) {
	for b.Loop() {
		b.StopTimer()
		p := must.Get(New(backend, pipeline.Config{}, Options{Held: table}))
		b.StartTimer()
		mods := make([]flow.Mod, 0, pipeline.DefaultBatch)
		for window := range slices.Chunk(lines, pipeline.DefaultBatch) {
			mods = mods[:0]
			for _, line := range window {
				mods = append(mods, must.Get(flow.ParseMod(line)))
			}
			must.Do(p.Play(b.Context(), mods, nil))
		}
	}
	b.ReportMetric(float64(b.N*len(lines))/b.Elapsed().Seconds(), "mods/s")
}
