package replay

import (
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
	"tailor/internal/trace"
	"tailor/profiles"
	"tailor/transform"
)

var everyVariant = flag.Bool("every-variant", false, "replay the stock workloads on every variant of each driver, and in batches too")

// stockTime returns the modelled milliseconds for each add of a workload, and those of its first load.
func stockTime(t *testing.T, name string, o Options) (perAdd, load float64) {
	s := must.Get(Open(testenv.Data(t, "workloads", name+".trace.gz")))
	defer s.Close()
	if !strings.HasSuffix(name, "-cold") {
		tables, err := must.Get(Open(testenv.Data(t, "workloads", name+".table.gz"))).Tables(t.Context(), "")
		must.Do(err)
		o.Table = slices.Collect(tables.Of("").All())
	}
	o.Stock = true
	adds := 0
	must.Do(s.Keep())
	must.Do(s.each(t.Context(), func(e *trace.Event) error {
		adds += btoi(e.Kind == trace.Mod && e.Mod.Command == flow.Add)
		return nil
	}))
	r := must.Get(Run(t.Context(), s, o))
	if r.Rejected > 0 {
		t.Errorf("%s: %v", name, r.Errors[0])
	}
	return r.SwitchMS / float64(adds), r.LoadMS
}

// capacities returns the table size of each workload of about 1,000 rules.
func capacities(t *testing.T) map[string]int {
	sizes := map[string]int{}
	for line := range strings.Lines(string(must.Get(os.ReadFile(testenv.Data(t, "workloads", "reference.tsv"))))) {
		if row := strings.Fields(line); strings.Contains(row[0], "_1k") {
			sizes[row[0]] = must.Get(strconv.Atoi(row[1]))
		}
	}
	return sizes
}

// The times are modelled, so the test does not depend on the machine.
func TestRenumberingOnStockSwitches(t *testing.T) {
	if testenv.Race {
		t.Skip("it has no concurrency")
	}
	capacities := capacities(t)
	variants, batches := []string{"{hole: first}"}, []int{1}
	if *everyVariant {
		variants, batches = append(variants, "{hole: last}", "{moves_equal: true}", "{hole: last, moves_equal: true}"), append(batches, 256)
	}
	for driver, target := range map[string]float64{"shift": 52, "groups": 8, "holes": 4, "group-holes": 4} {
		for _, variant := range variants {
			for _, batch := range batches {
				t.Run(fmt.Sprint(driver, variant, batch), func(t *testing.T) {
					t.Parallel()
					text := "version: 1\ncost_ms: {add: 1.09, delete: 2, move: 0.146, delete_move: 0}\ndriver: " + driver + "\nvariant: " + variant
					p := must.Get(profiles.Parse("test", []byte(text)))
					var logs [3]float64
					for name, capacity := range capacities {
						direct, _ := stockTime(t, name, Options{Config: pipeline.Config{Scheme: "plain", Profile: p, Capacity: capacity}})
						ours, load := stockTime(t, name, Options{Config: pipeline.Config{Renumber: true, Profile: p, Capacity: capacity, Batch: batch}})
						if ours > 1.1*direct {
							t.Errorf("%s takes %.2f ms an add, and %.2f directly", name, ours, direct)
						}
						for i, x := range []float64{direct, ours, max(load, 1)} {
							logs[i] += math.Log(x) / float64(len(capacities))
						}
					}
					t.Logf("ms an add: %.2f directly, %.2f renumbered; first load %.0f ms", math.Exp(logs[0]), math.Exp(logs[1]), math.Exp(logs[2]))
					if variant == variants[0] && batch == 1 && math.Exp(logs[1]) > target {
						t.Errorf("the target is %v ms an add", target)
					}
				})
			}
		}
	}
}

// A batch is sorted, with adds before deletes. That must neither use up the near holes nor pass for a sorted load.
func TestBatchesOnADriverWithHoles(t *testing.T) {
	p := must.Get(profiles.Parse("test", []byte("version: 1\ncost_ms: {add: 1.09, delete: 2, move: 0.146}\ndriver: holes\nvariant: {hole: first}")))
	for _, name := range []string{"fw5_1k-churn95", "acl1_1k-cold"} {
		times := map[int]float64{}
		for _, batch := range []int{1, 256} {
			times[batch], _ = stockTime(t, name, Options{Config: pipeline.Config{Renumber: true, Profile: p, Capacity: capacities(t)[name], Batch: batch}})
		}
		if times[256] > 1.5*times[1] {
			t.Errorf("%s: ms an add, by the size of a batch: %v", name, times)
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
