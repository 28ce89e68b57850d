package tcam

import (
	"fmt"
	"runtime"
	"slices"
	"testing"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/testing/testenv"
)

// stepsOf turns a workload's adds, strict modifies and strict deletes into steps.
func stepsOf(w *workload.Workload) []backends.Step {
	live := map[flow.Key]*flow.Rule{}
	for _, r := range w.Table {
		live[r.Key()] = r
	}
	steps := make([]backends.Step, len(w.Mods))
	for i, m := range w.Mods {
		r := m.Rule
		r.Table = 0
		steps[i].Old = live[r.Key()]
		if !m.Command.Deletes() {
			steps[i].New = &r
		}
		live[r.Key()] = steps[i].New
	}
	return steps
}

func generate(tb testing.TB, kind string, spec workload.Spec) *workload.Workload {
	tb.Helper()
	w, err := workload.New(kind, spec)
	if err != nil {
		tb.Fatal(err)
	}
	return w
}

func loaded(tb testing.TB, c Config, w *workload.Workload) *TCAM {
	tb.Helper()
	c.Capacity, c.Hitless = w.Capacity, true
	tc, err := New(c)
	if err == nil {
		err = tc.Load(w.Table)
	}
	if err != nil {
		tb.Fatal(err)
	}
	return tc
}

// BenchmarkAdd times tailor's adds, one at a time, and weighs the TCAM without its rules.
func BenchmarkAdd(b *testing.B) {
	for _, rules := range []int{30_000, 300_000} {
		for _, kind := range workload.Generators() {
			b.Run(fmt.Sprintf("%s-%d", kind, rules), func(b *testing.B) {
				timeAdds(b, generate(b, kind, workload.Spec{Scenario: "churn", Capacity: rules * 100 / 95, Mods: 40_000, Seed: 1}))
			})
		}
	}
	for _, scenario := range []string{"churn95", "churn99", "fill", "blocks", "cold"} {
		b.Run("fw1_10k-"+scenario, func(b *testing.B) {
			w, _, err := workload.Read(testenv.Data(b, "workloads"), "fw1_10k-"+scenario)
			if err != nil {
				b.Fatal(err)
			}
			timeAdds(b, w)
		})
	}
}

func heapInUse() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}

// timeAdds keeps each add's best time over the runs, which all do the same work.
// That leaves out the moments in which the process was not running.
func timeAdds(b *testing.B, w *workload.Workload) {
	steps := stepsOf(w)
	best := make([]time.Duration, len(steps))
	var tc *TCAM
	before := heapInUse()
	for b.Loop() {
		tc = loaded(b, Config{}, w)
		for i := range steps {
			start := time.Now()
			if _, err := tc.Apply(b.Context(), steps[i:i+1]); err != nil {
				b.Fatal(err)
			}
			if took := time.Since(start); best[i] == 0 || took < best[i] {
				best[i] = took
			}
		}
	}
	b.ReportMetric((heapInUse()-before)/float64(tc.Stats().Rules), "B/rule")
	var adds []time.Duration
	var total time.Duration
	for i, s := range steps {
		if s.Old == nil {
			adds, total = append(adds, best[i]), total+best[i]
		}
	}
	slices.Sort(adds)
	b.ReportMetric(total.Seconds()*1e6/float64(len(adds)), "µs/add")
	b.ReportMetric(adds[len(adds)*99/100].Seconds()*1e6, "p99-µs/add")
	b.ReportMetric(float64(tc.Stats().Writes)/float64(len(adds)), "writes/add")
	b.ReportMetric(0, "ns/op")
	runtime.KeepAlive(w)
}
