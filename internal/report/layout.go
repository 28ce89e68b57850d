package report

import (
	"math"
	"slices"
)

// layout returns a place for each of n nodes, in units of a node's size from
// the top left corner, such that no two overlap. Distances on the page follow
// distances in the graph, by stress majorization.
func layout(n int, edges []Edge) []Point {
	if n == 0 {
		return nil
	}
	hops := distances(n, edges)
	farthest := func(from int) int { return slices.Index(hops[from], slices.Max(hops[from])) }
	right := farthest(0)
	left := farthest(right)
	at := make([]Point, n)
	for i := range at { // the longest way runs across the page; the sine breaks symmetries
		at[i] = Point{(hops[left][i] - hops[right][i]) / 2, math.Sin(float64(7*i)) / 4}
	}
	for range 200 {
		for i := range at {
			at[i] = relax(at, i, hops[i])
		}
	}
	return snap(at)
}

// distances returns the hops between all nodes. Nodes that no edges join count
// as one hop farther apart than the farthest that some do.
func distances(n int, edges []Edge) [][]float64 {
	next := make([][]int, n)
	for _, e := range edges {
		next[e.From], next[e.To] = append(next[e.From], e.To), append(next[e.To], e.From)
	}
	hops, most := make([][]float64, n), 0.0
	for from := range hops {
		d := slices.Repeat([]float64{math.Inf(1)}, n)
		d[from] = 0
		for queue := []int{from}; len(queue) > 0; queue = queue[1:] {
			for _, to := range next[queue[0]] {
				if d[to] > d[queue[0]]+1 {
					d[to], queue = d[queue[0]]+1, append(queue, to)
					most = max(most, d[to])
				}
			}
		}
		hops[from] = d
	}
	for _, d := range hops {
		for i := range d {
			d[i] = min(d[i], most+1)
		}
	}
	return hops
}

// relax returns the weighted mean of where the other nodes would have node i.
func relax(at []Point, i int, hops []float64) Point {
	var sum Point
	total := 1e-9
	for j, d := range hops {
		if j == i {
			continue
		}
		dx, dy := at[i].X-at[j].X, at[i].Y-at[j].Y
		stretch, weight := d/max(math.Sqrt(dx*dx+dy*dy), 1e-9), 1/(d*d)
		sum.X += weight * (at[j].X + stretch*dx)
		sum.Y += weight * (at[j].Y + stretch*dy)
		total += weight
	}
	return Point{sum.X / total, sum.Y / total}
}

// snap moves each node to the nearest free point of a grid of half its size.
func snap(at []Point) []Point {
	const perHopX, perHopY = 4, 6
	taken, origin := map[[2]int]bool{}, at[0]
	corner := Point{math.Inf(1), math.Inf(1)}
	for i, p := range at {
		x, y := nearestFree(taken, Point{(p.X - origin.X) * perHopX, (p.Y - origin.Y) * perHopY})
		for k := range 9 {
			taken[[2]int{x + k%3 - 1, y + k/3 - 1}] = true
		}
		at[i] = Point{float64(x) / 2, float64(y) / 2}
		corner = Point{min(corner.X, at[i].X), min(corner.Y, at[i].Y)}
	}
	for i := range at {
		at[i] = Point{at[i].X - corner.X, at[i].Y - corner.Y}
	}
	return at
}

func nearestFree(taken map[[2]int]bool, want Point) (x, y int) {
	least := math.Inf(1)
	for reach := 1; math.IsInf(least, 1); reach *= 2 {
		for i := int(want.X) - reach; i <= int(want.X)+reach; i++ {
			for j := int(want.Y) - reach; j <= int(want.Y)+reach; j++ {
				if d := math.Hypot(float64(i)-want.X, float64(j)-want.Y); d < least && !taken[[2]int{i, j}] {
					x, y, least = i, j, d
				}
			}
		}
	}
	return x, y
}
