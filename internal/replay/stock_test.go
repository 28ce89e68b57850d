package replay

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/internal/frontend"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
	"tailor/internal/trace"
	"tailor/profiles"
	"tailor/transform"
)

// This file is the benchmark of renumbering. A switch starts empty, and a controller loads one of its tables
// by ordinary mods through the front end that serve uses. It pauses, and then sends a workload without
// another pause. The times are modelled, so the tests do not depend on the machine.

var (
	everyVariant = flag.Bool("every-variant", false, "replay the stock workloads on every variant of each driver, and in batches too")
	stockSets    = flag.String("sets", "_1k", "replay the stock workloads whose names have this in them")
)

const aclTable = 60

// A stockWorkload is the mods of a first load, and those that are measured.
type stockWorkload struct {
	name       string
	capacity   int
	load, mods []trace.Event
}

// stockWorkloads returns those whose names have a part. One that loads an empty table has its first mod as its first load.
func stockWorkloads(t *testing.T, part string) (all []stockWorkload) {
	for line := range strings.Lines(string(must.Get(os.ReadFile(testenv.Data(t, "workloads", "reference.tsv"))))) {
		row := strings.Fields(line)
		if !strings.Contains(row[0], part) {
			continue
		}
		w := stockWorkload{name: row[0], capacity: must.Get(strconv.Atoi(row[1])), mods: aclMods(t, row[0]+".trace.gz")}
		if w.isCold() {
			w.load, w.mods = w.mods[:1], w.mods[1:]
		} else {
			w.load = aclMods(t, w.name+".table.gz")
		}
		all = append(all, w)
	}
	return all
}

func (w stockWorkload) isCold() bool { return strings.HasSuffix(w.name, "-cold") }

func aclMods(t *testing.T, name string) (mods []trace.Event) {
	r := must.Get(trace.Open(testenv.Data(t, "workloads", name)))
	defer r.Close()
	for {
		var e trace.Event
		err := r.Next(&e)
		if errors.Is(err, io.EOF) {
			return mods
		}
		must.Do(err)
		e.Mod.Table = aclTable
		mods = append(mods, e)
	}
}

// A controller talks to a modelled stock switch through a front end.
type controller struct {
	*testing.T
	front *frontend.Front
	now   time.Time
}

func (*controller) MergesBarriers() bool      { return false }
func (*controller) MayWrite() bool            { return true }
func (*controller) Reacts() bool              { return false }
func (*controller) Silent(time.Duration) bool { return true }

func (*controller) Pass([]trace.Event, frontend.Forward) ([]*flow.Error, error) {
	return nil, errors.New("a workload has only flow-mods")
}

func (c *controller) report(b *frontend.Batch) error {
	for _, refusal := range b.Errors {
		if refusal != nil {
			return refusal
		}
	}
	return nil
}

// timed returns the milliseconds that the switch works while f runs.
func (c *controller) timed(f func()) float64 {
	before := c.front.Device().Work().Cost
	f()
	return c.front.Device().Work().Cost - before
}

func (c *controller) send(mods []trace.Event) float64 {
	return c.timed(func() {
		must.Do(c.front.Take(c.Context(), c, slices.Clone(mods)))
		must.Do(c.front.Settle(c.Context()))
	})
}

func (c *controller) pause() float64 {
	return c.timed(func() {
		for due, ok := c.front.Due(); ok; due, ok = c.front.Due() {
			c.now = later(c.now, due)
			must.Do(c.front.Tick(c.Context(), false))
		}
	})
}

// stockTimes are modelled milliseconds.
type stockTimes struct{ perAdd, load, pause float64 }

func (w stockWorkload) run(t *testing.T, config pipeline.Config, pauses bool) (times stockTimes) {
	c := &controller{T: t, now: time.Unix(0, 0)}
	config.Capacity = w.capacity
	c.front = must.Get(frontend.Connect(t.Context(), model.StockEndpoint{},
		frontend.Config{Config: config, Report: c.report, Now: func() time.Time { return c.now }}, device.Options{}))
	defer c.front.Close()
	times.load = c.send(w.load)
	if pauses {
		times.pause = c.pause()
	}
	adds := 0
	for i := range w.mods {
		if w.mods[i].Mod.Command == flow.Add {
			adds++
		}
	}
	times.perAdd = c.send(w.mods) / float64(adds)
	if warnings := c.front.Warnings(); len(warnings) > 0 {
		t.Logf("%s: %s", w.name, warnings)
	}
	return times
}

func stockProfile(driver, variant string) *profiles.Profile {
	text := "version: 1\ncost_ms: {add: 1.09, delete: 2, move: 0.146}\ndriver: " + driver + "\nvariant: " + variant
	return must.Get(profiles.Parse("test", []byte(text)))
}

func geometricMean(values []float64) float64 {
	logs := 0.0
	for _, v := range values {
		logs += math.Log(v)
	}
	return math.Exp(logs / float64(len(values)))
}

// stockFigures are geometric means over workloads, in milliseconds. spread is the first load with the pause after it.
type stockFigures struct{ direct, renumbered, spread float64 }

