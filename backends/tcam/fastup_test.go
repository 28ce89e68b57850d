package tcam

import (
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
)

// rulesOfGraph makes rules that overlap along the given edges and nowhere
// else. Each pair that must not overlap disagrees on a bit of its own.
func rulesOfGraph(priorities []uint16, edges ...[2]int) []*flow.Rule {
	n := len(priorities)
	rules := make([]*flow.Rule, n)
	for i := range rules {
		value, mask := make([]byte, 16), make([]byte, 16)
		for j := range n {
			if i == j || slices.Contains(edges, [2]int{i, j}) || slices.Contains(edges, [2]int{j, i}) {
				continue
			}
			bit := min(i, j)*n + max(i, j)
			mask[bit/8] |= 1 << (bit % 8)
			if i < j {
				value[bit/8] |= 1 << (bit % 8)
			}
		}
		rules[i] = &flow.Rule{Match: flow.Match{}.With(flow.FieldByName("xxreg0"), value, mask), Priority: priorities[i]}
	}
	return rules
}

// addToLayout fills a table with the last rule. The others are in the given
// slots, and returns the slots written.
func addToLayout(t *testing.T, placement string, rules []*flow.Rule, slots ...int) (written []int) {
	t.Helper()
	tc, h := newHardware(t, Config{Placement: placement, Capacity: len(rules)})
	h.strict = true
	table := tc.table(0)
	for i, slot := range slots {
		table.preload(slot, rules[i])
	}
	if p, ok := table.placer.(*tailor); ok {
		p.homes.enter(rules[:len(slots)])
	}
	mustApply(t, tc, backends.Step{New: rules[len(slots)]})
	h.check(rules)
	for _, op := range h.ops {
		if op.Kind == Write {
			written = append(written, op.Slot)
		}
	}
	return written
}

// The graph has what the paper's text says of its figures 2 and 4: r6 may go to
// slot 1 or 2, r1 overlaps nothing below it, and r4 is r2's successor.
func TestSSAWorkedExample(t *testing.T) {
	rules := rulesOfGraph([]uint16{9, 6, 5, 4, 3, 2, 7}, [2]int{0, 6}, [2]int{6, 2}, [2]int{2, 4}, [2]int{4, 5}, [2]int{3, 5})
	if got := addToLayout(t, "fastup", rules, 0, 1, 2, 3, 4, 5); !slices.Equal(got, []int{6, 1}) {
		t.Errorf("wrote slots %v, want r1 to 6 and r6 to 1", got)
	}
}

// Likewise figure 5: r6 must go below r3 and above r0, whose chain is 0, 4, 5, 6.
func TestRCAWorkedExample(t *testing.T) {
	rules := rulesOfGraph([]uint16{5, 9, 8, 7, 4, 3, 6}, [2]int{3, 6}, [2]int{6, 0}, [2]int{0, 4}, [2]int{4, 5}, [2]int{1, 2}, [2]int{2, 3})
	if got := addToLayout(t, "fastup", rules, 0, 1, 2, 3, 4, 5); !slices.Equal(got[:3], []int{6, 5, 4}) {
		t.Errorf("wrote slots %v, want 6, 5 and 4 first", got)
	}
}

// The hole lies below a long chain. Going up first finds a rule that can jump it.
func TestChainThatRunsBothWays(t *testing.T) {
	rules := rulesOfGraph([]uint16{1, 9, 7, 6, 5, 4, 8}, [2]int{1, 6}, [2]int{6, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 5})
	if got := addToLayout(t, "fastup", rules, 0, 1, 2, 3, 4, 5); len(got) != 5 {
		t.Errorf("fastup wrote slots %v, want five", got)
	}
	if got := addToLayout(t, "tailor", rules, 0, 1, 2, 3, 4, 5); !slices.Equal(got, []int{6, 0, 1}) {
		t.Errorf("tailor wrote slots %v, want 6, 0, 1", got)
	}
}
