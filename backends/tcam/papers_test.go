package tcam

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/flow"
)

// A figure is a worked example: rules named by letters, in a given layout. Each is rebuilt
// from what its paper's text says of it; details that only the drawing shows are our own.
type figure struct {
	tb     testing.TB
	rules  map[rune]*flow.Rule
	names  map[*flow.Rule]rune
	tcam   *TCAM
	device *hardware
}

// newFigure makes rules whose priorities descend in the given order, and which overlap
// only where edges has them side by side. layout lists the slots; "." is free.
func newFigure(tb testing.TB, placement, order, edges, layout string) *figure {
	f := &figure{tb: tb, rules: map[rune]*flow.Rule{}, names: map[*flow.Rule]rune{nil: '.'}}
	value, mask, bit := map[rune]uint64{}, map[rune]uint64{}, uint64(1)
	for i, a := range order {
		for _, b := range order[i+1:] {
			if !strings.Contains(edges, string(a)+string(b)) { // a bit of their own keeps them apart
				value[a], mask[a], mask[b], bit = value[a]|bit, mask[a]|bit, mask[b]|bit, bit<<1
			}
		}
		f.rules[a] = parseRule(tb, fmt.Sprintf("priority=%d,metadata=%#x/%#x", 100-i, value[a], mask[a]))
		f.names[f.rules[a]] = a
	}
	f.tcam, f.device = newHardware(tb, Config{Placement: placement, Capacity: len(layout)})
	f.device.strict = true
	for slot, name := range layout {
		if t := f.tcam.table(0); name != '.' {
			t.preload(slot, f.rules[name])
			if p, ok := t.placer.(*fastRule); ok {
				p.changed(slot)
			}
		}
	}
	return f
}

// expect runs one batch, such as "-a +b", and compares its writes and the final layout.
func (f *figure) expect(batch, wantWrites, wantLayout string) {
	f.tb.Helper()
	var steps []backends.Step
	for s := range strings.FieldsSeq(batch) {
		if r := f.rules[rune(s[1])]; s[0] == '+' {
			steps = append(steps, backends.Step{New: r})
		} else {
			steps = append(steps, backends.Step{Old: r})
		}
	}
	f.device.ops = nil
	mustApply(f.tb, f.tcam, steps...)
	var writes []string
	for _, op := range f.device.ops {
		if op.Kind == Write {
			writes = append(writes, fmt.Sprintf("%c%d", f.names[op.Rule], op.Slot))
		}
	}
	var layout strings.Builder
	for _, r := range f.device.slots {
		layout.WriteRune(f.names[r])
	}
	if got := strings.Join(writes, " "); got != wantWrites || layout.String() != wantLayout {
		f.tb.Errorf("%s wrote %q and left %q, want %q and %q", batch, got, &layout, wantWrites, wantLayout)
	}
}

func TestSortedMovesOneRulePerPriority(t *testing.T) {
	f := newFigure(t, "sorted", "nabcdefx", "", "abcdef.")
	for name, priority := range map[rune]uint16{'b': 99, 'c': 99, 'd': 50, 'e': 50, 'f': 50, 'x': 70} {
		f.rules[name].Priority = priority
	}
	f.expect("+n", "d6 a3 n0", "nbcaefd")
	f.expect("-b -d +x", "e6 x4", "n.caxfe") // a tie goes down
	f.expect("-e +d", "d6", "n.caxfd")
	f.expect("-n -c -d +d +e", "d6 a2 x3 e4", "..axefd")
}

// FastUp's Fig. 4: r6 may take T[1] or T[2], and r1 can go straight to the free T[6].
func TestDPOnFastUpsExample(t *testing.T) {
	newFigure(t, "dp", "0612345", "062 24 45 25", "012345.").expect("+6", "16 61", "0623451")
}

func TestSSAChainsAreAsShortAsDPs(t *testing.T) {
	longest := 0
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 2))
		capacity, bits := 4+rng.IntN(150), 2+rng.IntN(5)
		draw := func() *flow.Rule { return denseRule(rng, bits, 1000) }
		tc, _ := newHardware(t, Config{Placement: "dp", Capacity: capacity})
		table := tc.table(0)
		var live []*flow.Rule
		for range 4 * capacity {
			mustApply(t, tc, randomSteps(rng, &live, capacity-1, 1, draw)...)
			if pred, succ := table.bounds(draw()); pred < succ {
				byDP, bySSA := dp{table}.dpa(pred, succ), table.ssa(pred, succ)
				if len(byDP) != len(bySSA) {
					t.Fatalf("seed %d: DP found %v and SSA %v", seed, byDP, bySSA)
				}
				longest = max(longest, len(byDP))
			}
		}
	}
	if longest < 6 {
		t.Errorf("the longest chain had only %d slots", longest)
	}
}

// FastRule's Fig. 3. Its address 0x9 is slot 0 here. Node 5 passes over the slot whose
// metric is 3 for the one whose metric is 2.
func TestFastRuleOnItsExample(t *testing.T) {
	f := newFigure(t, "fastrule", "012345967", "0135 24 5967", ".01234567")
	f.expect("+9", "20 43 55 96", "201435967")
}

// FastRule's Fig. 7: the same add at the far end of a chain of five.
func TestFastRuleLayouts(t *testing.T) {
	for _, c := range []struct{ placement, writes, layout string }{
		{"fastrule", "a4 b5 c6 d7 n8", "....abcdne"},
		{"fastrule-separated", "c6 d7 n8", "ab....cdne"},
		{"fastrule-interleaved", "n8", ".a.b.c.dne"},
	} {
		f := newFigure(t, c.placement, "abcdne", "abcdne de", "..........")
		f.tcam.table(0).placer.load([]*flow.Rule{f.rules['a'], f.rules['b'], f.rules['c'], f.rules['d'], f.rules['e']})
		f.expect("+n", c.writes, c.layout)
	}
}

