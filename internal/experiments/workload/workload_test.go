package workload

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
)

func mustNew(t *testing.T, generator string, spec Spec) *Workload {
	t.Helper()
	w, err := New(generator, spec)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func text(t *testing.T, w *Workload) string {
	t.Helper()
	var b strings.Builder
	if err := w.Write(&b, nil); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

// play runs a workload in which each mod must change one rule, and no packet may be
// left to a tie between priorities. It returns the final table.
func play(t *testing.T, w *Workload) *flow.Table {
	t.Helper()
	table := &flow.Table{Capacity: w.Capacity}
	var mods []flow.Mod
	for _, r := range w.Table {
		mods = append(mods, flow.Mod{Rule: *r})
	}
	for _, m := range append(mods, w.Mods...) {
		changes, err := table.Effect(nil, &m)
		if err != nil || len(changes) != 1 || (m.Command == flow.Add && changes[0].Old != nil) {
			t.Fatalf("%v: changes %v, error %v", &m, changes, err)
		}
		for r := range table.All() {
			if m.Command == flow.Add && r.Priority == m.Priority && r.Match.Overlaps(&m.Match) {
				t.Fatalf("%v ties with %v", &m, r)
			}
		}
		table.Commit(changes[0])
	}
	return table
}

func TestEveryScenarioIsValidAndSeeded(t *testing.T) {
	for _, generator := range Generators() {
		for _, s := range Scenarios {
			for _, capacity := range []int{MinCapacity, 87, 301} {
				spec := Spec{Scenario: s.Name, Capacity: capacity, Seed: 1}
				w := mustNew(t, generator, spec)
				play(t, w)
				if text(t, w) != text(t, mustNew(t, generator, spec)) {
					t.Errorf("%s %+v is not repeatable", generator, spec)
				}
				spec.Seed++
				if text(t, w) == text(t, mustNew(t, generator, spec)) {
					t.Errorf("%s %+v ignores the seed", generator, spec)
				}
			}
		}
	}
}

func TestProportions(t *testing.T) {
	for _, c := range []struct {
		spec                           Spec
		table, adds, modifies, deletes int
	}{
		{Spec{Scenario: "mix"}, 500, 300, 100, 100},
		{Spec{Scenario: "migration"}, 500, 250, 0, 250},
		{Spec{Scenario: "transition"}, 500, 250, 0, 250},
		{Spec{Scenario: "traffic", Ratio: 4}, 500, 400, 0, 100},
		{Spec{Scenario: "churn", Fill: 99, Mods: 100}, 990, 50, 0, 50},
		{Spec{Scenario: "blocks", Mods: 92}, 950, 46, 0, 46},
		{Spec{Scenario: "fill"}, 500, 500, 0, 0},
		{Spec{Scenario: "cold", Fill: 100}, 0, 1000, 0, 0},
	} {
		w := mustNew(t, "acl", c.spec)
		count := map[flow.Command]int{}
		for _, m := range w.Mods {
			count[m.Command]++
		}
		got := []int{len(w.Table), count[flow.Add], count[flow.ModifyStrict], count[flow.DeleteStrict]}
		if want := []int{c.table, c.adds, c.modifies, c.deletes}; !slices.Equal(got, want) {
			t.Errorf("%+v: table, adds, modifies and deletes are %v, want %v", c.spec, got, want)
		}
	}
}

func TestTransitionChangesOneField(t *testing.T) {
	for _, generator := range Generators() {
		for pair := range slices.Chunk(mustNew(t, generator, Spec{Scenario: "transition"}).Mods, 2) {
			if pair[0].Priority != pair[1].Priority || pair[0].Match.Distance(&pair[1].Match) != 1 {
				t.Fatalf("%v is followed by %v", &pair[0], &pair[1])
			}
		}
	}
}

func TestLevelsKeepTheOrderOfOverlaps(t *testing.T) {
	rules, _ := Generate("firewall", 400, 1)
	original := map[flow.Match]uint16{}
	for _, r := range rules {
		original[r.Match] = r.Priority
	}
	w, err := Build(rules, Spec{Scenario: "fill", Priorities: ByLevel})
	if err != nil || w.Capacity != 400 {
		t.Fatalf("Build: %+v, %v", w, err)
	}
	levelled := play(t, w).Sorted()
	if top := levelled[0].Priority; top < 5 || top > 100 {
		t.Errorf("%d levels", top)
	}
	for _, a := range levelled {
		for _, b := range levelled {
			if a.Match.Overlaps(&b.Match) && a.Priority > b.Priority != (original[a.Match] > original[b.Match]) {
				t.Fatalf("%v and %v have changed places", a, b)
			}
		}
	}
}

func TestFolderRoundTrip(t *testing.T) {
	w, dir := mustNew(t, "firewall", Spec{Scenario: "mix", Capacity: 100}), t.TempDir()
	var trace, table bytes.Buffer
	if err := w.Write(&trace, &table); err != nil {
		t.Fatal(err)
	}
	for name, data := range map[string][]byte{"a.trace": trace.Bytes(), "a.table": table.Bytes(), "notes.txt": nil} {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if names, err := Folder(dir); err != nil || !slices.Equal(names, []string{"a"}) {
		t.Fatalf("Folder = %v, %v", names, err)
	}
	read, _, err := Read(dir, "a")
	if err != nil {
		t.Fatal(err)
	}
	lines := func(w *Workload) []string { return slices.Sorted(strings.Lines(text(t, w))) }
	if !slices.Equal(lines(read), lines(w)) {
		t.Errorf("read back\n%s\nwant\n%s", text(t, read), text(t, w))
	}
}

func TestBadSpecs(t *testing.T) {
	for want, spec := range map[string]Spec{
		"choose from mix":           {Scenario: "storm"},
		"capacity 3":                {Scenario: "mix", Capacity: 3},
		"-1 mods":                   {Scenario: "mix", Mods: -1},
		"fill 101":                  {Scenario: "churn", Fill: 101},
		"ratio -1":                  {Scenario: "traffic", Ratio: -1},
		"by the capacity":           {Scenario: "cold", Mods: 5},
		"in 1000 slots":             {Scenario: "mix", Fill: 99},
		"preloaded rules to change": {Scenario: "transition", Mods: 2000},
	} {
		if _, err := New("acl", spec); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want an error with %q", spec, err, want)
		}
	}
}
