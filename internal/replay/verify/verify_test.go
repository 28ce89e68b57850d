package verify

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
)

func rule(t *testing.T, text string) *flow.Rule {
	t.Helper()
	m, err := flow.ParseMod(text)
	if err != nil {
		t.Fatal(err)
	}
	return &m.Rule
}

func kindOf(err error) Kind {
	if v, ok := errors.AsType[*Violation](err); ok {
		return v.Kind
	}
	return ""
}

// run checks one batch. layout is the preloaded slots.
func run(layout []*flow.Rule, steps []backends.Step, ops []tcam.Op, hitless, forced bool) (*Verifier, error) {
	v, wanted := New(len(layout), hitless), &flow.Table{}
	for slot, r := range layout {
		if r != nil {
			wanted.Commit(flow.Change{New: r})
			v.Op(tcam.Op{Kind: tcam.Load, Slot: slot, Rule: r})
		}
	}
	if err := v.Compare(wanted); err != nil {
		return v, err
	}
	v.Begin(steps)
	for _, op := range ops {
		v.Op(op)
	}
	for _, s := range steps {
		if s.Old != nil {
			wanted.Commit(flow.Change{Old: s.Old})
		}
		if s.New != nil {
			wanted.Commit(flow.Change{New: s.New})
		}
	}
	return v, v.Commit(wanted, nil, forced)
}

func TestEachBreakageIsCaught(t *testing.T) {
	rules := map[byte]*flow.Rule{
		'h': rule(t, "priority=9,ip,nw_dst=10.1.1.1,actions=1"),
		'n': rule(t, "priority=5,ip,nw_dst=10.1.0.0/16,actions=2"),
		'N': rule(t, "priority=5,ip,nw_dst=10.1.0.0/16,actions=3"),
		'd': rule(t, "priority=1,ip,actions=drop"),
		'a': rule(t, "priority=5,arp,actions=4"),
		// Together these two hide h.
		'x': rule(t, "priority=20,ip,nw_src=0.0.0.0/1,actions=5"),
		'y': rule(t, "priority=20,ip,nw_src=128.0.0.0/1,nw_dst=10.1.1.0/24,actions=6"),
	}
	// A step is its old and its new rule; an operation is a rule and a slot. "." is none.
	for _, c := range []struct {
		name, layout, steps, ops string
		want                     Kind
	}{
		{"an add with a move", "hd..", ".n", "d2 .1 n1", ""},
		{"a modify in place", "hnd.", "nN", "N1", ""},
		{"a rewrite that was asked for", "hnd.", "na", "a1", ""},
		{"copies that keep lemma 1", "hn..", "", "n3 h2 .1 .0", ""},
		{"adds from the top", "...d", ".h .n", "h0 n1", ""},
		{"deletes from the bottom", "hn.d", "n. h.", ".1 .0", ""},
		{"a wrong order that no packet sees", "xy..d", ".n .h", "n3 h2", ""},

		{"a slot beyond the table", "h...", ".n", "n4", BadSlot},
		{"a write over a valid copy", "hd..", ".n", "d2 n1", Overwrite},
		{"a rule that nobody asked for", "h...", "", "n1 .1", Stray},
		{"clearing before copying", "hd..", ".n", ".1 d2 n1", Missing},
		{"a preload out of order", "nh..", "", "", Order},
		{"a new rule below a lower one", "hd..", ".n", "n2", Order},
		{"a new rule above a higher one", ".hd.", ".n", "n0", Order},
		{"a copy that jumps up", ".hn.", "", "n0 .0", Order},
		{"a move that jumps down", "hn..", "", "h2 .0 h0 .2", Order},
		{"adds from the bottom", "...d", ".n .h", "n1 h0", Hit},
		{"a wrong order that some packets see", "x...d", ".n .h", "n3 h2", Hit},
		{"deletes from the top", "hn.d", "h. n.", ".0 .1", Hit},
		{"a delete before the add that replaces it", ".n..", "n. .h", ".1 h0", Hit},
		{"a modify split in two", "hnd.", "n. .N", ".1 N1", Hit},
		{"a rule that comes and goes", "...d", ".n n.", "n0 .0", Hit},
		{"an add left undone", "h...", ".n", "", WrongTable},
		{"a delete left undone", "hn..", "n.", "", WrongTable},
		{"a modify left undone", "hn..", "nN", "", WrongTable},
		{"a copy left behind", "hd..", "", "d2", WrongTable},
	} {
		var layout []*flow.Rule
		var steps []backends.Step
		var ops []tcam.Op
		for _, name := range []byte(c.layout) {
			layout = append(layout, rules[name])
		}
		for s := range strings.FieldsSeq(c.steps) {
			steps = append(steps, backends.Step{Old: rules[s[0]], New: rules[s[1]]})
		}
		for s := range strings.FieldsSeq(c.ops) {
			slot, _ := strconv.Atoi(s[1:])
			ops = append(ops, writeOrClear(slot, rules[s[0]]))
		}
		if _, err := run(layout, steps, ops, true, false); kindOf(err) != c.want {
			t.Errorf("%s: got %v, want %q", c.name, err, c.want)
		}
		excused := 0
		if c.want == Hit {
			c.want, excused = "", 1
		}
		if _, err := run(layout, steps, ops, false, false); kindOf(err) != c.want {
			t.Errorf("%s, not hitless: got %v, want %q", c.name, err, c.want)
		}
		if v, err := run(layout, steps, ops, true, true); kindOf(err) != c.want || v.Stats().Excused != excused {
			t.Errorf("%s, forced: got %v and %+v, want %q", c.name, err, v.Stats(), c.want)
		}
	}
}

