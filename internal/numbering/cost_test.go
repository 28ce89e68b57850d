package numbering

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/profiles"
)

// The costs in this file are modelled, so they do not depend on the machine.

var mostNested = flag.Int("nested", 700, "the most rules that all overlap to add in each order")

// orders give the i-th of n priorities.
var orders = map[string]func(i, n int) int{
	"rising":  func(i, _ int) int { return 1 + i },
	"falling": func(i, _ int) int { return 60_000 - i },
	"inward":  func(i, n int) int { return []int{1 + i/2, n - i/2}[i%2] },
	"outward": func(i, _ int) int { return []int{20_000 - i/2, 20_001 + i/2}[i%2] },
	"distant": func(i, _ int) int { return []int{1 + i, 65_000 - i}[i%2] },
	"halving": func(i, _ int) int { return 1 + int(bits.Reverse16(uint16(i))>>2) },
	"strided": func(i, n int) int { return 1 + i*7919%n },
	"combed":  func(i, n int) int { return 1 + i%(n/10)*10 + i/(n/10) },
}

// nested returns n rules that all overlap, in an order.
func nested(order string, n int) []*flow.Rule {
	rules := make([]*flow.Rule, n)
	for i := range rules {
		p := orders[order](i, n)
		rules[i] = &flow.Rule{Priority: uint16(p), Match: must.Get(flow.ParseMatch(fmt.Sprintf("ip,nw_src=0.0.0.0/0.0.%d.%d", p>>8, p&255)))}
	}
	return rules
}

// play adds rules in batches. If the table declines, it pays for the way back, and for the rest directly.
func (b *bench) play(rules []*flow.Rule, batch int) {
	for some := range slices.Chunk(rules, batch) {
		some = slices.SortedStableFunc(slices.Values(some), func(a, b *flow.Rule) int { return int(b.Priority) - int(a.Priority) })
		if b.Table != nil && !b.load(some) {
			b.goBack()
		}
		for _, r := range some {
			if !b.holds(r) {
				ours, _ := b.behind.Add(r)
				alone, _ := b.alone.Add(r)
				b.spent, b.direct = b.spent+ours.Time, b.direct+alone.Time
			}
		}
	}
}

func (b *bench) goBack() {
	b.Table = nil
	entries := slices.SortedFunc(maps.Keys(b.held), func(x, y *Entry) int { return int(b.held[x]) - int(b.held[y]) })
	for _, e := range entries {
		if e.Rule != nil && e.Rule.Priority == b.held[e] {
			continue
		}
		if e.Rule != nil {
			work, _ := b.behind.Add(e.Rule)
			b.spent += work.Time
		}
		work, _ := b.behind.Delete(onSwitch(e, b.held[e]))
		b.spent += work.Time
	}
}

func TestRulesThatAllOverlapCostLittleMoreThanDirectly(t *testing.T) {
	for _, driver := range append(drivers, "") {
		worst := 0.0
		for _, order := range slices.Sorted(maps.Keys(orders)) {
			for _, n := range []int{200, *mostNested} {
				for _, batch := range []int{1, 3, 64} {
					b := newBench(t, Config{Profile: asInSource(driver), Capacity: 2 * n}, 2*n)
					b.play(nested(order, n), batch)
					if worst = max(worst, b.spent/b.direct); b.spent > 1.5*b.direct {
						t.Errorf("%q, %d rules, %s, %d at a time: %.0f ms, and %.0f directly", driver, n, order, batch, b.spent, b.direct)
					}
				}
			}
		}
		t.Logf("%q: at most %.2f times the direct cost", driver, worst)
	}
}

// The pause spreads the table around its first rule. Tofino's driver then needs one more placeholder for every five rules.
func TestASortedChainAfterAPause(t *testing.T) {
	for driver, most := range map[profiles.Driver]float64{profiles.Holes: 1.5, profiles.GroupHoles: 1.75} {
		for _, n := range []int{200, 2000} {
			b, rules := newBench(t, Config{Profile: asInSource(driver), Capacity: 2 * n}, 2*n), nested("falling", n)
			b.mustAdd(&flow.Rule{}, rules[0])
			b.pause()
			b.spent, b.direct = 0, 0
			b.mustAdd(rules[1:]...)
			if b.spent > most*b.direct {
				t.Errorf("%s, %d rules: %.0f ms, and %.0f directly", driver, n, b.spent, b.direct)
			}
		}
	}
}

func hosts(n, priority int) (rules []*flow.Rule) {
	for i := range n {
		match := must.Get(flow.ParseMatch(fmt.Sprintf("ip,nw_src=10.0.0.0,nw_dst=10.0.%d.%d", i>>8, i&255)))
		rules = append(rules, &flow.Rule{Priority: uint16(priority + i), Match: match})
	}
	return rules
}

// The first rules hide what is to come.
func TestATableDeclinesWhenItDoesNotPay(t *testing.T) {
	const n = 700
	for _, driver := range []profiles.Driver{profiles.Shift, profiles.Groups} {
		for _, order := range []string{"rising", "falling", "outward", "distant", "combed"} {
			b := newBench(t, Config{Profile: asInSource(driver), Capacity: 2 * n}, 2*n)
			b.mustAdd(hosts(20, 30_000)...)
			b.pause()
			b.play(nested(order, n), 1)
			if b.spent > 1.5*b.direct {
				t.Errorf("%s, %s: %.0f ms, and %.0f directly; it has declined: %v", driver, order, b.spent, b.direct, b.Table == nil)
			}
		}
	}
}

