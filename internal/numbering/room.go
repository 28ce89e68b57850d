package numbering

import (
	"math"
	"slices"
	"sort"

	"tailor/flow"
	"tailor/internal/index/overlap"
)

// A rule has no height left if one that must be above it lies at or below one
// that must be beneath it. Room is then made at a cut: the first kind moves above
// the cut and the second below, each pushing on the rules that it overlaps. Every
// move keeps the order of all rules that overlap, so no packet can tell.

// makeRoom moves other rules for one that is allowed no height, and returns those that it may
// then take. There are none only if r lengthens a chain that uses every priority.
func (t *Table) makeRoom(r *flow.Rule, allowed span) span {
	c := clash{t: t, rule: r}
	ups, downs, ok := c.resolve(allowed)
	onlyNumbersRanOut := allowed.low == allowed.high+1
	if onlyNumbersRanOut && t.respace(allowed.low, len(ups)+len(downs)) {
		return t.allowed(r)
	}
	if ok {
		c.moveAll(ups, up)
		c.moveAll(downs, down)
	}
	return t.allowed(r)
}

// A direction is one in which entries are pushed.
type direction int

const (
	up direction = iota
	down
)

// along returns a height as the distance in this direction. It is its own inverse.
func (d direction) along(height int) int {
	if d == down {
		return math.MaxUint16 - height
	}
	return height
}

// A clash is the work of making room for one rule.
type clash struct {
	t    *Table
	rule *flow.Rule
	// keepsLevels says that pushed entries go from level to level, and found none between two.
	keepsLevels bool
}

// A push says that an entry must get at least so far along its direction, to leave room for so many behind it.
type push struct {
	*Entry
	to, behind int
}

// between returns the heights beyond one distance in this direction, up to another.
func (d direction) between(after, through int) span {
	if d == down {
		return span{d.along(through), d.along(after) - 1}
	}
	return span{after + 1, through}
}

// beyond returns the entries that must lie beyond r in a direction, and are after one distance and no further than another.
func (c *clash) beyond(r *flow.Rule, d direction, after, through int) []*Entry {
	ordered := (*overlap.Index).Higher
	if (d == down) != (c.t.flip != 0) {
		ordered = (*overlap.Index).Lower
	}
	return c.t.overlapping(ordered, r, d.between(after, through))
}

// seeds returns the rules that must end up beyond the new one in a direction, and lie no further than the given distance.
func (c *clash) seeds(d direction, through int) []*Entry { return c.beyond(c.rule, d, 0, through) }

// ahead returns the entries that must stay beyond e in a direction, and lie no further than the given distance.
func (c *clash) ahead(e *Entry, d direction, through int) []*Entry {
	return c.beyond(e.Rule, d, d.along(e.height), through)
}

// limit returns the furthest distance to which e can go.
func (c *clash) limit(e *Entry, d direction) int {
	allowed := c.t.allowed(e.Rule)
	return max(d.along(allowed.low), d.along(allowed.high))
}

// resolve returns the pushes for the best cut at which the numbers suffice.
func (c *clash) resolve(allowed span) (ups, downs []push, ok bool) {
	cuts := c.t.usable
	for cut := c.cheapestCut(allowed); !cuts.empty(); cut = cuts.clamp(cut) {
		var over, under int
		ups, over = c.pushes(up, cut, math.MaxInt)
		downs, under = c.pushes(down, cut, math.MaxInt)
		switch {
		case over > 0:
			cuts.high = cut - over
		case under > 0:
			cuts.low = cut + under
		default:
			return ups, downs, true
		}
	}
	return nil, nil, false
}

// A frontier yields, nearest first, the entries that must stay beyond the new rule in one direction.
type frontier struct {
	*clash
	direction
	queue  []*Entry // the nearest last
	queued map[*Entry]bool
}

func (c *clash) frontier(d direction) *frontier {
	return &frontier{clash: c, direction: d, queued: map[*Entry]bool{}}
}

func (f *frontier) offer(entries []*Entry) {
	before := len(f.queue)
	for _, e := range entries {
		if !f.queued[e] {
			f.queue, f.queued[e] = append(f.queue, e), true
		}
	}
	if len(f.queue) > before {
		slices.SortFunc(f.queue, func(a, b *Entry) int { return f.along(b.height) - f.along(a.height) })
	}
}

