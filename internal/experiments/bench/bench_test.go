package bench

import (
	"encoding/json"
	"flag"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/reconcile"
	"tailor/internal/testing/testenv"
)

var long = flag.Bool("long", false, "run every experiment, and every reference workload")

func tablesOf(t *testing.T, o Options, names ...string) (tables []*Table) {
	t.Helper()
	experiments, err := Select(names)
	if err != nil {
		t.Fatal(err)
	}
	if err := Run(t.Context(), experiments, o, func(table *Table) error {
		tables = append(tables, table)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return tables
}

func value(t *testing.T, table *Table, row int, column string) float64 {
	t.Helper()
	i := slices.Index(table.Columns, column)
	if i < 0 {
		t.Fatalf("%s has no column %q", table.Title, column)
	}
	return table.Rows[row][i].number
}

func TestExperimentsPassTheirChecks(t *testing.T) {
	names := []string{"scenarios", "batches", "starts", "utilization", "layouts", "bound", "weighted", "loading"}
	if *long {
		names = nil
	}
	for _, table := range tablesOf(t, Options{Seed: 1}, names...) {
		if len(table.Rows) == 0 || table.Failures != nil {
			t.Errorf("%s: %d rows, failures %q", table.Title, len(table.Rows), table.Failures)
		}
		for _, row := range table.Rows {
			if len(row) != len(table.Columns) {
				t.Errorf("%s: %d cells under %d headings", table.Title, len(row), len(table.Columns))
			}
		}
	}
}

func TestSmallRuleFilesAreLeftOutWithANote(t *testing.T) {
	var names []string
	for _, e := range Experiments {
		if e.Name != "colue" {
			names = append(names, e.Name)
		}
	}
	rules := testenv.WriteFile(t, "priority=1,ip,actions=drop\n")
	for _, table := range tablesOf(t, Options{Rules: []string{rules}}, names...) {
		if !strings.Contains(strings.Join(table.Notes, " "), "too few rules") || table.Failures != nil {
			t.Errorf("%s: notes %q, failures %q", table.Title, table.Notes, table.Failures)
		}
	}
}

// The reference figures come from independent implementations, which break ties their own way.
func TestBaselinesAgreeWithTheReference(t *testing.T) {
	dir := testenv.Data(t, "workloads")
	ref, err := readReference(dir)
	if err != nil {
		t.Fatal(err)
	}
	names := []string{"acl1_1k-cold", "acl2_1k-churn99", "fw1_1k-blocks", "fw5_1k-fill", "ipc1_1k-churn95"}
	if *long {
		names, _ = workload.Folder(dir)
	}
	l := &lab{ctx: t.Context()}
	for _, scheme := range []string{"sorted", "fastup"} {
		logs := 0.0
		for _, name := range names {
			w, _, err := workload.Read(dir, name)
			if err != nil {
				t.Fatal(err)
			}
			o, err := l.run(w, trial{scheme: scheme, batch: 1})
			if err != nil {
				t.Fatal(err)
			}
			logs += math.Log(o.overFloor() / ref.values[name][scheme])
		}
		quotient := math.Exp(logs / float64(len(names)))
		t.Logf("%s makes %.3f times the reference's writes", scheme, quotient)
		if !(math.Abs(quotient-1) < 0.03) {
			t.Fail()
		}
	}
}

func TestJudge(t *testing.T) {
	rule := func(text string) *flow.Rule {
		m, err := flow.ParseMod(text + ",actions=drop")
		if err != nil {
			t.Fatal(err)
		}
		return &m.Rule
	}
	// The new rule must pass below high and above low. Moving low to the end is enough,
	// if the new rule follows high; a scheme that took 4 writes had 2 to spare.
	low, high, added := rule("priority=1,tcp"), rule("priority=9,udp"), rule("priority=5,ip")
	for _, size := range []int{4, 2 * bbaSlots} {
		j := judge{slots: make([]*flow.Rule, size), before: make([]*flow.Rule, size)}
		j.onOp(tcam.Op{Kind: tcam.Load, Slot: 0, Rule: low})
		j.onOp(tcam.Op{Kind: tcam.Load, Slot: 1, Rule: high})
		j.after(&reconcile.Result{Changes: []flow.Change{{New: added}}}, outcome{writes: 4})
		if j.reorder != (score{1, 4, 2}) || j.normal != (score{}) {
			t.Errorf("%d slots: scored %+v and %+v", size, j.normal, j.reorder)
		}
	}
}

func TestFolderWithAReference(t *testing.T) {
	dir := t.TempDir()
	write := func(name, content string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	const ascending = "priority=1,ip,actions=drop\npriority=2,tcp,actions=drop\n"
	write("a.trace", ascending)
	write("b.trace", ascending)
	write(referenceFile, "workload\tcapacity\ttheirs\ttheirs_worst\r\na\t2\t4\t7\r\n")
	var warnings []string
	tables := tablesOf(t, Options{Workloads: dir, Warn: func(w string) { warnings = append(warnings, w) }}, "workloads")
	if got := value(t, tables[0], 2, "ref theirs"); math.Abs(got-4) > 1e-9 || value(t, tables[1], 0, "ref theirs") != 7 {
		t.Errorf("the reference was read as %+v", tables)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], "b does not start with") {
		t.Errorf("warnings: %q", warnings)
	}
	write(referenceFile, "workload\ttheirs\na\tmany\n")
	if _, err := readReference(dir); err == nil || !strings.Contains(err.Error(), `reference.tsv:2: theirs is "many"`) {
		t.Errorf("got %v", err)
	}
}

func TestTableFormats(t *testing.T) {
	table := &Table{Title: "T", Method: "M.", Columns: []string{"Name", "share"}}
	table.row(text("a|\x1bb"), percent(0.25))
	table.row(text("c"), percent(ratio(0, 0)))
	table.fail("%d", 7)
	var b strings.Builder
	if err := table.Write(&b); err != nil {
		t.Fatal(err)
	}
	const want = `### T

M.

| Name | share |
|------|------:|
| a??b | 25.0% |
| c    |       |

FAILED: 7

`
	if b.String() != want {
		t.Errorf("got\n%s", &b)
	}
	if got, err := json.Marshal(table.Rows); err != nil || string(got) != `[["a|\u001bb",25],["c",null]]` {
		t.Errorf("got %s, %v", got, err)
	}
}
