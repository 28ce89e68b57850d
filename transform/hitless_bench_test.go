package transform

import (
	"fmt"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/profiles"
)

// BenchmarkReplace plans one batch that replaces a whole table by another.
func BenchmarkReplace(b *testing.B) {
	for _, kind := range []string{"acl", "firewall"} {
		for _, order := range []string{"descending", "ascending", "full"} {
			for _, size := range []int{1000, 10_000, 100_000} {
				b.Run(fmt.Sprintf("%s/%s/%d", kind, order, size), func(b *testing.B) {
					var from, to flow.Table
					for i, r := range must.Get(workload.Generate(kind, size, 1)) {
						[]*flow.Table{&from, &to}[i%2].Commit(flow.Change{New: r})
					}
					batch := batchOf(Diff(&from, &to, nil))
					profile, traits := *profiles.Default(), backends.Traits{Slots: true, Capacity: size}
					switch order {
					case "ascending":
						profile.Order = profiles.Orders{Add: profiles.Ascending, Delete: profiles.Descending}
					case "full":
						traits.Capacity = size * 55 / 100
					}
					planner := Planner{Profile: &profile}
					for b.Loop() {
						b.StopTimer()
						table := clone(&from)
						b.StartTimer()
						b.ReportMetric(float64(planner.Plan(table, batch, traits).Forced), "forced")
					}
				})
			}
		}
	}
}
