package bench

import (
	"runtime"
	"slices"
	"time"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/experiments/workload"
)

func speed(l *lab) ([]*Table, error) {
	t := &Table{
		Title: "Planning time and memory",
		Method: "Measured on this machine: the time that tailor takes to place one add, over 10,000 that alternate with deletes in a table 95% " +
			"full, and the heap that the TCAM then holds, its rules aside.",
		Columns: []string{"Rules", "in the table", "mean µs", "99th percentile µs", "bytes a rule"},
	}
	for _, rules := range []int{30_000, 300_000} {
		samples, err := l.samples(workload.Spec{Scenario: "churn", Capacity: rules * 100 / 95, Mods: 20_000}, "firewall")
		if err != nil {
			return nil, err
		}
		for _, s := range samples {
			times, bytes, err := l.timeAdds(s.Workload, stepsOf(s.Workload))
			if err != nil {
				return nil, err
			}
			var sum time.Duration
			for _, d := range times {
				sum += d
			}
			slices.Sort(times)
			micros := func(d time.Duration) Cell { return number("%.1f", float64(d)/float64(time.Microsecond)) }
			t.row(text(s.rules), count(rules), micros(sum/time.Duration(len(times))), micros(times[len(times)*99/100]), count(bytes/rules))
		}
	}
	return []*Table{t}, nil
}

// stepsOf turns a workload of strict mods into one step for each.
func stepsOf(w *workload.Workload) []backends.Step {
	held := make(map[flow.Key]*flow.Rule, len(w.Table))
	for _, r := range w.Table {
		held[r.Key()] = r
	}
	steps := make([]backends.Step, len(w.Mods))
	for i := range w.Mods {
		m := &w.Mods[i]
		steps[i].Old = held[m.Key()]
		if !m.Command.Deletes() {
			steps[i].New = &m.Rule
		}
		held[m.Key()] = steps[i].New
	}
	return steps
}

// timeAdds returns the time of each add, and the TCAM's memory.
func (l *lab) timeAdds(w *workload.Workload, steps []backends.Step) (times []time.Duration, bytes int, err error) {
	times = make([]time.Duration, 0, len(steps))
	before := liveHeap()
	device, err := tcam.New(tcam.Config{Capacity: w.Capacity, Hitless: true})
	if err != nil {
		return nil, 0, err
	}
	if err := device.Load(w.Table); err != nil {
		return nil, 0, err
	}
	for i, s := range steps {
		start := time.Now()
		if _, err := device.Apply(l.ctx, steps[i:i+1]); err != nil {
			return nil, 0, err
		}
		if s.New != nil {
			times = append(times, time.Since(start))
		}
	}
	bytes = liveHeap() - before
	runtime.KeepAlive(device)
	runtime.KeepAlive(w)
	runtime.KeepAlive(steps)
	return times[1:], bytes, nil // the first add also builds the index over the preloaded rules
}

func liveHeap() int {
	runtime.GC()
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}
