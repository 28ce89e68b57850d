package colue

import (
	"fmt"
	"strconv"
	"strings"

	"tailor/internal/report"
)

// Verdict says in two sentences what the placement achieves.
func (s Summary) Verdict() string {
	return fmt.Sprintf("The longest chain on any switch is %d, against %d in the whole policy. The load's relative standard deviation is %.3f.",
		s.LongestChain, s.PolicyChain, s.RSD)
}

// Warnings returns what a user should know about the placement.
func (s Summary) Warnings() []string {
	if s.Unused == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%d of %d rules overlap no path's match, so they are on no switch", s.Unused, s.PolicyRules)}
}

// Page returns the report on the placement, whose summary is s.
func (p *Placement) Page(subtitle string, s Summary) *report.Page {
	o := p.options
	return &report.Page{
		Title:    "A policy spread over a network",
		Subtitle: subtitle,
		Verdict:  s.Verdict(),
		Warnings: s.Warnings(),
		Figures: []report.Figure{
			{Value: report.Number(s.PolicyRules), Label: "rules in the policy"},
			{Value: report.Number(s.Copies), Label: "copies on the switches"},
			{Value: report.Number(len(p.nodes)), Label: "switches"},
			{Value: report.Number(len(p.routes)), Label: "paths"},
		},
		Sections: []report.Section{{
			Title: "Topology",
			Text: "Each switch shows its rules, its longest chain and how full it is. " +
				"Paths start at the outlined switches, and a link is wider the more paths use it.",
			Blocks: []report.Block{p.graph(s)},
		}, {
			Title:  "Switches",
			Text:   "A chain counts dependencies: rules that overlap and must stay in order. The shorter the chains, the fewer entries an add has to move.",
			Blocks: []report.Block{p.SwitchTable(s)},
		}, {
			Title:  "Paths",
			Text:   "A rule is useful on a path if it overlaps the path's match. Each such rule is on at least one of the path's switches.",
			Blocks: []report.Block{p.pathTable()},
		}},
		Footer: fmt.Sprintf("CoLUE, variant %s, α = %g, β = %g, γ = %g.", o.Variant, o.Alpha, o.Beta, o.Gamma),
	}
}

// SwitchTable lists the load and the longest chain of each switch.
func (p *Placement) SwitchTable(s Summary) report.Table {
	t := report.Table{Columns: []report.Column{{Name: "switch"}}}
	for _, name := range []string{"rules", "capacity", "load", "longest chain", "paths"} {
		t.Columns = append(t.Columns, report.Column{Name: name, Kind: report.Numeric})
	}
	for _, n := range p.nodes {
		l := s.Switches[n.Name]
		t.Rows = append(t.Rows, []string{
			n.Name, strconv.Itoa(l.Rules), strconv.Itoa(l.Capacity), fmt.Sprintf("%.1f%%", 100*n.fill(0)), strconv.Itoa(l.LongestChain), strconv.Itoa(n.routes),
		})
	}
	return t
}

func (p *Placement) pathTable() report.Table {
	t := report.Table{Columns: []report.Column{{Name: "via"}, {Name: "match", Kind: report.Mono}, {Name: "useful rules", Kind: report.Numeric}}}
	for _, rt := range p.routes {
		t.Rows = append(t.Rows, []string{strings.Join(rt.Via, " → "), rt.Match.String(), strconv.Itoa(rt.rules)})
	}
	return t
}

func (p *Placement) graph(s Summary) report.Graph {
	g := report.Graph{Title: "Switches and links"}
	for _, n := range p.nodes {
		l := s.Switches[n.Name]
		g.Nodes = append(g.Nodes, report.Node{
			Label: n.Name, Text: fmt.Sprintf("%d · %d", l.Rules, l.LongestChain), Fill: n.fill(0),
			Hint: fmt.Sprintf("%s: %d of %d rules, longest chain %d", n.Name, l.Rules, l.Capacity, l.LongestChain),
		})
	}
	number, edge := p.Topology().numbers(), map[[2]int]int{}
	for _, rt := range p.routes {
		g.Nodes[number[rt.Via[0]]].Strong = true
		for hop := 1; hop < len(rt.Via); hop++ {
			a, b := rt.nodes[hop-1], rt.nodes[hop]
			ends := [2]int{min(number[a.Name], number[b.Name]), max(number[a.Name], number[b.Name])}
			if _, ok := edge[ends]; !ok {
				edge[ends] = len(g.Edges)
				hint := fmt.Sprintf("%s port %d to %s port %d", a.Name, a.Ports[b.Name], b.Name, b.Ports[a.Name])
				g.Edges = append(g.Edges, report.Edge{From: ends[0], To: ends[1], Hint: hint})
			}
			g.Edges[edge[ends]].Weight++
		}
	}
	return g
}
