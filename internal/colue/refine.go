package colue

import (
	"slices"

	"tailor/flow"
)

// refine is not in the paper. A greedy choice cannot know of the rules that come
// later, and α leaves β only the ties. So a few passes move single copies:
// first off the longest chains, and then, without lengthening the longest, off
// the fullest switches. rules is the policy, highest priority first.
func (p *Placement) refine(rules []*flow.Rule) {
	o := p.options
	if o.Variant == IngressOnly || o.Variant == EvenSplit {
		return
	}
	pairs := 1
	for _, n := range p.nodes {
		pairs += n.load() * (n.load() + queryPairs)
	}
	if o.Alpha > 0 || o.Variant == ShortChains {
		for pass := 0; pass < min(chainPasses, chainPairs/pairs) && p.sweep(rules, p.shorter); {
			pass++
		}
	}
	if o.Beta > 0 && o.Variant == Full {
		for pass := 0; pass < min(loadPasses, loadPairs/pairs) && p.rsd() > goodRSD && p.sweep(rules, p.emptier); {
			pass++
		}
	}
}

// A pass takes time in proportion to the pairs of rules that share a switch,
// so a large policy gets few passes or none. It also needs them least: one
// dependency matters only where chains are short.
const (
	chainPasses, chainPairs = 12, 200e6
	loadPasses, loadPairs   = 2, 400e6

	queryPairs = 3000 // the fixed cost of a search, in pairs
	goodRSD    = 0.03 // not worth a pass
)

// sweep offers each copy of each rule to pick, with the longest chain on any
// switch, and moves it to the switch that pick returns, if any. It reports
// whether any moved.
//
// Every span that pick sees is exact. What lies above a rule has been brought
// up to date on the way down, and what lies below has not been touched.
func (p *Placement) sweep(rules []*flow.Rule, pick func(r *flow.Rule, from *node, length, longest int) *node) (moved bool) {
	longest := p.measure()
	for _, r := range rules {
		for _, n := range p.copies[r] {
			if !slices.Contains(p.copies[r], n) { // an earlier move has made it needless
				continue
			}
			if to := pick(r, n, n.refresh(r).length(), longest); to != nil {
				p.move(r, n, to)
				moved = true
			}
		}
	}
	return moved
}

// shorter returns the switch on which a rule from one of the longer chains
// would be on the shortest. A rule on the very longest also moves where it
// gains nothing, which often lets another gain in the next pass.
func (p *Placement) shorter(r *flow.Rule, from *node, length, longest int) (best *node) {
	if 2*length < longest || length == 0 {
		return nil
	}
	if length == longest {
		length++
	}
	for _, n := range p.substitutes(r, from) {
		if !n.full() && n.span(r).length() < length {
			best, length = n, n.span(r).length()
		}
	}
	return best
}

// emptier returns the least filled switch that could take a rule in place of
// from, if it is less filled and the chain there stays within longest.
func (p *Placement) emptier(r *flow.Rule, from *node, _, longest int) (best *node) {
	least := from.fill(-1) * (1 - goodRSD)
	for _, n := range p.substitutes(r, from) {
		if !n.full() && n.fill(1) <= least && n.span(r).length() <= longest {
			best, least = n, n.fill(1)
		}
	}
	return best
}
