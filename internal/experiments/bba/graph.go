package bba

import "tailor/flow"

// A direction is a way along the rule graph, and along the slots.
type direction int

const (
	up   direction = iota // toward higher priorities and slot 0
	down                  // toward lower priorities
)

// free stands for no rule, and for the slot of the rule that is being added.
const free = -1

// graph is the rule graph of a layout and of the rule to add. Rules are numbered.
type graph struct {
	rules []*flow.Rule
	slot  []int // by rule
	at    []int // by slot
	added int
	edges []*[2][]int // by rule and direction; nil until asked for
}

func newGraph(slots []*flow.Rule, add *flow.Rule) *graph {
	g := &graph{at: make([]int, len(slots))}
	for slot, r := range slots {
		g.at[slot] = free
		if r != nil {
			g.at[slot] = len(g.rules)
			g.rules, g.slot = append(g.rules, r), append(g.slot, slot)
		}
	}
	g.added = len(g.rules)
	g.rules, g.slot = append(g.rules, add), append(g.slot, free)
	g.edges = make([]*[2][]int, len(g.rules))
	return g
}

// neighbours returns the ascendants or the descendants of r.
func (g *graph) neighbours(r int, d direction) []int {
	if g.edges[r] == nil {
		var edges [2][]int
		for i, other := range g.rules {
			switch {
			case !other.Match.Overlaps(&g.rules[r].Match):
			case other.Priority > g.rules[r].Priority:
				edges[up] = append(edges[up], i)
			case other.Priority < g.rules[r].Priority:
				edges[down] = append(edges[down], i)
			}
		}
		g.edges[r] = &edges
	}
	return g.edges[r][d]
}
