package stock

import (
	"errors"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/testing/testenv"
	"tailor/internal/trace"
	"tailor/profiles"
)

// broadcom has the costs with which the reference figures were computed.
func broadcom(tb testing.TB, keys string) *profiles.Profile {
	tb.Helper()
	p, err := profiles.Parse("test", []byte("version: 1\ncost_ms: {add: 1.09, delete: 2, move: 0.146}\n"+keys))
	if err != nil {
		tb.Fatal(err)
	}
	return p
}

// The reference figures come from an independent implementation, whose table
// has one slot more than the workload's capacity. Its drivers take the first
// hole or the nearest, and a delete on shift costs nothing more.
func TestReferenceFigures(t *testing.T) {
	if testenv.Race {
		t.Skip("the model has no concurrency")
	}
	capacities := map[string]float64{}
	for _, row := range readTSV(t, "reference.tsv") {
		capacities[row[0]] = number(t, row[1])
	}
	var loaded string
	var before, mods []*flow.Mod
	logs, count := map[string]float64{}, map[string]float64{}
	for _, row := range readTSV(t, "stock.tsv") {
		name, driver, want := row[0], row[1], number(t, row[3])
		if name != loaded {
			loaded, before, mods = name, nil, readMods(t, name+".trace.gz")
			if !strings.HasSuffix(name, "-cold") {
				before = readMods(t, name+".table.gz")
			}
		}
		p := broadcom(t, "variant: {hole: first}\ndriver: "+driver)
		if p.Driver == profiles.Shift {
			p.Cost.DeleteMove = 0
		}
		table := NewTable(p, int(capacities[name])+1)
		timePerAdd(t, table, before)
		got := timePerAdd(t, table, mods)
		if math.Abs(got-want) > 0.01 {
			t.Errorf("%s on %s: %.2f ms an add, want %v", name, driver, got, want)
		}
		logs[driver] += math.Log(got)
		count[driver]++
	}
	for driver, want := range map[string]float64{"shift": 94.0, "groups": 74.8, "holes": 27.8, "group-holes": 16.9} {
		got := math.Exp(logs[driver] / count[driver])
		t.Logf("%s: %.2f ms an add", driver, got)
		if !(math.Abs(got/want-1) < 0.01) {
			t.Errorf("%s: the geometric mean is %.2f ms an add, want %v", driver, got, want)
		}
	}
}

// These figures come from an independent reading of the drivers' sources. The table is first loaded from its highest priority down.
func TestFiguresOfTheSources(t *testing.T) {
	if testenv.Race {
		t.Skip("the model has no concurrency")
	}
	want := map[profiles.Driver]float64{profiles.Shift: 142, profiles.Groups: 74.8, profiles.Holes: 29.3, profiles.GroupHoles: 21.5}
	logs, count := map[profiles.Driver]float64{}, 0.0
	for _, row := range readTSV(t, "reference.tsv") {
		name := row[0]
		if !strings.Contains(name, "_1k") {
			continue
		}
		var before []*flow.Mod
		if !strings.HasSuffix(name, "-cold") {
			before = readMods(t, name+".table.gz")
			slices.SortStableFunc(before, func(a, b *flow.Mod) int { return int(b.Priority) - int(a.Priority) })
		}
		mods := readMods(t, name+".trace.gz")
		for _, driver := range drivers {
			table := NewTable(broadcom(t, "driver: "+string(driver)), int(number(t, row[1])))
			timePerAdd(t, table, before)
			logs[driver] += math.Log(timePerAdd(t, table, mods))
		}
		count++
	}
	for _, driver := range drivers {
		got := math.Exp(logs[driver] / count)
		t.Logf("%s: %.2f ms an add", driver, got)
		if !(math.Abs(got/want[driver]-1) < 0.01) {
			t.Errorf("%s: the geometric mean is %.2f ms an add, want %v", driver, got, want[driver])
		}
	}
}

func timePerAdd(t *testing.T, table *Table, mods []*flow.Mod) float64 {
	t.Helper()
	var total, adds float64
	for _, m := range mods {
		do := table.Delete
		if m.Command == flow.Add {
			do = table.Add
			adds++
		}
		work, ok := do(&m.Rule)
		if !ok {
			t.Fatalf("%v failed", m)
		}
		total += work.Time
	}
	return total / adds
}

func readMods(t *testing.T, name string) (mods []*flow.Mod) {
	t.Helper()
	r, err := trace.Open(testenv.Data(t, "workloads", name))
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	for {
		e := new(trace.Event)
		if err := r.Next(e); errors.Is(err, io.EOF) {
			return mods
		} else if err != nil {
			t.Fatal(err)
		}
		mods = append(mods, &e.Mod)
	}
}

func readTSV(t *testing.T, name string) (rows [][]string) {
	t.Helper()
	text, err := os.ReadFile(testenv.Data(t, "workloads", name))
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(text)) {
		rows = append(rows, strings.Fields(line))
	}
	return rows[1:]
}

func number(t *testing.T, text string) float64 {
	t.Helper()
	x, err := strconv.ParseFloat(text, 64)
	if err != nil {
		t.Fatal(err)
	}
	return x
}