func measureStock(t *testing.T, workloads []stockWorkload, p *profiles.Profile, batch int, pauses bool) stockFigures {
	var direct, ours, directLoads, loads, inPause, spread []float64
	for _, w := range workloads {
		alone := w.run(t, pipeline.Config{Scheme: "plain", Profile: p, Batch: 1}, false)
		behind := w.run(t, pipeline.Config{Renumber: true, Profile: p, Batch: batch}, pauses)
		if behind.perAdd > 1.5*alone.perAdd {
			t.Errorf("%s takes %.2f ms an add, and %.2f directly", w.name, behind.perAdd, alone.perAdd)
		}
		direct, ours, spread = append(direct, alone.perAdd), append(ours, behind.perAdd), append(spread, behind.load+behind.pause)
		if !w.isCold() {
			directLoads, loads, inPause = append(directLoads, alone.load), append(loads, behind.load), append(inPause, max(behind.pause, 1))
		}
	}
	f := stockFigures{geometricMean(direct), geometricMean(ours), geometricMean(spread)}
	t.Logf("ms an add: %.2f directly, %.2f renumbered. First load: %.1f s directly, %.1f s renumbered, and %.1f s in the pause; the longest with its pause %.1f s",
		f.direct, f.renumbered, geometricMean(directLoads)/1000, geometricMean(loads)/1000, geometricMean(inPause)/1000, slices.Max(spread)/1000)
	return f
}

func TestRenumberingOnStockSwitches(t *testing.T) {
	if testenv.Race || testing.Short() {
		t.Skip("it has no concurrency, and takes seconds")
	}
	workloads := stockWorkloads(t, *stockSets)
	for _, driver := range []string{"shift", "groups", "holes", "group-holes"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			p := stockProfile(driver, "{}")
			f := measureStock(t, workloads, p, 1, true)
			if *stockSets != "_1k" {
				return
			}
			target := map[string]float64{"shift": 0.7 * f.direct, "groups": 7, "holes": 3, "group-holes": 3.5}[driver]
			if f.renumbered > target {
				t.Errorf("the target is %.1f ms an add", target)
			}
			if p.Driver.LeavesHoles() && f.spread > 10_000 {
				t.Errorf("the first load, with its spreading, takes %.0f ms", f.spread)
			}
		})
		if !*everyVariant {
			continue
		}
		t.Run(driver+" in batches of 256", func(t *testing.T) { measureStock(t, workloads, stockProfile(driver, "{}"), 256, true) })
		t.Run(driver+" without a pause", func(t *testing.T) { measureStock(t, workloads, stockProfile(driver, "{}"), 1, false) })
		for _, variant := range []string{"{hole: first}", "{hole: last}", "{moves_equal: true}"} {
			if p := stockProfile(driver, variant); p.Driver.LeavesHoles() || p.Variant.MovesEqual {
				t.Run(driver+variant, func(t *testing.T) { measureStock(t, workloads, p, 1, true) })
			}
		}
	}
}

// A batch is sorted, with adds before deletes. That must neither use up the near holes nor pass for a sorted load.
func TestBatchesOnADriverWithHoles(t *testing.T) {
	for _, w := range slices.Concat(stockWorkloads(t, "fw5_1k-churn95"), stockWorkloads(t, "acl1_1k-cold")) {
		for _, driver := range []string{"holes", "group-holes"} {
			times := map[int]float64{}
			for _, batch := range []int{1, 256} {
				times[batch] = w.run(t, pipeline.Config{Renumber: true, Profile: stockProfile(driver, "{}"), Batch: batch}, true).perAdd
			}
			if times[256] > 1.5*times[1] {
				t.Errorf("%s on %s: ms an add, by the size of a batch: %v", w.name, driver, times)
			}
		}
	}
}

func TestShiftedPrioritiesCostNothing(t *testing.T) {
	list := func(top int, lines ...int) *flow.Table {
		var rules []*flow.Rule
		for i, length := range lines {
			rules = append(rules, &flowtest.Mod(fmt.Sprintf("priority=%d,ip,nw_dst=10.0.0.0/%d actions=output:%[2]d", top-i, length)).Rule)
		}
		return TableOf(rules)
	}
	old := list(100, 32, 30, 28, 26, 24, 22, 20, 18)
	for want, to := range []*flow.Table{
		list(500, 32, 30, 28, 26, 24, 22, 20, 18),
		list(100, 32, 31, 30, 28, 26, 24, 22, 20, 18),
		list(100, 32, 26, 24, 22, 20, 18),
	} {
		mods := transform.Diff(old, to, ofp.SameActions)
		o := Options{Config: pipeline.Config{Renumber: true, Capacity: 20}, Stock: true, Single: true, Table: old.Sorted()}
		r := must.Get(Run(t.Context(), FromMods("update", mods), o))
		if r.ModsOut != want || flowtest.Text(r.Final.Sorted()) != flowtest.Text(to.Sorted()) {
			t.Errorf("%d mods, not %d, leave\n%s", r.ModsOut, want, flowtest.Text(r.Final.Sorted()))
		}
	}
}
