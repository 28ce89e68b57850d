package colue

import (
	"cmp"
	"fmt"
	"slices"

	"tailor/flow"
)

// A CapacityError says that the switches of a path have no room for all of its
// rules.
type CapacityError struct {
	Path   Path
	Number int // of the path in the topology, from 1
	Rules  int // that are useful on it
	Short  int // how many of them found no room
	Others int // further paths that are short, by no more than this one
}

func (e *CapacityError) Error() string {
	others := ""
	if e.Others > 0 {
		others = fmt.Sprintf(" (other paths that are short: %d)", e.Others)
	}
	return fmt.Sprintf("path %d, %s, is short of room for %d of its %d rules%s; raise the capacity of its switches or route it through more",
		e.Number, e.Path, e.Short, e.Rules, others)
}

// shortfall returns the error for the route that lacks the most rules, if any.
func (p *Placement) shortfall() error {
	worst := slices.MaxFunc(p.routes, func(a, b *route) int { return cmp.Compare(a.short, b.short) })
	if worst.short == 0 {
		return nil
	}
	e := &CapacityError{Path: worst.Path, Number: 1 + slices.Index(p.routes, worst), Rules: worst.rules, Short: worst.short}
	for _, rt := range p.routes {
		if rt.short > 0 && rt != worst {
			e.Others++
		}
	}
	return e
}

// makeRoom frees a slot on a route whose switches are all full, by moving
// rules of other routes aside, and returns the switch or nil. It leaves the
// switches in keep alone. Where no rule is shared this is the search for an
// augmenting path, so it fails only if no placement exists.
func (p *Placement) makeRoom(rt *route, keep []*node) *node {
	if rt.short > 0 { // the search has failed before, and the network is no emptier
		return nil
	}
	closed := map[*node]bool{}
	for _, n := range slices.Concat(keep, p.candidates(rt)) {
		closed[n] = true
	}
	for _, n := range p.candidates(rt) {
		if p.vacate(n, closed) {
			return n
		}
	}
	return nil
}

// vacate moves one rule from n to a switch that is not closed: to one with
// room if it can, else to one that it vacates in turn.
func (p *Placement) vacate(n *node, closed map[*node]bool) bool {
	for _, deep := range []bool{false, true} {
		for _, r := range n.rules {
			if r == nil {
				continue
			}
			for _, to := range p.substitutes(r, n) {
				if closed[to] || (to.full() && !deep) {
					continue
				}
				closed[to] = true
				// Vacating may move another copy of r, so ask again.
				if !to.full() || (p.vacate(to, closed) && slices.Contains(p.substitutes(r, n), to)) {
					p.move(r, n, to)
					return true
				}
			}
		}
	}
	return false
}

// substitutes returns the switches that could hold r in place of n.
func (p *Placement) substitutes(r *flow.Rule, n *node) []*node {
	var nodes []*node
	first := true
	for _, rt := range p.routesOf(r) {
		if !rt.reliesOn(n, p.copies[r]) {
			continue
		}
		if first {
			nodes, first = slices.Clone(p.candidates(rt)), false
		}
		nodes = slices.DeleteFunc(nodes, func(m *node) bool { return m == n || !slices.Contains(rt.nodes, m) })
	}
	return nodes
}

func (p *Placement) move(r *flow.Rule, from, to *node) {
	holders := slices.Clone(p.copies[r])
	holders[slices.Index(holders, from)] = to
	p.keepOn(r, trim(holders, p.routesOf(r)))
}
