package colue

import (
	"fmt"
	"math/bits"
	"math/rand/v2"
	"slices"

	"tailor/flow"
)

// Line returns n switches in a row, on one path that takes every packet.
func Line(n, capacity int) *Topology {
	t := numbered(n, capacity)
	t.Paths = make([]Path, 1)
	for _, s := range t.Switches {
		t.Paths[0].Via = append(t.Paths[0].Via, s.Name)
	}
	return t
}

// FatTree returns the paper's fat tree: four pods of two edge and two
// aggregation switches, under four cores. See [Topology.route] for its paths.
func FatTree(capacity int) *Topology {
	const edges = 8
	t, links := numbered(20, capacity), make(links, 20)
	for e := range edges {
		aggregation, pod := edges+e, e&^1
		links.add(aggregation, pod)
		links.add(aggregation, pod+1)
		links.add(aggregation, 2*edges+2*(e%2))
		links.add(aggregation, 2*edges+2*(e%2)+1)
	}
	t.route(links, edges, rand.New(rand.NewPCG(0, 0)))
	return t
}

// Random returns n switches, at least 5, joined by a random tree and n/4 more
// links. See [Topology.route] for its paths.
func Random(n, capacity int, seed uint64) *Topology {
	t, links := numbered(n, capacity), make(links, n)
	rng := rand.New(rand.NewPCG(seed, uint64(n)))
	edges := 1 << (bits.Len(uint(n*2/5)) - 1) // a power of two, so that each owns one prefix
	for s := n - 2; s >= 0; s-- {
		inner := max(s+1, edges) // no switch hangs from an edge switch
		links.add(s, inner+rng.IntN(n-inner))
	}
	for range n / 4 {
		links.add(rng.IntN(n), edges+rng.IntN(n-edges))
	}
	t.route(links, edges, rng)
	return t
}

func numbered(n, capacity int) *Topology {
	t := new(Topology)
	for i := range n {
		t.Switches = append(t.Switches, Switch{Name: fmt.Sprint("s", i+1), Capacity: capacity})
	}
	return t
}

// route deals the IPv4 addresses out to the first switches, as equal prefixes,
// and adds a shortest path from each of these to every other, for the packets
// from the one's addresses to the other's. Packets between a switch's own
// addresses take the path to the next switch.
func (t *Topology) route(links links, edges int, rng *rand.Rand) {
	length := bits.Len(uint(edges)) - 1
	for from := range edges {
		for to := range edges {
			match, err := flow.ParseMatch(fmt.Sprintf("ip,nw_src=%d.0.0.0/%d,nw_dst=%d.0.0.0/%[2]d", from<<(8-length), length, to<<(8-length)))
			if err != nil {
				panic(err)
			}
			egress := to
			if to == from {
				egress = (to + 1) % edges
			}
			path := Path{Match: match}
			for _, s := range links.shortest(from, egress, rng) {
				path.Via = append(path.Via, t.Switches[s].Name)
			}
			t.Paths = append(t.Paths, path)
		}
	}
}

// links lists the neighbours of each switch.
type links [][]int

func (l links) add(a, b int) { l[a], l[b] = append(l[a], b), append(l[b], a) }

// shortest returns one of the shortest ways between two switches.
func (l links) shortest(from, to int, rng *rand.Rand) []int {
	next := slices.Repeat([]int{-1}, len(l))
	next[to] = to
	for queue := []int{to}; next[from] < 0; queue = queue[1:] {
		for _, i := range rng.Perm(len(l[queue[0]])) {
			if s := l[queue[0]][i]; next[s] < 0 {
				next[s], queue = queue[0], append(queue, s)
			}
		}
	}
	way := []int{from}
	for s := from; s != to; s = next[s] {
		way = append(way, next[s])
	}
	return way
}
