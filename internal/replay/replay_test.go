package replay

import (
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/must"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
	"tailor/internal/textfile"
	"tailor/internal/trace"
	"tailor/profiles"
)

func replayFile(tb testing.TB, path string, o Options) *Result {
	tb.Helper()
	s := must.Get(Open(path))
	defer s.Close()
	return must.Get(Run(tb.Context(), s, o))
}

func tableText(t *flow.Table) string { return flowtest.Text(t.Sorted()) }

// Whatever the scheme, the TCAM is right after every operation, and the emitted
// mods leave what the trace does.
func TestEmittedModsLeaveTheSameTable(t *testing.T) {
	for _, scheme := range pipeline.Schemes() {
		for seed := range uint64(20) {
			rng := rand.New(rand.NewPCG(seed, 0))
			var emitted strings.Builder
			c := pipeline.Config{Scheme: scheme, Batch: 1 + rng.IntN(60), Capacity: 3 + rng.IntN(30), Final: seed%3 == 0}
			r, err := Run(t.Context(), FromMods("random", flowtest.Trace(rng, 150)), Options{Config: c, Emit: &emitted, Verify: true})
			if err != nil {
				t.Fatalf("%s, seed %d: %v", scheme, seed, err)
			}
			again := flow.Table{Capacity: c.Capacity}
			for _, m := range flowtest.Mods(emitted.String()) {
				if err := again.Apply(m); err != nil {
					t.Fatalf("%s, seed %d: %s: %v", scheme, seed, m, err)
				}
			}
			if tableText(&again) != tableText(r.Final) || r.Writes < r.Floor {
				t.Fatalf("%s, seed %d: %d writes for a floor of %d; emitted mods leave\n%s", scheme, seed, r.Writes, r.Floor, tableText(&again))
			}
		}
	}
}

// recording returns a file in which mod i arrives at the given millisecond.
func recording(t *testing.T, arrivals ...int) string {
	var text strings.Builder
	w := must.Get(trace.NewWriter(&text, "s1"))
	for i, ms := range arrivals {
		data := fmt.Appendf(nil, "in_port=%d actions=drop", i+1)
		if err := w.Write(trace.Record{Time: time.UnixMilli(1e12 + int64(ms)), Seq: uint64(i + 1), Data: data}); err != nil {
			t.Fatal(err)
		}
	}
	return testenv.WriteFile(t, text.String())
}

// With 10 ms a write, the first mod goes at once and ends at 10. The next three
// arrive meanwhile and end together at 40. The last finds the switch idle.
func TestRecordedTime(t *testing.T) {
	slow := *profiles.Default()
	slow.Cost.Add = 10
	r := replayFile(t, recording(t, 0, 2, 4, 6, 100), Options{Config: pipeline.Config{Profile: &slow, Capacity: 50}})
	got := []float64{float64(r.Batches), r.Queueing.Worst, r.Latency.Worst, math.Floor(r.Latency.Median), r.Latency.WithinBudget}
	if want := []float64{3, 8, 38, 34, 0.4}; !slices.Equal(got, want) {
		t.Errorf("batches, worst queueing, worst and median latency, share in budget: %v, want %v", got, want)
	}
}

type endlessLine struct{}

func (endlessLine) Read(b []byte) (int, error) { return copy(b, strings.Repeat("y", len(b))), nil }

func TestAnEndlessPipeIsRefusedBeforeItIsKept(t *testing.T) {
	s := &Source{Name: "pipe", pipe: io.LimitReader(endlessLine{}, 1<<30)}
	defer s.Close()
	if _, err := Run(t.Context(), s, Options{}); err == nil || must.Get(s.copy.Stat()).Size() > 1<<24 {
		t.Errorf("got %v after keeping %d bytes", err, must.Get(s.copy.Stat()).Size())
	}
}

