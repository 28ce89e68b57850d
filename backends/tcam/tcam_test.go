package tcam

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/profiles"
)

func parseRule(tb testing.TB, text string) *flow.Rule {
	tb.Helper()
	if !strings.Contains(text, "actions=") {
		text += ",actions=drop"
	}
	m, err := flow.ParseMod(text)
	if err != nil {
		tb.Fatal(err)
	}
	return &m.Rule
}

// denseRule draws a rule over few bits, so that many overlap.
func denseRule(rng *rand.Rand, bits, priorities int) *flow.Rule {
	var b flow.Builder
	for _, name := range []string{"ip_dst", "reg3"} {
		mask := byte(rng.IntN(1<<bits) | rng.IntN(1<<bits))
		b.Set(flow.FieldByName(name), []byte{byte(rng.Uint32())}, []byte{mask})
	}
	return &flow.Rule{Match: b.Match(), Priority: uint16(rng.IntN(priorities))}
}

// hardware is a one-table TCAM driven by nothing but the operations.
type hardware struct {
	tb    testing.TB
	slots []*flow.Rule
	ops   []Op
	// strict checks the order after every write, and not only on request.
	strict bool
}

func newHardware(tb testing.TB, c Config) (*TCAM, *hardware) {
	tb.Helper()
	h := &hardware{tb: tb, slots: make([]*flow.Rule, c.Capacity)}
	c.OnOp = h.do
	tc, err := New(c)
	if err != nil {
		tb.Fatal(err)
	}
	return tc, h
}

func (h *hardware) do(op Op) {
	h.ops = append(h.ops, op)
	old := h.slots[op.Slot]
	h.slots[op.Slot] = op.Rule
	if !h.strict {
		return
	}
	if op.Kind == Clear {
		if old == nil {
			h.tb.Fatalf("clear of free slot %d", op.Slot)
		}
		return
	}
	if old != nil && old.Key() != op.Rule.Key() {
		h.tb.Fatalf("slot %d: %v written over %v", op.Slot, op.Rule, old)
	}
	h.checkOrder(op.Slot)
}

func (h *hardware) checkOrder(slot int) {
	r := h.slots[slot]
	for i, o := range h.slots {
		if r != nil && o != nil && o.Priority != r.Priority && (o.Priority > r.Priority) != (i < slot) && o.Match.Overlaps(&r.Match) {
			h.tb.Fatalf("slots %d and %d are out of order: %v and %v", slot, i, r, o)
		}
	}
}

// check compares the slots with the rules that should be in them.
func (h *hardware) check(want []*flow.Rule) {
	h.tb.Helper()
	held := map[*flow.Rule]int{}
	for slot, r := range h.slots {
		h.checkOrder(slot)
		held[r]++
	}
	for _, r := range want {
		if held[r] != 1 {
			h.tb.Fatalf("%v is in %d slots", r, held[r])
		}
	}
	if n := len(h.slots) - held[nil]; n != len(want) {
		h.tb.Fatalf("%d valid slots for %d rules", n, len(want))
	}
}

func mustApply(tb testing.TB, tc *TCAM, steps ...backends.Step) {
	tb.Helper()
	if rejected, err := tc.Apply(tb.Context(), steps); err != nil || len(rejected) > 0 {
		tb.Fatalf("Apply: %v, %v", rejected, err)
	}
}

// randomSteps changes live at random, and leans toward a full table.
func randomSteps(rng *rand.Rand, live *[]*flow.Rule, capacity, n int, draw func() *flow.Rule) (steps []backends.Step) {
	for range n {
		i := rng.IntN(max(len(*live), 1))
		switch x := rng.IntN(10); {
		case len(*live) == 0 || (x < 6 && len(*live) < capacity):
			*live = append(*live, draw())
			steps = append(steps, backends.Step{New: (*live)[len(*live)-1]})
		case x == 9:
			r := *(*live)[i]
			r.Cookie++
			steps = append(steps, backends.Step{Old: (*live)[i], New: &r})
			(*live)[i] = &r
		default:
			steps = append(steps, backends.Step{Old: (*live)[i]})
			*live = slices.Delete(*live, i, i+1)
		}
	}
	return steps
}

// Every placement must keep the order and fill the table. Those that claim to
// be hitless are held to it after every operation.
func TestPlacementsKeepOrder(t *testing.T) {
	for _, name := range Placements() {
		t.Run(name, func(t *testing.T) {
			seeds := uint64(40)
			if name == "tailor" {
				seeds = 200
			}
			for seed := range seeds {
				churn(t, name, seed)
			}
		})
	}
}

