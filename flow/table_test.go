package flow

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestTable(t *testing.T) {
	const start = `cookie=0x11,idle_timeout=5,priority=1,ip actions=output:1
cookie=0x21,priority=2,tcp actions=clone(group:7),CONTROLLER:64
table=1,priority=2,tcp,tp_dst=80 actions=enqueue:3:1`
	for _, c := range []struct {
		name, mod string
		version   uint8
		gone      []int // lines of start
		added     string
		code      string
	}{
		{name: "a delete spans all tables", mod: "delete tcp", gone: []int{1, 2}},
		{name: "non-strict means at least as specific", mod: "delete tcp,tp_dst=80", gone: []int{2}},
		{name: "strict needs the priority", mod: "delete_strict priority=2,ip"},
		{name: "strict spans all tables", mod: "delete_strict priority=2,tcp,tp_dst=80", gone: []int{2}},
		{name: "cookie mask", mod: "delete cookie=0x20/0xf0", gone: []int{1}},
		{name: "out_port", mod: "delete out_port=1", gone: []int{0}},
		{name: "out_port by enqueue", mod: "delete out_port=3", gone: []int{2}},
		{name: "out_port to the controller", mod: "delete out_port=controller", gone: []int{1}},
		{name: "out_group within clone", mod: "delete out_group=7", gone: []int{1}},
		{name: "a modify keeps cookie and timeouts", mod: "modify_strict cookie=9,priority=1,ip actions=2",
			gone: []int{0}, added: "cookie=0x11,idle_timeout=5,priority=1,ip actions=2"},
		{name: "a modify adds nothing", mod: "modify udp actions=2"},
		{name: "in 1.0 it sets the cookie", mod: "modify_strict cookie=9,priority=1,ip actions=2", version: openFlow10,
			gone: []int{0}, added: "cookie=0x9,idle_timeout=5,priority=1,ip actions=2"},
		{name: "in 1.0 it adds", mod: "modify table=1,udp actions=2", version: openFlow10, added: "table=1,udp actions=2"},
		{name: "a full table takes an overwrite", mod: "priority=1,ip actions=2", gone: []int{0}, added: "priority=1,ip actions=2"},
		{name: "but no new rule", mod: "priority=3 actions=2", code: TableFull},
		{name: "check_overlap", mod: "table=1,check_overlap,priority=2,ip actions=2", code: overlap},
		{name: "in 1.3 a modify names one table", mod: "modify table=255 actions=2", version: 4, code: badTable},
	} {
		t.Run(c.name, func(t *testing.T) {
			got, want := &Table{Capacity: 2}, new(Table)
			lines := strings.Split(start, "\n")
			load(t, got, lines...)
			m := mustMod(t, c.mod)
			m.Version = c.version
			refusal := new(Error)
			if err := got.Apply(&m); (err != nil && !errors.As(err, &refusal)) || refusal.Code != c.code {
				t.Errorf("got error %v, want %q", err, c.code)
			}
			for _, i := range c.gone {
				lines[i] = ""
			}
			load(t, want, append(lines, c.added)...)
			if text(got) != text(want) {
				t.Errorf("got\n%swant\n%s", text(got), text(want))
			}
		})
	}
}

func TestIndexAgainstAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	matches := []Match{{}, mustMatch(t, "tcp"), mustMatch(t, "reg0=1"), mustMatch(t, "reg0=2")}
	table, want := new(Table), map[Key]*Rule{}
	for i := range 50_000 {
		r := &Rule{Match: matches[rng.IntN(4)], Priority: uint16(rng.IntN(1 + i/100))}
		if table.Get(r.Key()) != want[r.Key()] || table.Len() != len(want) {
			t.Fatalf("after %d changes, %s is %v among %d rules", i, r, table.Get(r.Key()), table.Len())
		}
		if rng.IntN(2) == 0 {
			table.Commit(Change{New: r})
			want[r.Key()] = r
		} else {
			table.Commit(Change{Old: r})
			delete(want, r.Key())
		}
	}
}

func TestTupleIndexesAgainstAScan(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	parts := []string{"cookie=%d/0x3f", "ip,nw_dst=10.0.%d.0/24", "reg0=%d", "ip,reg0=%d/0x1f", "dl_vlan=%d"}
	table, tupleIndexd := new(Table), 0
	for range 20_000 {
		line := fmt.Sprintf("cookie=%d,priority=%d,ip,nw_dst=10.0.%d.0/%d,reg0=%d,dl_vlan=%d actions=1",
			rng.IntN(200), rng.IntN(2), rng.IntN(200), 22+rng.IntN(4), rng.IntN(200), rng.IntN(200))
		if n := rng.IntN(10); n < 2 {
			line = fmt.Sprintf([]string{"delete %s", "modify %s actions=2"}[n], fmt.Sprintf(parts[rng.IntN(len(parts))], rng.IntN(200)))
		}
		m := mustMod(t, line)
		changes, _ := table.Effect(nil, &m)
		if m.Wildcard() {
			want := slices.DeleteFunc(slices.Collect(table.All()), func(r *Rule) bool { return !m.Reaches(r) || !m.passes(r) })
			if !slices.EqualFunc(changes, want, func(c Change, r *Rule) bool { return c.Old == r }) {
				t.Fatalf("%s changes %v, want %v", line, changes, want)
			}
		}
		for _, c := range changes {
			table.Commit(c)
			tupleIndexd = max(tupleIndexd, len(table.tables[0].indexes))
		}
	}
	if tupleIndexd != len(parts) {
		t.Errorf("%d of %d tuples had an index", tupleIndexd, len(parts))
	}
}

func load(t *testing.T, table *Table, lines ...string) {
	t.Helper()
	for _, line := range lines {
		if line != "" {
			m := mustMod(t, line)
			table.Commit(Change{New: &m.Rule})
		}
	}
}

func text(t *Table) (s string) {
	for _, r := range t.Sorted() {
		s += r.String() + "\n"
	}
	return s
}
