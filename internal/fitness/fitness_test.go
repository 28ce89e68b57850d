package fitness

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/testing/flowtest"
)

// A fake is a switch with habits.
type fake struct {
	table flow.Table
	// habit changes a mod on its way in, or returns the code with which to refuse it.
	habit func(*fake, *flow.Mod) string
	// tell changes the report of a deleted rule, and says whether to send it.
	tell      func(*flow.Rule) bool
	removed   []*flow.Rule
	mods      int
	failAfter int // mods, if not zero
}

var errCut = errors.New("the connection was cut")

func (f *fake) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i, step := range steps {
		if f.mods++; f.failAfter > 0 && f.mods > f.failAfter {
			return nil, errCut
		}
		if code := f.run(*step.Mod); code != "" {
			rejected = append(rejected, backends.Rejection{Step: i, Err: &flow.Error{Code: code}})
		}
	}
	return rejected, nil
}

func (f *fake) run(m flow.Mod) (code string) {
	if f.habit != nil {
		code = f.habit(f, &m)
	}
	if code != "" {
		return code
	}
	changes, err := f.table.Effect(nil, &m)
	if refusal, refused := errors.AsType[*flow.Error](err); refused {
		return refusal.Code
	}
	for _, c := range changes {
		f.table.Commit(c)
		r := *c.Rule()
		tells := r.Flags&flow.SendFlowRemoved != 0
		if f.tell != nil {
			tells = f.tell(&r)
		}
		if c.New == nil && tells && IsShape(&r.Match) {
			f.removed = append(f.removed, &r)
		}
	}
	return ""
}

func (f *fake) Rules(_ context.Context, selectors ...*flow.Mod) (rules []*flow.Rule, _ error) {
	for _, r := range f.table.Sorted() {
		if slices.ContainsFunc(selectors, func(m *flow.Mod) bool { return m.Reaches(r) }) {
			rules = append(rules, r)
		}
	}
	return rules, nil
}

func (f *fake) Removed() (rules []*flow.Rule) {
	rules, f.removed = f.removed, nil
	return rules
}

// populate gives table 7 the rules that a careless probe would harm, and returns them as text.
func (f *fake) populate() string {
	for _, m := range flowtest.Mods("table=7,priority=0,actions=CONTROLLER\ntable=7,priority=1,actions=NORMAL\ntable=7,priority=65535,ip,actions=NORMAL") {
		f.table.Commit(flow.Change{New: &m.Rule})
	}
	for _, priority := range []uint16{0, 13, 65535} {
		f.table.Commit(flow.Change{New: &flow.Rule{Table: 7, Priority: priority, Match: Shapes[0]}})
	}
	return flowtest.Text(f.table.Sorted())
}

type habit = func(*fake, *flow.Mod) string

func refuses(code string, bad func(*flow.Mod) bool) habit {
	return func(_ *fake, m *flow.Mod) string {
		if bad(m) {
			return code
		}
		return ""
	}
}

func changes(change func(*flow.Mod)) habit {
	return func(_ *fake, m *flow.Mod) string { change(m); return "" }
}

func takesPriorities(code string, lowest, highest uint16) habit {
	return refuses(code, func(m *flow.Mod) bool { return m.Command == flow.Add && (m.Priority < lowest || m.Priority > highest) })
}

func matchesOnly(names ...string) habit {
	return refuses("bad_match/bad_field", func(m *flow.Mod) bool {
		for f := range m.Match.Fields() {
			if !slices.ContainsFunc(names, func(name string) bool { return flow.FieldByName(name) == f }) {
				return true
			}
		}
		return false
	})
}

func deletesLoosely(m *flow.Mod) {
	if m.Command == flow.DeleteStrict {
		m.Command = flow.Delete
	}
}

func ignoresLayer2(m *flow.Mod) {
	if m.Match == probes[0] || m.Match == probes[1] {
		m.Match = flow.Match{}
	}
}

// deletesFirstFound makes a strict delete take the highest or the lowest rule of its match.
func deletesFirstFound(order func([]*flow.Rule)) habit {
	return func(f *fake, m *flow.Mod) string {
		rules := f.table.Sorted()
		order(rules)
		i := slices.IndexFunc(rules, func(r *flow.Rule) bool { return r.Match == m.Match })
		if i >= 0 && m.Command == flow.DeleteStrict {
			m.Priority = rules[i].Priority
		}
		return ""
	}
}