func (f *frontier) next() *Entry {
	e := f.queue[len(f.queue)-1]
	f.queue = f.queue[:len(f.queue)-1]
	return e
}

// cheapestCut returns the height that the fewest entries must cross. It follows
// both sides in turn, and so does no more work than the cheaper side needs.
func (c *clash) cheapestCut(allowed span) int {
	cuts := span{c.t.usable.clamp(allowed.high), c.t.usable.clamp(allowed.low)}
	limits := [2]int{up: up.along(cuts.high), down: down.along(cuts.low)}
	var sides [2]*frontier
	var crossing [2][]int // the distances of the entries so far
	for d := range sides {
		sides[d] = c.frontier(direction(d))
		sides[d].offer(c.seeds(direction(d), limits[d]))
	}
	for len(sides[up].queue) > 0 && len(sides[down].queue) > 0 {
		for d, f := range sides {
			e := f.next()
			crossing[d] = append(crossing[d], f.along(e.height))
			f.offer(c.ahead(e, f.direction, limits[d]))
		}
	}
	// Beyond the entries that were followed, a side costs more than the other does in all.
	if f := sides[up]; len(f.queue) > 0 {
		cuts.high = f.next().height - 1
	}
	if f := sides[down]; len(f.queue) > 0 {
		cuts.low = f.next().height + 1
	}
	return c.cheapestAmong(cuts, crossing)
}

func (c *clash) cheapestAmong(cuts span, crossing [2][]int) int {
	cost := func(cut int) (moves int) {
		for d, distances := range crossing {
			moves += sort.SearchInts(distances, direction(d).along(cut)+1)
		}
		return moves
	}
	best := cuts.low
	for _, distance := range crossing[down] {
		if cut := down.along(distance) + 1; cut <= cuts.high && cost(cut) < cost(best) {
			best = cut
		}
	}
	// The middle of the cuts that cost the same leaves room on both sides.
	same := sort.Search(cuts.high-best+1, func(i int) bool { return cost(best+i) != cost(best) })
	return c.t.usable.clamp(best + same/2)
}

// pushes returns the entries that must move for a cut, nearest first, and by how much the farthest overshoots the last height.
// More than most entries count as overshooting.
func (c *clash) pushes(d direction, cut, most int) (all []push, excess int) {
	start := d.along(cut)
	behind := map[*Entry]int{}
	f := c.frontier(d)
	f.offer(c.seeds(d, start))
	for len(f.queue) > 0 {
		if len(all)+len(f.queue) > most {
			return nil, 1
		}
		e := f.next()
		p := push{e, c.after(d, cut, behind[e]+1), behind[e]}
		all, excess = append(all, p), max(excess, p.to-max(d.along(c.t.usable.low), d.along(c.t.usable.high)))
		inWay := c.ahead(e, d, p.to)
		for _, other := range inWay {
			behind[other] = max(behind[other], p.behind+1)
		}
		f.offer(inWay)
	}
	return all, excess
}

// after returns the distance of the n-th place beyond a cut.
func (c *clash) after(d direction, cut, n int) int {
	if !c.keepsLevels {
		return d.along(cut) + n
	}
	beyond := c.t.levels.within(d.between(d.along(cut), highest).and(c.t.usable))
	level := func(i int) int { return d.along(beyond[[...]int{up: i, down: len(beyond) - 1 - i}[d]].height) }
	switch {
	case n <= len(beyond):
		return level(n - 1)
	case d == down: // a level beneath all others would be in the way of every add
		return math.MaxUint16
	case len(beyond) == 0:
		return cut + n
	}
	return level(len(beyond)-1) + n - len(beyond)
}

// moveAll moves the farthest entry first, so that each finds its way free.
func (c *clash) moveAll(pushes []push, d direction) {
	for _, p := range slices.Backward(pushes) {
		limit := c.limit(p.Entry, d)
		// It leaves each entry behind it one share of the numbers.
		const ownShare = 8
		from := p.to + (limit-p.to)*p.behind/(p.behind+ownShare)
		if c.keepsLevels {
			from, p.behind = p.to, 0
		}
		within, reserve := span{from, limit}, p.behind
		if d == down {
			within, reserve = span{d.along(limit), d.along(from)}, 0
		}
		c.t.move(p.Entry, c.t.strategy.choose(p.Rule, within, reserve))
	}
}