func writeOrClear(slot int, r *flow.Rule) tcam.Op {
	if r == nil {
		return tcam.Op{Kind: tcam.Clear, Slot: slot}
	}
	return tcam.Op{Kind: tcam.Write, Slot: slot, Rule: r}
}

func TestChangeWithoutAStepIsCaught(t *testing.T) {
	old, changed := rule(t, "ip,actions=1"), rule(t, "ip,actions=2")
	wanted := &flow.Table{}
	wanted.Commit(flow.Change{New: changed})
	for name, check := range map[string]func(*Verifier) error{
		"Commit":  func(v *Verifier) error { return v.Commit(wanted, []flow.Change{{Old: old, New: changed}}, false) },
		"Compare": func(v *Verifier) error { return v.Compare(wanted) },
	} {
		v := New(1, true)
		v.Op(tcam.Op{Kind: tcam.Load, Rule: old})
		if err := check(v); kindOf(err) != WrongTable {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// The slow model: look up every packet of a six-bit header, in two words, after every operation.
func TestHitlessCheckEqualsLookups(t *testing.T) {
	match := func(value, mask int) flow.Match {
		value &= mask
		return rule(t, fmt.Sprintf("ip,nw_dst=0.0.0.%d/0.0.0.%d,reg1=%d/%d,actions=drop", value&7, mask&7, value>>3, mask>>3)).Match
	}
	var packets []flow.Match
	for p := range 64 {
		packets = append(packets, match(p, 63))
	}
	lookup := func(slots []*flow.Rule, p *flow.Match) *flow.Rule {
		for _, r := range slots {
			if r != nil && r.Match.Covers(p) {
				return r
			}
		}
		return nil
	}
	rng, verdicts := rand.New(rand.NewPCG(1, 1)), map[Kind]int{}
	for range 3000 {
		before, after := make([]*flow.Rule, 12), make([]*flow.Rule, 12)
		var steps []backends.Step
		var ops []tcam.Op
		for _, slot := range rng.Perm(12) {
			old := &flow.Rule{Match: match(rng.IntN(64), rng.IntN(64)), Priority: uint16(20 - slot)}
			changed := &flow.Rule{Match: old.Match, Priority: old.Priority, Actions: rule(t, "actions=1").Actions}
			fates := [][2]*flow.Rule{{nil, old}, {old, nil}, {old, changed}, {old, old}, {old, old}, {old, old}, {old, old}}
			fate := fates[rng.IntN(len(fates))]
			before[slot], after[slot] = fate[0], fate[1]
			if fate[0] != fate[1] {
				steps, ops = append(steps, backends.Step{Old: fate[0], New: fate[1]}), append(ops, writeOrClear(slot, fate[1]))
			}
		}
		want, wantOp, now := Kind(""), 0, slices.Clone(before)
		for i := 0; i < len(ops) && want == ""; i++ {
			now[ops[i].Slot] = ops[i].Rule
			for _, p := range packets {
				if r := lookup(now, &p); r != lookup(before, &p) && r != lookup(after, &p) {
					want, wantOp = Hit, i+1-len(ops)
				}
			}
		}
		v, err := run(before, steps, ops, true, false)
		if kindOf(err) != want || (want == Hit && v.violation.Op-v.Stats().Ops != wantOp) {
			t.Fatalf("got %v, want %q at %d from the end\nbefore %v\nafter %v\nops %v", err, want, wantOp, before, after, ops)
		}
		verdicts[want]++
	}
	if verdicts[""] < 500 || verdicts[Hit] < 500 {
		t.Errorf("the verdicts are lopsided: %v", verdicts)
	}
}

// The slow model: test lemma 1 on every pair of slots after every operation.
func TestOrderCheckEqualsLemma1(t *testing.T) {
	holds := func(slots []*flow.Rule) bool {
		for i, lower := range slots {
			for _, higher := range slots {
				if lower != nil && higher != nil && higher.Priority > lower.Priority &&
					higher.Match.Overlaps(&lower.Match) && slices.Index(slots, higher) > i {
					return false
				}
			}
		}
		return true
	}
	rng, broken := rand.New(rand.NewPCG(2, 2)), 0
	for range 2000 {
		slots, v := make([]*flow.Rule, 10), New(10, false)
		for i := range 4 {
			mask := rng.IntN(16) | rng.IntN(16)
			slots[2*i+1] = rule(t, fmt.Sprintf("priority=%d,reg0=%d/%d,actions=drop", (9-i)/2, rng.IntN(16)&mask, mask))
			v.Op(tcam.Op{Kind: tcam.Load, Slot: 2*i + 1, Rule: slots[2*i+1]})
		}
		for i := 0; i < 40 && v.violation == nil; i++ {
			from, to := rng.IntN(10), rng.IntN(10)
			switch {
			case from == to || slots[from] == nil:
				continue
			case slots[to] == nil:
				slots[to] = slots[from]
			case slots[to] == slots[from]:
				slots[to] = nil
			default:
				continue
			}
			v.Op(writeOrClear(to, slots[to]))
			if holds(slots) != (v.violation == nil) {
				t.Fatalf("got %v for %v", v.violation, slots)
			}
		}
		if v.violation != nil {
			broken++
		}
	}
	if broken < 200 || broken > 1800 {
		t.Errorf("%d of 2000 runs broke the order", broken)
	}
}
