package reconcile

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
	"tailor/transform"
)

var epoch = time.Unix(1000, 0)

// A session is a reconciler that keeps each event's error code.
type session struct {
	*Switch
	t     *testing.T
	codes []string
}

func start(t *testing.T, c pipeline.Config, backend backends.Backend) *session {
	t.Helper()
	s := &session{t: t}
	var err error
	if backend == nil {
		backend, err = c.TCAM(nil)
		s.check(err)
	}
	s.Switch, err = New(backend, c, Options{Since: epoch, Inert: c.Capacity > 0 && backend.Traits().Slots})
	s.check(err)
	return s
}

func code(e *flow.Error) string {
	if e == nil {
		return ""
	}
	return e.Code
}

func (s *session) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *session) send(mods []*flow.Mod) {
	s.t.Helper()
	copies := make([]flow.Mod, len(mods))
	for i, m := range mods {
		copies[i] = *m
	}
	s.check(s.Play(s.t.Context(), copies, func(b *Result) {
		for _, e := range b.Errors {
			s.codes = append(s.codes, code(e))
		}
	}))
}

func text(t *flow.Table) string { return flowtest.Text(t.Sorted()) }

// oneByOne runs mods on a switch in the controller's own way.
func oneByOne(s *fakeSwitch, mods []*flow.Mod) (codes []string) {
	for _, m := range mods {
		codes = append(codes, code(s.run(m)))
	}
	return codes
}

func difference(mods []*flow.Mod, got, want []string, gotTable, wantTable *flow.Table) string {
	for i, m := range mods {
		if got[i] != want[i] {
			return fmt.Sprintf("mod %d (%s) gave %q, want %q", i, m, got[i], want[i])
		}
	}
	return "the table still needs\n" + flowtest.Text(transform.Diff(gotTable, wantTable, func(_, _ *flow.Rule) bool { return false }))
}

func randomConfig(rng *rand.Rand, scheme string) pipeline.Config {
	p := *profiles.Default()
	if rng.IntN(2) == 0 {
		p.Order.Add, p.Order.Delete, p.Cost.Modify = profiles.Ascending, profiles.Descending, 50
	}
	return pipeline.Config{Scheme: scheme, Profile: &p, Final: rng.IntN(3) == 0, Batch: []int{1, 2, 7, 40, 1000}[rng.IntN(5)]}
}

func randomTrace(rng *rand.Rand, n int) []*flow.Mod {
	mods := flowtest.Trace(rng, n)
	if rng.IntN(4) == 0 {
		for _, m := range mods {
			m.Version = 1
		}
	}
	return mods
}

func TestSameResultOnTheTCAM(t *testing.T) {
	for _, scheme := range pipeline.Schemes() {
		for seed := range uint64(60) {
			rng := rand.New(rand.NewPCG(seed, 0))
			c, mods := randomConfig(rng, scheme), randomTrace(rng, 200)
			c.Capacity = []int{1, 5, 12, 200}[rng.IntN(4)]
			s, model := start(t, c, nil), fakeSwitch{table: flow.Table{Capacity: c.Capacity}}
			s.send(mods)
			if want := oneByOne(&model, mods); !slices.Equal(s.codes, want) || text(s.Table()) != text(&model.table) {
				t.Fatalf("%s, seed %d: %s", scheme, seed, difference(mods, s.codes, want, s.Table(), &model.table))
			}
		}
	}
}

func TestSameResultOnASwitch(t *testing.T) {
	for scheme, seeds := range map[string]uint64{"plain": 50, "tango": 80, "rt-m": 80, "tailor": 500} {
		for seed := range seeds {
			rng := rand.New(rand.NewPCG(seed, 0))
			c, mods := randomConfig(rng, scheme), randomTrace(rng, 150)
			c.Exclusive, c.Capacity = rng.IntN(2) == 0, []int{0, 0, 6, 12}[rng.IntN(4)]
			got := fakeSwitch{table: flow.Table{Capacity: c.Capacity}, rng: rng, dislikes: []string{"", "dec_ttl"}[rng.IntN(2)]}
			model := got
			if !c.Exclusive && c.Capacity == 0 { // another writer's rules, which the reconciler does not know
				others := flowtest.Trace(rng, 30)
				others = slices.DeleteFunc(others, func(m *flow.Mod) bool { return m.Flags != 0 })
				oneByOne(&got, others)
				oneByOne(&model, others)
			}
			s := start(t, c, &got)
			s.send(mods)
			if want := oneByOne(&model, mods); !slices.Equal(s.codes, want) || text(&got.table) != text(&model.table) {
				t.Fatalf("%s, seed %d, %+v: %s", scheme, seed, c, difference(mods, s.codes, want, &got.table, &model.table))
			}
			if c.Exclusive && text(s.Table()) != text(&got.table) {
				t.Fatalf("%s, seed %d: the reconciler has\n%s\nand the switch\n%s", scheme, seed, text(s.Table()), text(&got.table))
			}
		}
	}
}

func TestSameResultAsOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br0")
	for seed := range uint64(12) {
		mods := flowtest.Trace(rand.New(rand.NewPCG(seed, 0)), 300)
		mods = slices.DeleteFunc(mods, func(m *flow.Mod) bool { return m.Flags&flow.CheckOverlap != 0 }) // ovs-ofctl stops at an error
		ovs.Ofctl("add-flows", "br0", testenv.WriteFile(t, "delete\n"+flowtest.Text(mods)))
		checked := map[string]bool{}
		for _, scheme := range pipeline.Schemes() {
			for _, batch := range []int{1, 3, 32, 1000} {
				s := start(t, pipeline.Config{Scheme: scheme, Batch: batch, Capacity: 200}, nil)
				s.send(mods)
				if checked[text(s.Table())] {
					continue
				}
				checked[text(s.Table())] = true
				if diff := ovs.Diff("br0", testenv.WriteFile(t, text(s.Table()))); diff != "" {
					t.Fatalf("%s, seed %d, batch %d:\n%s", scheme, seed, batch, diff)
				}
			}
		}
	}
}

// The reconciler does not know the table's size, and its order lets the wrong adds in.
func TestAFullTableRejectsTheLatestAdds(t *testing.T) {
	sw := &fakeSwitch{table: flow.Table{Capacity: 2}}
	s := start(t, pipeline.Config{}, sw)
	s.send(flowtest.Mods("priority=1 actions=1\npriority=2 actions=1\npriority=3 actions=1"))
	want := "priority=2 actions=1\npriority=1 actions=1\n"
	if !slices.Equal(s.codes, []string{"", "", flow.TableFull}) || text(&sw.table) != want || text(s.Table()) != want {
		t.Errorf("got %q and\n%s", s.codes, text(&sw.table))
	}
	s.send(flowtest.Mods("delete_strict table=0,priority=1\npriority=9 actions=1"))
	if !slices.Equal(s.codes[3:], []string{"", ""}) {
		t.Errorf("replacing a rule in the full table gave %q", s.codes[3:])
	}
}

func TestARejectedFoldRunsTheOriginals(t *testing.T) {
	sw := &fakeSwitch{dislikes: "output:2"}
	s := start(t, pipeline.Config{}, sw)
	s.send(flowtest.Mods("priority=1 actions=output:1\nmodify_strict priority=1 actions=output:2"))
	if !slices.Equal(s.codes, []string{"", "bad_action"}) || text(&sw.table) != "priority=1 actions=output:1\n" {
		t.Errorf("got %q and\n%s\nafter %q", s.codes, text(&sw.table), sw.sent)
	}
}

func TestARejectedSplitPutsTheRuleBack(t *testing.T) {
	p := *profiles.Default()
	p.Cost.Modify, p.Cost.Overwrite = 50, 50
	sw := &fakeSwitch{dislikes: "output:2"}
	s := start(t, pipeline.Config{Profile: &p, Final: true, Exclusive: true}, sw)
	s.send(flowtest.Mods("priority=1 actions=output:1"))
	s.send(flowtest.Mods("modify_strict priority=1 actions=output:2"))
	if !slices.Equal(s.codes, []string{"", "bad_action"}) || text(&sw.table) != "priority=1 actions=output:1\n" {
		t.Errorf("got %q and\n%s\nafter %q", s.codes, text(&sw.table), sw.sent)
	}
}

func TestHardTimeouts(t *testing.T) {
	s := start(t, pipeline.Config{Capacity: 4}, nil)
	s.send(flowtest.Mods("priority=1,hard_timeout=5 actions=1\npriority=2,hard_timeout=9 actions=1\npriority=3,idle_timeout=1 actions=1"))
	for _, step := range []struct{ second, rules int }{{4, 3}, {5, 2}, {8, 2}, {60, 1}} {
		_, err := s.Commit(t.Context(), Txn{Kind: Removal, Expires: true}, epoch.Add(time.Duration(step.second)*time.Second))
		s.check(err)
		if s.Table().Len() != step.rules {
			t.Errorf("after %d s:\n%s", step.second, text(s.Table()))
		}
	}
	if _, ok := s.NextExpiry(); ok {
		t.Error("a timer is left")
	}
}

func TestReplaceSendsOnlyTheDifference(t *testing.T) {
	sw, wanted := new(fakeSwitch), new(fakeSwitch)
	s := start(t, pipeline.Config{Scheme: "plain"}, sw)
	s.send(flowtest.Mods("priority=1 actions=1\npriority=2 actions=1\npriority=3 actions=1"))
	oneByOne(wanted, flowtest.Mods("priority=1 actions=1\npriority=2 actions=2\npriority=4 actions=1"))
	sw.sent = nil
	target := new(Target)
	for r := range wanted.table.All() {
		target.Rules = append(target.Rules, Wanted{Record: Record{Rule: r}})
	}
	for r := range sw.table.All() {
		target.Entries = append(target.Entries, Entry{Rule: r})
	}
	_, err := s.Commit(t.Context(), Txn{Kind: Restore, Target: target}, epoch)
	want := "[add priority=4 actions=1 modify_strict priority=2 actions=2 delete_strict table=0,priority=3]"
	s.check(err)
	if fmt.Sprint(sw.sent) != want {
		t.Errorf("sent %q", sw.sent)
	}
}
