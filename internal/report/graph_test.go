package report

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"
)

func TestLayoutKeepsNodesApart(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, n := range []int{0, 1, 2, 9, 60} {
		var edges []Edge
		for range n { // leaves some nodes unconnected, and makes others hubs
			edges = append(edges, Edge{From: rng.IntN(n), To: rng.IntN(1 + n/8)})
		}
		at := layout(n, edges)
		for i, p := range at {
			if !(p.X >= 0 && p.Y >= 0) {
				t.Fatalf("%d nodes: node %d is off the page, at %v", n, i, p)
			}
			for j, q := range at[:i] {
				if math.Abs(p.X-q.X) < 1 && math.Abs(p.Y-q.Y) < 1 {
					t.Fatalf("%d nodes: %d at %v hides %d at %v", n, i, p, j, q)
				}
			}
		}
	}
}

func TestGraphShowsTextAsText(t *testing.T) {
	g := Graph{Nodes: []Node{{Label: "<b>", Text: "<b>", Hint: "<b>"}, {Label: "second"}}, Edges: []Edge{{To: 1, Hint: "<b>"}}}
	var html strings.Builder
	if err := (&Page{Sections: []Section{{Blocks: []Block{g}}}}).Write(&html); err != nil {
		t.Fatal(err)
	}
	if got := html.String(); strings.Count(got, "&lt;b&gt;") != 4 || !strings.Contains(got, ">second<") {
		t.Errorf("the page is\n%s", got)
	}
}