func churn(t *testing.T, placement string, seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 1))
	capacity := 1 + rng.IntN([]int{8, 40, 40, 200}[seed%4])
	bits, priorities, batch := 1+rng.IntN(6), 1<<rng.IntN(17), 1<<rng.IntN(7)
	draw := func() *flow.Rule { return denseRule(rng, bits, priorities) }
	profile := profiles.Default()
	profile.Cost.PerField = float64(rng.IntN(2)) / 10
	profile.Displacement.Kind = []profiles.Kind{profiles.Lower, profiles.Higher}[rng.IntN(2)]
	tc, h := newHardware(t, Config{Placement: placement, Capacity: capacity, Profile: profile, Hitless: rng.IntN(3) > 0})
	h.strict = slices.Contains([]string{"plain", "rt-s", "fastup", "tailor"}, placement)

	var live []*flow.Rule
	for range rng.IntN(capacity + 1) {
		live = append(live, draw())
	}
	if err := tc.Load(live); err != nil {
		t.Fatal(err)
	}
	for done := 0; done < 400; done += batch {
		mustApply(t, tc, randomSteps(rng, &live, capacity, batch, draw)...)
		if done%16 == 0 {
			h.check(live)
		}
	}
	for len(live) < capacity {
		live = append(live, draw())
		mustApply(t, tc, backends.Step{New: live[len(live)-1]})
	}
	h.check(live)
	checkStats(t, tc.Stats(), h.ops, capacity)
}

func checkStats(t *testing.T, s Stats, ops []Op, rules int) {
	t.Helper()
	var count [3]int
	cost := 0.0
	for _, op := range ops {
		count[op.Kind]++
		cost += op.Cost
	}
	if s.Writes != count[Write] || s.Clears != count[Clear] || s.Rules != rules || math.Abs(s.Cost-cost) > 1e-6*cost {
		t.Fatalf("stats are %+v after operations %v at %v ms, with %d rules", s, count, cost, rules)
	}
}

func TestFullTableRejectsOnlyTheAdd(t *testing.T) {
	for _, name := range Placements() {
		tc, h := newHardware(t, Config{Placement: name, Capacity: 2, Hitless: true})
		var r [4]*flow.Rule
		for i := range r {
			r[i] = parseRule(t, fmt.Sprintf("priority=%d", i))
		}
		rejected, err := tc.Apply(t.Context(), []backends.Step{{New: r[0]}, {New: r[1]}, {New: r[2]}, {}, {Old: r[0]}, {New: r[3]}})
		if err != nil || len(rejected) != 1 || rejected[0].Step != 2 || rejected[0].Err.Code != flow.TableFull {
			t.Fatalf("%s: got %v, %v", name, rejected, err)
		}
		h.check([]*flow.Rule{r[1], r[3]})
	}
}

func TestTablesHaveTheirOwnSlots(t *testing.T) {
	var tables []uint8
	tc, _ := New(Config{Capacity: 1, OnOp: func(op Op) { tables = append(tables, op.Table) }})
	mustApply(t, tc, backends.Step{New: parseRule(t, "table=7")}, backends.Step{New: parseRule(t, "table=0")})
	if !slices.Equal(tables, []uint8{7, 0}) || tc.Stats().Rules != 2 {
		t.Errorf("wrote to tables %v; %+v", tables, tc.Stats())
	}
}

func TestMisuse(t *testing.T) {
	expect := func(err error, text string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("got error %v, want one with %q", err, text)
		}
	}
	_, err := New(Config{Placement: "best", Capacity: 1})
	expect(err, "choose one of")
	_, err = New(Config{})
	expect(err, "give a capacity")
	a, b := parseRule(t, "ip"), parseRule(t, "arp")
	for _, name := range []string{"plain", "tailor"} {
		tc, _ := New(Config{Placement: name, Capacity: 1})
		expect(tc.Load([]*flow.Rule{a, b}), "2 rules but 1 slots")
		mustApply(t, tc, backends.Step{New: a})
		expect(tc.Load([]*flow.Rule{b}), "in use")
		_, err = tc.Apply(t.Context(), []backends.Step{{Old: b}})
		expect(err, "not in the TCAM")
	}
}
