package measure

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"tailor/internal/report"
	"tailor/profiles"
)

// A gain is the modelled time of one batch as it might arrive, and as tailor would send it.
type gain struct {
	batch           string
	stock, tailored float64 // ms
}

func (g gain) String() string {
	if g.stock <= 1.05*g.tailored {
		return "no gain"
	}
	if g.tailored == 0 {
		return "all the time saved"
	}
	return report.Number(g.stock/g.tailored) + " times as fast"
}

// gains models three batches of rules that do not overlap and all differ in
// priority, arriving in random order.
func gains(p *profiles.Profile) []gain {
	n := 200
	if p.Capacity > 0 {
		n = min(n, p.Capacity)
	}
	shuffled := rand.New(rand.NewPCG(1, 1)).Perm(n) //nolint:gosec // the same example every time
	run := func(op operation, order profiles.Order) float64 {
		priorities, table, total := slices.Clone(shuffled), census{}, 0.0
		if order != profiles.Any {
			slices.Sort(priorities)
		}
		if order == profiles.Descending {
			slices.Reverse(priorities)
		}
		for i := 0; op != add && i < n; i++ {
			table[uint16(i)] = 1
		}
		for _, priority := range priorities {
			total += step{op, table.apply(op, uint16(priority)), narrowFields}.time(p)
		}
		return total
	}
	modifies := run(modify, profiles.Any)
	return []gain{
		{fmt.Sprintf("add %d rules", n), run(add, profiles.Any), run(add, p.Order.Add)},
		{"change their actions", modifies, min(modifies, run(overwrite, profiles.Any))},
		{"delete them", run(remove, profiles.Any), run(remove, p.Order.Delete)},
	}
}

// advice says what tailor does with a profile, a sentence for each decision.
func advice(p *profiles.Profile) []string {
	order := func(mods string, o profiles.Order) string {
		if o == profiles.Any {
			return fmt.Sprintf("Send %s in any order: no difference shows.", mods)
		}
		return fmt.Sprintf("Send %s in %s priority.", mods, o)
	}
	lines := []string{order("adds", p.Order.Add), order("deletes", p.Order.Delete)}
	if p.Order.Modify != profiles.Any {
		lines = append(lines, order("modifies", p.Order.Modify))
	}
	if g := gains(p)[1]; g.stock > 1.05*g.tailored {
		lines = append(lines, "Change actions with an overwriting add, where the result is the same.")
	}
	if p.BundlesFaster {
		lines = append(lines, "Send each batch as a bundle.")
	}
	if p.BarrierLag > 0 {
		lines = append(lines, fmt.Sprintf("Hold each result for %s ms: barriers are answered early.", report.Number(p.BarrierLag)))
	}
	return append(lines, "Fold the mods on one rule into their net effect.")
}