func TestQuantilesAgainstSorting(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	var d Distribution
	var all []float64
	for range 1000 {
		v := time.Duration(math.Exp(8 + 14*rng.Float64()))
		d.add(v)
		all = append(all, milliseconds(v))
	}
	slices.Sort(all)
	for _, n := range []int{1, 250, 500, 1000} {
		if got, want := d.Quantile(float64(n)/1000), all[n-1]; got < want || got > 1.0101*want {
			t.Errorf("number %d is %g, want %g", n, got, want)
		}
	}
}

func TestRealTraces(t *testing.T) {
	want := testenv.WriteFile(t, string(must.Get(textfile.ReadFile(testenv.Data(t, "streams", "ovn.final.gz")))))
	ovs := testenv.StartOVS(t)
	for _, name := range []string{"ovn.flows.gz", "ovn.log.gz"} {
		r := replayFile(t, testenv.Data(t, "streams", name), Options{Verify: true})
		if diff := ovs.Diff(want, testenv.WriteFile(t, tableText(r.Final))); diff != "" || r.ModsIn != 2672 {
			t.Errorf("%s: %d mods\n%s", name, r.ModsIn, diff)
		}
	}
}

func TestClassBenchVerifies(t *testing.T) {
	dir := testenv.Data(t, "classbench")
	for _, file := range must.Get(os.ReadDir(dir)) {
		if large := !strings.Contains(file.Name(), "_1k") && !strings.Contains(file.Name(), "crlf"); large && testenv.Race {
			continue
		}
		if r := replayFile(t, filepath.Join(dir, file.Name()), Options{Verify: true}); r.Rejected+r.Undecided+r.Forced > 0 || r.Rules == 0 {
			t.Errorf("%s: %+v", file.Name(), r)
		}
	}
}

func TestIntoOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("direct")
	endpoint := must.Get(kinds.Open(ovs.AddBridge("tailored"), nil))
	defer endpoint.Close()
	sw := must.Get(endpoint.Connect(t.Context(), device.Options{}))
	defer sw.Close()
	for seed := range uint64(16) { // each run starts from what the last one left
		mods := flowtest.Trace(rand.New(rand.NewPCG(seed, 0)), 200)
		mods = slices.DeleteFunc(mods, func(m *flow.Mod) bool { return m.Flags&flow.CheckOverlap != 0 })
		ovs.Ofctl("add-flows", "direct", testenv.WriteFile(t, flowtest.Text(mods)))
		c := pipeline.Config{Scheme: []string{"tailor", "tailor", "tango", "rt-m"}[seed%4], Exclusive: seed%8 > 0, Batch: 50}
		r := must.Get(Run(t.Context(), FromMods("random", mods), Options{Config: c, Switch: sw}))
		if diff := ovs.Diff("direct", "tailored"); diff != "" || r.Rejected > 0 {
			t.Fatalf("seed %d: %v\n%s", seed, r.Errors, diff)
		}
	}
	start := time.Now()
	r := replayFile(t, recording(t, 0, 2000), Options{Switch: sw, Speed: 10})
	if took := time.Since(start); took < 200*time.Millisecond || r.Batches != 2 {
		t.Errorf("a paced replay made %d batches in %v", r.Batches, took)
	}
}

func TestEveryReadingIsTheSame(t *testing.T) {
	for _, lines := range []int{chunkSize + 1, 2 * shortTrace / eventBytes} {
		s := must.Get(Open(testenv.WriteFile(t, strings.Repeat("ip actions=drop\n", lines))))
		defer s.Close()
		must.Do(s.Keep())
		for range 2 {
			last := 0
			must.Do(s.each(t.Context(), func(e *trace.Event) error {
				last++
				if e.Line != last {
					t.Fatalf("event %d is from line %d", last, e.Line)
				}
				e.Line = 0
				return nil
			}))
			if short := lines < 2*chunkSize; last != lines || short != (s.parsed != nil) {
				t.Errorf("read %d of %d lines, and kept %d chunks", last, lines, len(s.parsed))
			}
		}
	}
}