// FastRule's Fig. 9.
func TestFastRuleDeletes(t *testing.T) {
	const order, edges, layout = "abcdefgh", "bc", "abcd....efgh"
	newFigure(t, "fastrule-separated", order, edges, layout).expect("-a", "", ".bcd....efgh")
	f := newFigure(t, "fastrule-separated-balance", order, edges, layout)
	f.expect("-a", "d0", "dbc.....efgh")
	f.expect("-d", "b0 c1 e2", "bce......fgh") // c cannot pass b; then the parts are evened out
	f.expect("-f", "", "bce.......gh")
	newFigure(t, "fastrule-balance", order, edges, "..bcd").expect("-d", "c4 b3", "...bc")
}

func TestFastRuleKeepsItsMetricsAndItsGap(t *testing.T) {
	for _, name := range Placements() {
		for seed := uint64(0); seed < 15 && strings.HasPrefix(name, "fastrule"); seed++ {
			rng := rand.New(rand.NewPCG(seed, 3))
			capacity := 4 + rng.IntN(80)
			tc, _ := newHardware(t, Config{Placement: name, Capacity: capacity})
			f := tc.table(0).placer.(*fastRule)
			f.up, f.down = newMetrics(f.table, -1), newMetrics(f.table, capacity)
			var live []*flow.Rule
			for range 4 * capacity {
				mustApply(t, tc, randomSteps(rng, &live, capacity, 1, func() *flow.Rule { return denseRule(rng, 5, 50) })...)
				if f.top > f.bottom || f.holes.NextUsed(f.top) != f.bottom {
					t.Fatalf("%s, seed %d: [%d, %d) is no gap in %v", name, seed, f.top, f.bottom, f.rules)
				}
				checkMetrics(t, f.up)
				checkMetrics(t, f.down)
			}
		}
	}
}

// checkMetrics walks every path afresh, as the paper's Algorithm 1 does.
func checkMetrics(t *testing.T, x *metrics) {
	t.Helper()
	for slot, r := range x.t.rules {
		want := 0
		for at := slot; r != nil && at != x.end; at = x.t.reach(at, x.end) {
			want++
		}
		if got := int(x.tree.min(slot, slot) >> 32); got != want {
			t.Fatalf("the metric of slot %d toward %d is %d, want %d", slot, x.end, got, want)
		}
	}
}

func TestMinTree(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	values, tree := make([]uint64, 37), newMinTree(37)
	for range 5000 {
		i, v := rng.IntN(37), rng.Uint64N(100)
		values[i] = v
		tree.set(i, v)
		first := rng.IntN(37)
		last := first + rng.IntN(37-first)
		if got, want := tree.min(first, last), slices.Min(values[first:last+1]); got != want {
			t.Fatalf("min(%d, %d) = %d, want %d", first, last, got, want)
		}
	}
}

// CoPTUA's Fig. 6: D1 to D3 are a, b and c; E1 to E3 are p, q and r; F1 and F2 are x and y.
// Deleting E2 and adding G and H puts E3 above E1 and both above the Ds. As in the paper,
// the Ds go down first, and the rules end at the bottom since moving the Fs is cheaper.
func TestCoPTUAOnItsExample(t *testing.T) {
	f := newFigure(t, "coptua", "rGpHabcxyq", "rGpHabc xy", "xapbqcyr...")
	f.expect("-q +G +H", "c10 b9 a8 p1 r2 p5 r3 x2 G4 H7", "..xrGpyHabc")
}

func TestCoPTUAKeepsItsBound(t *testing.T) {
	closest := 0.0
	for seed := range uint64(200) {
		rng := rand.New(rand.NewPCG(seed, 5))
		rules, empty, bits := 10+rng.IntN(100), 1+rng.IntN(20), 1+rng.IntN(8)
		tc, h := newHardware(t, Config{Placement: "coptua", Capacity: rules + empty})
		h.strict = true
		c := tc.table(0).placer.(*coptua)
		var live []*flow.Rule
		for len(live) < rules {
			added := make([]*flow.Rule, 1+rng.IntN(min(30, rules-len(live))))
			var steps []backends.Step
			for i := range added {
				added[i] = denseRule(rng, bits, 1000)
				steps = append(steps, backends.Step{New: added[i]})
			}
			live = append(live, added...)
			relevant := len(added) + len(slices.DeleteFunc(c.connected(added), func(in bool) bool { return !in }))
			before := tc.Stats()
			mustApply(t, tc, steps...)
			// The paper's equation 1.
			rounds := (relevant + c.size() - len(live) - 1) / (c.size() - len(live))
			bound := float64((1+rounds)*relevant)/2 + float64(min(relevant, len(live)-relevant))
			writes, clears := float64(tc.Stats().Writes-before.Writes), float64(tc.Stats().Clears-before.Clears)
			if writes > bound || clears > bound {
				t.Fatalf("seed %d: %v writes and %v clears for a bound of %v", seed, writes, clears, bound)
			}
			if rounds > 2 {
				closest = max(closest, writes/bound)
			}
		}
		h.check(live)
	}
	if closest < 0.5 {
		t.Errorf("no batch of several rounds came nearer to the bound than %.2f", closest)
	}
}