func asked(r *flow.Rule) bool { return r.Flags&flow.SendFlowRemoved != 0 }

func TestProbe(t *testing.T) {
	const top, noShape = 65535, -1
	for name, c := range map[string]struct {
		fake     fake
		known    [2]uint16
		shape    int
		min, max uint16
		unfit    string
		unknown  bool
	}{
		"sound":            {max: top},
		"a known range":    {known: [2]uint16{100, 200}, min: 100, max: 200},
		"two priorities":   {known: [2]uint16{4, 5}, min: 4, max: 5},
		"one priority":     {known: [2]uint16{5, 5}, min: 5, max: 5, unfit: "priority 5 only"},
		"a wrong profile":  {fake: fake{habit: takesPriorities("bad_priority", 0, 999)}, known: [2]uint16{0, 4095}, max: 999},
		"up to 4095":       {fake: fake{habit: takesPriorities("bad_priority", 0, 4095)}, max: 4095},
		"up to 7":          {fake: fake{habit: takesPriorities("eperm", 1, 7)}, min: 1, max: 7},
		"the upper half":   {fake: fake{habit: takesPriorities("unknown", 32768, 65534)}, min: 32768, max: 65534},
		"clamps":           {fake: fake{habit: changes(func(m *flow.Mod) { m.Priority = min(max(m.Priority, 20), 1000) })}, min: 20, max: 1000},
		"drops high bits":  {fake: fake{habit: changes(func(m *flow.Mod) { m.Priority &= 0xff })}, max: 255},
		"drops low bits":   {fake: fake{habit: changes(func(m *flow.Mod) { m.Priority &^= 1 })}, max: top, unfit: "stores other priorities"},
		"checks in_port":   {fake: fake{habit: matchesOnly("dl_src", "dl_dst")}, shape: 1, max: top},
		"an IPv4 ACL":      {fake: fake{habit: matchesOnly("dl_type", "nw_src", "nw_dst")}, shape: 2, max: top},
		"an IPv4 router":   {fake: fake{habit: matchesOnly("dl_type", "nw_dst")}, shape: 3, max: top},
		"a bridge":         {fake: fake{habit: matchesOnly("vlan_tci", "dl_dst")}, shape: 4, max: top},
		"an IPv6 router":   {fake: fake{habit: matchesOnly("dl_type", "ipv6_dst")}, shape: 6, max: top},
		"labels only":      {fake: fake{habit: matchesOnly("dl_type", "mpls_label")}, shape: noShape, max: top, unfit: "table 7 accepts no probe"},
		"widens":           {fake: fake{habit: changes(ignoresLayer2)}, shape: 2, max: top},
		"widens, no marks": {fake: fake{habit: changes(func(m *flow.Mod) { ignoresLayer2(m); m.Cookie = 0 })}, shape: 2, max: top},
		"widens, loosely":  {fake: fake{habit: changes(func(m *flow.Mod) { ignoresLayer2(m); deletesLoosely(m) })}, shape: 2, max: top, unfit: "ignores the priority"},
		"full":             {fake: fake{table: flow.Table{Capacity: 6}}, shape: noShape, max: top, unknown: true},
		"one free slot":    {fake: fake{table: flow.Table{Capacity: 7}}, max: top, unknown: true},
		"two free slots":   {fake: fake{table: flow.Table{Capacity: 8}}, max: top},
		"deletes loosely":  {fake: fake{habit: changes(deletesLoosely)}, max: top, unfit: "ignores the priority"},
		"deletes the top":  {fake: fake{habit: deletesFirstFound(func([]*flow.Rule) {})}, max: top, unfit: "ignores the priority"},
		"deletes the last": {fake: fake{habit: deletesFirstFound(slices.Reverse)}, max: top, unfit: "ignores the priority"},
		"no strict delete": {
			fake: fake{habit: refuses("bad_command", func(m *flow.Mod) bool { return m.Command == flow.DeleteStrict })},
			max:  top, unfit: "leaves the rule in place",
		},
		"one rule a match": {
			fake: fake{habit: func(f *fake, m *flow.Mod) string {
				if m.Command == flow.Add {
					f.run(flow.Mod{Command: flow.Delete, Rule: m.Rule})
				}
				return ""
			}},
			max: top, unfit: "replaces a rule",
		},
		"refuses the flag":    {fake: fake{habit: refuses("bad_flags", func(m *flow.Mod) bool { return m.Flags != 0 })}, max: top, unfit: "asks for a flow-removed"},
		"reports nothing":     {fake: fake{tell: func(*flow.Rule) bool { return false }}, max: top, unfit: "does not report"},
		"reports everything":  {fake: fake{tell: func(*flow.Rule) bool { return true }}, max: top, unfit: "not asked for"},
		"reports no priority": {fake: fake{tell: func(r *flow.Rule) bool { r.Priority = 0; return asked(r) }}, max: top, unfit: "with priority 0"},
		"reports no match":    {fake: fake{tell: func(r *flow.Rule) bool { r.Match = flow.Match{}; return asked(r) }}, max: top, unfit: "rule's match"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				before := c.fake.populate()
				got, err := Probe(t.Context(), &c.fake, 7, c.known[0], c.known[1], true)
				want := Report{Min: c.min, Max: c.max, Unknown: c.unknown, Unfit: c.unfit}
				if c.shape != noShape {
					want.Shape, want.HasShape = Shapes[c.shape], true
				}
				if c.unfit != "" && strings.Contains(got.Unfit, c.unfit) {
					want.Unfit = got.Unfit
				}
				if err != nil || got != want {
					t.Errorf("got %+v, %v\nwant %+v", got, err, want)
				}
				shape, found, err := FindShape(t.Context(), &c.fake, 7)
				if err != nil || shape != want.Shape || found != want.HasShape {
					t.Errorf("FindShape gave %v, %v, %v", shape, found, err)
				}
				if after := flowtest.Text(c.fake.table.Sorted()); after != before {
					t.Errorf("the table is now\n%s\nand was\n%s", after, before)
				}
			})
		})
	}
}

