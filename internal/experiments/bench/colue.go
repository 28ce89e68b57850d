package bench

import (
	"fmt"

	"tailor/backends"
	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/colue"
	"tailor/internal/experiments/workload"
)

// spreading is CoLUE's section V-A: the cost of adds, one at a time, to a policy that is
// spread over a network and to one that sits in the ingress switches.
func spreading(l *lab) ([]*Table, error) {
	const method = "4,800 rules are placed; then 1,200 more are added in random order, one at a time. Writes are those of all " +
		"switches for one add, and the gain is ingress-only's mean over this one's. Chain and RSD are as they are at the end. Rules: "
	columns := []string{"Network", "Split", "chain", "RSD", "copies per add", "fastup: writes", "worst", "gain", "tailor: writes", "worst", "gain", "paper"}
	source := l.source("a generated ACL") + "."
	tables := []*Table{{
		Title:   "CoLUE on switches of one size",
		Method:  "Every TCAM has the size that ingress-only placement ends up filling to 95% in its fullest switch. " + method + source,
		Columns: columns,
		Notes: []string{"The paper's gain is for CoLUE1 on 10 switches, with the Chain algorithm in the TCAM; it gives 1.8 for the worst add. " +
			"No add costs less than a write for each copy, so no gain can exceed ingress-only's own mean."},
	}, {
		Title:   "CoLUE on switches that are equally full",
		Method:  "The same, but each TCAM ends up 95% full, so that a split gains only from shorter chains and not from spare room.",
		Columns: columns,
	}}
	samples, err := l.samples(workload.Spec{Scenario: "fill", Capacity: 6000, Fill: 80}, "acl")
	if err != nil {
		return nil, err
	}
	const roomy = 6000
	for _, s := range samples {
		for _, network := range []struct {
			name     string
			topology *colue.Topology
		}{
			{"line of 4", colue.Line(4, roomy)},
			{"fat tree", colue.FatTree(roomy)},
			{"random 10", colue.Random(10, roomy, l.Seed)},
			{"random 50", colue.Random(50, roomy, l.Seed)},
		} {
			name := network.name
			if len(samples) > 1 {
				name += ", " + s.rules
			}
			if err := l.compareSplits(tables, name, s.Workload, network.topology); err != nil {
				return nil, fmt.Errorf("%s: %w", s.rules, err)
			}
		}
	}
	return tables, nil
}

// compareSplits adds a row for each split to both tables.
func (l *lab) compareSplits(tables []*Table, network string, w *workload.Workload, t *colue.Topology) error {
	var (
		fullest  int
		baseline [2][2]int // ingress-only's writes, by table and placement
	)
	for _, split := range []struct {
		name    string
		variant colue.Variant
	}{{"ingress only", colue.IngressOnly}, {"even", colue.EvenSplit}, {"CoLUE1", colue.ShortChains}, {"CoLUE3", colue.Full}} {
		h, err := splitHistory(w, t, split.variant)
		if err != nil {
			return err
		}
		for _, s := range h.end.Switches {
			if split.variant == colue.IngressOnly {
				fullest = max(fullest, s.Rules)
			}
		}
		for i, least := range []int{fullest, 0} {
			row := []Cell{text(network), text(split.name), count(h.end.LongestChain), number("%.2f", h.end.RSD), number("%.2f", ratio(h.copies, len(h.adds)))}
			for j, placement := range []string{"fastup", "tailor"} {
				writes, worst, err := l.replaySplit(h, placement, least)
				if err != nil {
					return err
				}
				if split.variant == colue.IngressOnly {
					baseline[i][j] = writes
				}
				row = append(row, number("%.2f", ratio(writes, len(h.adds))), count(worst), number("%.2f", ratio(baseline[i][j], writes)))
			}
			paper := Cell{}
			if i == 0 && split.variant == colue.ShortChains && len(t.Switches) == 10 {
				paper = number("%.1f", 2.9)
			}
			tables[i].row(append(row, paper)...)
		}
	}
	return nil
}

// A history is what one split of a workload asks of the switches.
type history struct {
	start  map[string][]*flow.Rule
	adds   [][]colue.Change // for each mod
	copies int              // in adds
	end    colue.Summary
}

func splitHistory(w *workload.Workload, t *colue.Topology, v colue.Variant) (*history, error) {
	preload := make([]flow.Mod, len(w.Table))
	for i, r := range w.Table {
		preload[i].Rule = *r
	}
	policy, err := colue.NewPolicy(preload)
	if err != nil {
		return nil, err
	}
	options := colue.Defaults()
	options.Variant = v
	p, err := colue.New(policy, t, options)
	if err != nil {
		return nil, err
	}
	h := &history{start: p.Rules()}
	for i := range w.Mods {
		changes, err := p.Update(w.Mods[i : i+1])
		if err != nil {
			return nil, err
		}
		h.adds, h.copies = append(h.adds, changes), h.copies+len(changes)
	}
	h.end = p.Summary()
	return h, nil
}

// replaySplit runs a history on TCAMs with room for their rules, or for least if that is
// more, and returns all their writes and the most for one add.
func (l *lab) replaySplit(h *history, placement string, least int) (writes, worst int, err error) {
	tcams := map[string]*tcam.TCAM{}
	for name, s := range h.end.Switches {
		if tcams[name], err = tcam.New(tcam.Config{Placement: placement, Capacity: 1 + max(s.Rules, least)*100/95, Hitless: true}); err != nil {
			return 0, 0, err
		}
		if err := tcams[name].Load(h.start[name]); err != nil {
			return 0, 0, err
		}
	}
	for _, changes := range h.adds {
		cost := 0
		for _, c := range changes {
			before := tcams[c.Switch].Stats().Writes
			rejected, err := tcams[c.Switch].Apply(l.ctx, []backends.Step{{Old: c.Old, New: c.New}})
			if len(rejected) > 0 {
				err = rejected[0].Err
			}
			if err != nil {
				return 0, 0, fmt.Errorf("%s: %w", c.Switch, err)
			}
			cost += tcams[c.Switch].Stats().Writes - before
		}
		writes, worst = writes+cost, max(worst, cost)
	}
	return writes, worst, nil
}
