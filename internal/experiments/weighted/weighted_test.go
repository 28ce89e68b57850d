package weighted

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
)

func rule(t *testing.T, format string, args ...any) *flow.Rule {
	t.Helper()
	m, err := flow.ParseMod(fmt.Sprintf(format, args...) + ",actions=drop")
	if err != nil {
		t.Fatal(err)
	}
	return &m.Rule
}

// The paper's Fig. 13: L lies between J1 and J2, and between K2 and K3.
func TestPapersExample(t *testing.T) {
	names, rules := map[*flow.Rule]string{}, []*flow.Rule{}
	for _, name := range []string{"K3", "J3", "J2", "K2", "J1", "K1"} {
		r := rule(t, "priority=%d,reg0=%d", 20-2*len(rules), name[0])
		names[r], rules = name, append(rules, r)
	}
	table, err := New(8, 3, rules)
	if err != nil {
		t.Fatal(err)
	}
	copy(table.weight, []int{6, 3, 2, 5, 1, 4})
	l := rule(t, "priority=15")
	names[l] = "L"
	ops, err := table.Update([]flow.Change{{New: l}})
	var got []string
	for _, op := range ops {
		got = append(got, fmt.Sprintf("%s=%d", names[op.Rule], op.Weight))
	}
	if want := "J3=6 J2=5 K1=2 K2=3 L=4"; err != nil || strings.Join(got, " ") != want {
		t.Errorf("got %v, %v; want %s", got, err, want)
	}
}

// longestChain is the number of weights that rules need.
func longestChain(rules []*flow.Rule) (longest int) {
	rules = slices.SortedFunc(slices.Values(rules), func(a, b *flow.Rule) int { return int(a.Priority) - int(b.Priority) })
	length := make([]int, len(rules))
	for i, r := range rules {
		length[i] = 1
		for j, lower := range rules[:i] {
			if lower.Priority < r.Priority && lower.Match.Overlaps(&r.Match) {
				length[i] = max(length[i], length[j]+1)
			}
		}
		longest = max(longest, length[i])
	}
	return longest
}

func TestEveryOperationKeepsTheOrder(t *testing.T) {
	const capacity, bits = 24, 3
	rng := rand.New(rand.NewPCG(1, 1))
	table, _ := New(capacity, bits, nil)
	device, outcomes, reweighs := make([]Op, capacity), map[error]int{}, 0
	var live []*flow.Rule
	for range 2000 {
		rng.Shuffle(len(live), func(i, j int) { live[i], live[j] = live[j], live[i] })
		var changes []flow.Change
		var next []*flow.Rule
		for _, r := range live {
			switch modified := *r; rng.IntN(16) {
			case 0:
				changes = append(changes, flow.Change{Old: r})
			case 1:
				modified.Cookie++
				changes, next = append(changes, flow.Change{Old: r, New: &modified}), append(next, &modified)
			default:
				next = append(next, r)
			}
		}
		for range rng.IntN(6) {
			mask := rng.IntN(32) | rng.IntN(32)&rng.IntN(32)
			r := rule(t, "priority=%d,reg0=%d/%d", rng.IntN(40), rng.IntN(32)&mask, mask)
			changes, next = append(changes, flow.Change{New: r}), append(next, r)
		}
		ops, err := table.Update(changes)
		outcomes[err]++
		if fits := len(next) <= capacity && longestChain(next) <= 1<<bits; fits != (err == nil) {
			t.Fatalf("%d rules in a chain of %d: got error %v", len(next), longestChain(next), err)
		} else if fits {
			live = next
		}
		for _, op := range ops {
			if op.Kind == Reweigh {
				reweighs++
			}
			device[op.Slot] = op
			checkOrder(t, device, op, 1<<bits)
		}
		for _, r := range live {
			if !slices.ContainsFunc(device, func(op Op) bool { return op.Rule == r }) {
				t.Fatalf("%v is missing", r)
			}
		}
	}
	if reweighs < 500 || outcomes[ErrFull] == 0 || outcomes[ErrTooDeep] == 0 {
		t.Errorf("too easy: %d changes of weight, and outcomes %v", reweighs, outcomes)
	}
}

func checkOrder(t *testing.T, device []Op, op Op, weights int) {
	t.Helper()
	for _, other := range device {
		a, b := op.Rule, other.Rule
		if a == nil || b == nil || a.Priority == b.Priority || !a.Match.Overlaps(&b.Match) {
			continue
		}
		if op.Weight == other.Weight || a.Priority > b.Priority != (op.Weight > other.Weight) || op.Weight < 0 || op.Weight >= weights {
			t.Fatalf("%v weighs %d, and %v weighs %d", a, op.Weight, b, other.Weight)
		}
	}
}

func TestNewRefusesWhatDoesNotFit(t *testing.T) {
	rules := []*flow.Rule{rule(t, "priority=3"), rule(t, "priority=2"), rule(t, "priority=1")}
	if _, err := New(2, 8, rules); !errors.Is(err, ErrFull) {
		t.Errorf("3 rules in 2 slots: %v", err)
	}
	if _, err := New(3, 1, rules); !errors.Is(err, ErrTooDeep) {
		t.Errorf("3 levels in 1 bit: %v", err)
	}
}
