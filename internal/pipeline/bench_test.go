package pipeline

import (
	"context"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/trace"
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
		p, err := New(Config{}, backend, func(*Batch) error { return nil })
		p.Load(table, never)
		b.StartTimer()
		var e trace.Event
		for i := 0; i < len(lines) && err == nil; i++ {
			if e.Mod, err = flow.ParseMod(lines[i]); err == nil {
				err = p.Push(b.Context(), &e, never)
			}
		}
		if err != nil || p.Flush(b.Context(), never) != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(b.N*len(lines))/b.Elapsed().Seconds(), "mods/s")
}
