package colue

// allocate is the paper's weighted space allocation. Each route shares out its
// rules among its switches, and a switch expects the sum of its shares.
func (p *Placement) allocate() {
	for _, n := range p.nodes {
		n.weight, n.expected = 0, 0
	}
	for _, rt := range p.routes {
		for _, n := range rt.nodes {
			n.weight += rt.rules
		}
	}
	for _, rt := range p.routes {
		sum := 0.0
		for _, n := range rt.nodes {
			sum += p.pull(n)
		}
		for _, n := range rt.nodes {
			if sum > 0 {
				n.expected += float64(rt.rules) * p.pull(n) / sum
			}
		}
	}
}

// pull is what the share of a switch in any route is proportional to. Under
// CoLUE3, the more rules pass through it, the less it takes from each route.
// The paper's switches are all of one size; here a larger one takes more.
func (p *Placement) pull(n *node) float64 {
	if p.options.Variant == Full {
		return float64(n.Capacity) / float64(max(n.weight, 1))
	}
	return float64(n.Capacity)
}