// replay runs a workload's mods.
func (b *bench) replay(mods []flow.Mod) {
	for i := range mods {
		m := &mods[i]
		switch m.Command {
		case flow.Add:
			b.mustAdd(&m.Rule)
		case flow.DeleteStrict:
			b.remove(slices.IndexFunc(b.entries, func(e *Entry) bool { return e.Rule.Priority == m.Priority && e.Rule.Match == m.Match }))
		}
	}
}

func generated(generator, scenario string, capacity int) *workload.Workload {
	return must.Get(workload.New(generator, workload.Spec{Scenario: scenario, Capacity: capacity, Seed: 1}))
}

func TestNoScenarioCostsMuchMoreThanDirectly(t *testing.T) {
	const capacity = 300
	for _, generator := range workload.Generators() {
		for _, scenario := range workload.Scenarios {
			w := generated(generator, scenario.Name, capacity)
			for _, driver := range append(drivers, "") {
				b := newBench(t, Config{Profile: asInSource(driver), Capacity: capacity}, capacity)
				b.mustAdd(w.Table...)
				b.spent, b.direct = 0, 0
				b.replay(w.Mods)
				if b.spent > 1.5*b.direct {
					t.Errorf("%s of %s on %q: %.0f ms, and %.0f directly", scenario.Name, generator, driver, b.spent, b.direct)
				}
			}
		}
	}
}

// afterLoad returns what a workload's mods cost after a first load, and a pause.
func afterLoad(t *testing.T, driver profiles.Driver, w *workload.Workload, load func(*bench)) float64 {
	b := newBench(t, Config{Profile: asInSource(driver), Capacity: w.Capacity}, w.Capacity)
	load(b)
	b.pause()
	b.spent = 0
	b.replay(w.Mods)
	return b.spent
}

func TestEveryWayOfLoadingEndsAlike(t *testing.T) {
	w := generated("firewall", "churn", 500)
	w.Mods = w.Mods[:400]
	sorted := slices.SortedStableFunc(slices.Values(w.Table), func(a, b *flow.Rule) int { return int(b.Priority) - int(a.Priority) })
	for _, driver := range drivers {
		atOnce := afterLoad(t, driver, w, func(b *bench) { b.load(sorted) })
		for name, load := range map[string]func(*bench){
			"in random order":       func(b *bench) { b.mustAdd(w.Table...) },
			"from the top":          func(b *bench) { b.mustAdd(sorted...) },
			"before a restart":      func(b *bench) { b.load(sorted); b.pause(); b.restart() },
			"by its own priority":   func(b *bench) { b.adoptOwn(sorted) },
			"by an earlier release": func(b *bench) { b.adoptSpread(sorted) },
		} {
			if spent := afterLoad(t, driver, w, load); spent > 1.15*atOnce {
				t.Errorf("%s: %.0f ms after a load %s, and %.0f after one at once", driver, spent, name, atOnce)
			}
		}
	}
}

// adoptOwn starts from a switch that the controller has loaded directly.
func (b *bench) adoptOwn(rules []*flow.Rule) {
	for _, r := range rules {
		e := b.Adopt(r, r.Priority)
		b.behind.Add(r)
		b.held[e] = r.Priority
		b.added(e)
	}
}

// adoptSpread starts from a switch whose rules are evenly spread, and numbered otherwise, with a few placeholders.
func (b *bench) adoptSpread(sorted []*flow.Rule) {
	size, next := b.config.Capacity, 0
	for slot := range size {
		var r *flow.Rule
		if next*size <= slot*len(sorted) {
			r, next = sorted[next], next+1
		} else if slot%3 != 0 {
			continue
		}
		e := b.Adopt(r, uint16(57_000-slot*49_000/size))
		b.held[e] = e.Priority()
		if b.config.Profile.Driver.LeavesHoles() {
			b.behind.Put(slot, onSwitch(e, e.Priority()))
		} else {
			b.behind.Add(onSwitch(e, e.Priority()))
		}
		if r != nil {
			b.added(e)
		}
	}
}

func TestATableThatIsNotUsedIsLeftAlone(t *testing.T) {
	for _, p := range everyProfile() {
		b := newBench(t, Config{Profile: p, Capacity: 100}, 100)
		b.pause()
		b.mustAdd(&flow.Rule{})
		b.pause()
		if len(b.held) != 1 || b.inPause != 0 {
			t.Errorf("%s: a table-miss entry brings %d entries and %d operations in pauses", p.Name, len(b.held), b.inPause)
		}
	}
}

func TestADenseTableWithoutDisplacementNeedsFewMoves(t *testing.T) {
	w := generated("acl", "churn", 1000)
	b := newBench(t, Config{Profile: asInSource("")}, 0)
	b.adoptOwn(w.Table)
	b.pause()
	b.replay(w.Mods)
	if b.inPause > 0 || b.moves > len(w.Mods)/100 {
		t.Errorf("%d operations in a pause, and %d moves for %d mods", b.inPause, b.moves, len(w.Mods))
	}
}

// BenchmarkLoad adds firewall rules one by one, in random order. Ten times the rules should take little over ten times as long.
func BenchmarkLoad(b *testing.B) {
	for _, capacity := range []int{10_500, 105_000} {
		w := generated("firewall", "cold", capacity)
		for _, driver := range append(drivers, "") {
			b.Run(fmt.Sprint(cmp.Or(driver, "none"), "/", len(w.Mods)), func(b *testing.B) {
				for b.Loop() {
					table := New(Config{Profile: asInSource(driver), Capacity: capacity})
					for i := range w.Mods {
						if e, _ := table.Add(&w.Mods[i].Rule); e == nil {
							b.Fatalf("it declines after %d rules", i)
						}
					}
				}
			})
		}
	}
}
