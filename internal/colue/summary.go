package colue

import (
	"math"

	"tailor/flow"
)

// A Summary tells how good a placement is.
type Summary struct {
	Switches map[string]Load `json:"switches"`
	// RSD is the relative standard deviation of rules/capacity, over the
	// switches that are on a path and may hold rules.
	RSD          float64 `json:"rsd"`
	LongestChain int     `json:"longest_chain"` // on any switch
	PolicyRules  int     `json:"policy_rules"`
	PolicyChain  int     `json:"policy_longest_chain"` // if one switch held it all
	Copies       int     `json:"copies"`               // on all switches
	Unused       int     `json:"unused_rules"`         // that overlap no path, and are on no switch
}

// A Load is what one switch holds of the policy.
type Load struct {
	Rules int `json:"rules"`
	// LongestChain counts dependencies, as the paper does: it is 0 if no rule
	// overlaps one of another priority.
	LongestChain int               `json:"longest_chain"`
	Capacity     int               `json:"capacity"`
	Ports        map[string]uint32 `json:"ports,omitempty"`
}

// Summary measures the placement.
func (p *Placement) Summary() Summary {
	s := Summary{Switches: map[string]Load{}, PolicyRules: p.policy.Len(), RSD: p.rsd()}
	for _, n := range p.nodes {
		load := Load{Rules: n.load(), LongestChain: n.measure(), Capacity: n.Capacity, Ports: n.Ports}
		s.Switches[n.Name] = load
		s.Copies += load.Rules
		s.LongestChain = max(s.LongestChain, load.LongestChain)
	}
	var whole store
	for _, r := range p.rules() {
		whole.put(r)
		if len(p.copies[r]) == 0 {
			s.Unused++
		}
	}
	s.PolicyChain = whole.measure()
	return s
}

// rsd returns [Summary.RSD].
func (p *Placement) rsd() float64 {
	var count, sum, squares float64
	for _, n := range p.nodes {
		if n.routes > 0 && n.Capacity > 0 {
			x := n.fill(0)
			count, sum, squares = count+1, sum+x, squares+x*x
		}
	}
	if sum == 0 {
		return 0
	}
	return math.Sqrt(max(0, squares*count/(sum*sum)-1))
}

// Rules returns the policy's rules on each switch, highest priority first.
func (p *Placement) Rules() map[string][]*flow.Rule {
	rules := map[string][]*flow.Rule{}
	for _, r := range p.rules() {
		for _, n := range p.copies[r] {
			rules[n.Name] = append(rules[n.Name], r)
		}
	}
	return rules
}