func TestASoundSwitchGetsFewMods(t *testing.T) {
	for checkRemovals, want := range map[bool]int{false: 6, true: 8} {
		var f fake
		if _, err := Probe(t.Context(), &f, 0, 0, 0, checkRemovals); err != nil || f.mods != want {
			t.Errorf("checkRemovals %v: %d mods and %v, want %d", checkRemovals, f.mods, err, want)
		}
	}
}

func TestTheNextCheckRemovesWhatACutHasLeft(t *testing.T) {
	for cut := 1; cut < 8; cut++ {
		f := fake{failAfter: cut}
		before := f.populate()
		if _, err := Probe(t.Context(), &f, 7, 0, 0, true); !errors.Is(err, errCut) {
			t.Fatalf("a cut after %d mods gave %v", cut, err)
		}
		f.failAfter = 0
		got, err := Probe(t.Context(), &f, 7, 0, 0, true)
		if after := flowtest.Text(f.table.Sorted()); err != nil || got.Unfit != "" || after != before {
			t.Errorf("after a cut at mod %d: %+v, %v, and the table is\n%s", cut, got, err, after)
		}
	}
}

func TestShapes(t *testing.T) {
	if first := flowtest.Mod("in_port=65279,dl_src=03:74:61:69:6c:72,actions=drop"); Shapes[0] != first.Match {
		t.Errorf("the first shape is %v, but switches hold %v", Shapes[0], first.Match)
	}
	for i := range Shapes {
		if !IsShape(&Shapes[i]) || !IsShape(&probes[i]) || IsProbe(&Shapes[i]) || !IsProbe(&probes[i]) {
			t.Errorf("%v or its probe is mistaken", Shapes[i])
		}
		for j := range Shapes {
			if probes[i].Covers(&Shapes[j]) {
				t.Errorf("a delete of the probe %v would take the placeholder %v", probes[i], Shapes[j])
			}
		}
	}
	if other := flowtest.Mod("in_port=65279,actions=drop"); IsShape(&other.Match) {
		t.Error("a controller's match counts as a shape")
	}
}

func BenchmarkIsShape(b *testing.B) {
	m := flowtest.Mod("ip,nw_dst=10.0.0.1,actions=drop").Match
	for b.Loop() {
		IsShape(&m)
	}
}
