package colue

import (
	"slices"

	"tailor/flow"
)

// A chooser picks a switch with room for r on the first of the routes that
// still lack r, or returns nil.
type chooser func(r *flow.Rule, lacking []*route) *node

// coverRoutes gives r a copy on each of its routes that has none, and takes away
// the copies that no route needs. It reports whether there was room.
func (p *Placement) coverRoutes(r *flow.Rule, choose chooser) bool {
	routes := slices.Clone(p.routesOf(r))
	holders := slices.Clone(p.copies[r])
	lacking := slices.Clone(routes)
	fits := true
	for {
		lacking = slices.DeleteFunc(lacking, func(rt *route) bool { return rt.passes(holders, nil) })
		if len(lacking) == 0 {
			break
		}
		n := choose(r, lacking)
		if n == nil {
			n = p.makeRoom(lacking[0], holders)
		}
		if n == nil {
			lacking[0].short++
			lacking, fits = lacking[1:], false
			continue
		}
		holders = append(holders, n)
	}
	p.keepOn(r, trim(holders, routes))
	return fits
}

// trim drops the holders that the others make needless.
func trim(holders []*node, routes []*route) []*node {
	for i := len(holders) - 1; i >= 0; i-- {
		if !slices.ContainsFunc(routes, func(rt *route) bool { return rt.reliesOn(holders[i], holders) }) {
			holders = slices.Delete(holders, i, i+1)
		}
	}
	return holders
}

// passes reports whether rt goes through any of nodes but except.
func (rt *route) passes(nodes []*node, except *node) bool {
	return slices.ContainsFunc(rt.nodes, func(n *node) bool { return n != except && slices.Contains(nodes, n) })
}

// reliesOn reports whether n is the only one of holders that rt goes through.
func (rt *route) reliesOn(n *node, holders []*node) bool {
	return slices.Contains(rt.nodes, n) && !rt.passes(holders, n)
}

// candidates returns the switches that may hold the rules of a route.
func (p *Placement) candidates(rt *route) []*node {
	if p.options.Variant == IngressOnly {
		return rt.nodes[:1]
	}
	return rt.nodes
}

// cheapest is the chooser of the paper.
func (p *Placement) cheapest(r *flow.Rule, lacking []*route) *node {
	return p.lowest(r, lacking[0], func(*node) int { return 0 })
}

// widest is the chooser that saves room: it prefers the switch that most of
// the routes go through.
func (p *Placement) widest(r *flow.Rule, lacking []*route) *node {
	return p.lowest(r, lacking[0], func(n *node) (missed int) {
		for _, rt := range lacking {
			if !slices.Contains(rt.nodes, n) {
				missed++
			}
		}
		return missed
	})
}

// lowest returns the switch of rt that has room and the lowest rank, then the
// lowest cost, then the lowest load. A switch that has room only because the
// same batch deletes from it comes last: those deletes could not wait for the
// adds.
func (p *Placement) lowest(r *flow.Rule, rt *route, rank func(*node) int) (best *node) {
	var least [4]float64
	for _, n := range p.candidates(rt) {
		if n.full() {
			continue
		}
		score := [...]float64{0, float64(rank(n)), p.cost(r, n), n.fill(0)}
		if n.load()+n.freed >= n.Capacity {
			score[0] = 1
		}
		if best == nil || slices.Compare(score[:], least[:]) < 0 {
			best, least = n, score
		}
	}
	return best
}

// cost is the paper's equation 6 under CoLUE1, else 7, and 8 within a batch.
//
// The paper counts the rules that one path has put on the switch against that
// path's share. Here it is all the switch's rules against the sum of its
// shares, which is the same on a single path and stays true when one copy
// serves several.
func (p *Placement) cost(r *flow.Rule, n *node) float64 {
	o := p.options
	if o.Variant == IngressOnly || o.Variant == EvenSplit {
		return 0
	}
	chain := float64(n.span(r).length())
	if o.Variant == ShortChains {
		return chain
	}
	cost := o.Alpha*chain + o.Beta*excess(n.load()+1, n.expected)
	if n.batch > 0 {
		cost += o.Gamma * excess(n.added+1, n.batch)
	}
	return cost
}

// excess is (have/want − 1)³.
func excess(have int, want float64) float64 {
	x := float64(have)/want - 1
	return x * x * x
}

// keepOn leaves r on the given switches and no others. It keeps the slice.
func (p *Placement) keepOn(r *flow.Rule, nodes []*node) {
	had := p.copies[r]
	for _, n := range had {
		if !slices.Contains(nodes, n) {
			n.remove(r)
			p.record(n, r, nil)
		}
	}
	for _, n := range nodes {
		if !slices.Contains(had, n) {
			n.add(r)
			n.added++
			p.record(n, nil, r)
		}
	}
	p.copies[r] = nodes
}

// restore puts r on further switches without a look at its chains there.
func (p *Placement) restore(r *flow.Rule, nodes ...*node) {
	for _, n := range nodes {
		n.put(r)
		p.record(n, nil, r)
	}
	p.copies[r] = append(p.copies[r], nodes...)
}

// evict takes r off every switch.
func (p *Placement) evict(r *flow.Rule) {
	p.keepOn(r, nil)
	delete(p.copies, r)
}
