package main

import (
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// BenchmarkReplay times the whole command on 31,654 rules, in turns with
// ovs-ofctl, which only reads and prints them. It reports the medians.
func BenchmarkReplay(b *testing.B) {
	program, ofctl := filepath.Join(b.TempDir(), "tailor"), testenv.Program(b, "ovs-ofctl")
	must.Do(exec.Command("go", "build", "-o", program, ".").Run())
	trace := string(must.Get(exec.Command(testenv.Program(b, "gzip"), "-dc", testenv.Data(b, "workloads", "fw1_10k-cold.trace.gz")).Output()))
	file := testenv.WriteFile(b, trace)
	commands := map[string][]string{
		"replay-ms":        {program, "replay", file},
		"with-capacity-ms": {program, "replay", file, "--capacity=33320"},
		"ofctl-ms":         {ofctl, "parse-flows", testenv.WriteFile(b, strings.ReplaceAll(trace, "\nadd ", "\n"))},
	}
	times := map[string][]float64{}
	for b.Loop() {
		for name, args := range commands {
			start := time.Now()
			must.Do(exec.Command(args[0], args[1:]...).Run())
			times[name] = append(times[name], time.Since(start).Seconds()*1000)
		}
	}
	b.ReportMetric(0, "ns/op")
	for name, all := range times {
		slices.Sort(all)
		b.ReportMetric(all[len(all)/2], name)
	}
}
