package colue

import (
	"slices"

	"tailor/flow"
)

// spread places the whole policy afresh. rules is the policy, highest priority
// first.
//
// A rule that is placed where it costs least may be placed once for each of
// its routes. If that overfills the network, spread starts again and makes as
// few copies as it can.
func (p *Placement) spread(rules []*flow.Rule) error {
	var err error
	for _, choose := range []chooser{p.cheapest, p.widest} {
		for _, r := range rules {
			p.evict(r)
		}
		if err = p.decompose(rules, choose); err == nil {
			p.refine(rules)
			break
		}
	}
	return err
}

// decompose is the paper's Bron–Kerbosch-Cost algorithm: each route's
// independent rules first, then the others one by one where they cost least.
// CoLUE3 keeps the rules that routes share for the end.
func (p *Placement) decompose(rules []*flow.Rule, choose chooser) error {
	p.count(rules)
	p.allocate()
	var first, last []*flow.Rule
	own := map[*route][]*flow.Rule{}
	for _, r := range rules {
		if routes := p.routesOf(r); len(routes) > 1 && p.options.Variant == Full {
			last = append(last, r)
		} else if len(routes) > 0 {
			first = append(first, r)
			own[routes[0]] = append(own[routes[0]], r)
		}
	}
	for _, rt := range p.routes {
		p.seed(rt, own[rt])
	}
	for _, phase := range [][]*flow.Rule{first, last} {
		if len(phase) > 0 {
			p.measure()
		}
		for _, r := range phase {
			p.coverRoutes(r, choose)
		}
	}
	return p.shortfall()
}

// count tells each route how many of rules are useful on it.
func (p *Placement) count(rules []*flow.Rule) {
	for _, rt := range p.routes {
		rt.rules, rt.short = 0, 0
	}
	for _, r := range rules {
		for _, rt := range p.routesOf(r) {
			rt.rules++
		}
	}
}

// seed places independent sets of rules on a route. CoLUE1 gives each switch a
// set of its own; the later variants deal one set out by the switches' shares.
func (p *Placement) seed(rt *route, rules []*flow.Rule) {
	switch p.options.Variant {
	case ShortChains:
		for _, n := range rt.nodes {
			p.deal(independent(rules, exactRules), []*node{n})
			rules = slices.DeleteFunc(rules, func(r *flow.Rule) bool { return len(p.copies[r]) > 0 })
		}
	case PathBalance, Full:
		p.deal(independent(rules, exactRules), rt.nodes)
	}
}

// deal shares rules out among nodes, for as long as these have room.
func (p *Placement) deal(rules []*flow.Rule, nodes []*node) {
	dealt := make([]float64, len(nodes))
	for _, r := range rules {
		next := -1
		for i, n := range nodes {
			if !n.full() && (next < 0 || (dealt[i]+1)/p.pull(n) < (dealt[next]+1)/p.pull(nodes[next])) {
				next = i
			}
		}
		if next < 0 {
			return
		}
		dealt[next]++
		p.restore(r, nodes[next])
	}
}

// measure makes what every switch knows of its chains exact, and returns the
// longest.
func (p *Placement) measure() (longest int) {
	for _, n := range p.nodes {
		longest = max(longest, n.measure())
	}
	return longest
}
