package numbering

import (
	"cmp"
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/index/matchtree"
	"tailor/internal/index/rank"
)

const (
	// mostSpread bounds the holes that a first load makes beyond one for each rule. Each costs an add and a delete.
	mostSpread = 4096
	// holesPerPlaceholder is the longest run of holes. A driver fills a run from one
	// end, so placeholders stay to divide the longer ones.
	holesPerPlaceholder = 16
)

// Load numbers distinct rules as a whole, if the table has none and that suits. It
// returns their entries and the operations, or false and changes nothing.
func (t *Table) Load(rules []*flow.Rule) ([]*Entry, []Op, bool) {
	const few = 16
	_, spreads := t.forDriver.(slots)
	fits := t.capacity == 0 || t.wanted.Total()+len(rules) <= t.capacity
	canSpread := t.flip == 0 && len(t.placeholders) == 0 && !t.noPlaceholders
	if t.index.live > 0 || len(rules) < few || !fits || spreads && !canSpread || t.usable != (span{lowest, highest}) {
		return nil, nil, false
	}
	t.ops = nil
	entries := make([]*Entry, len(rules))
	var movable, last []*Entry
	for i, r := range rules {
		entries[i] = &Entry{Rule: r}
		switch t.rank(r) {
		case math.MaxUint16:
			t.add(entries[i], math.MaxUint16)
		case 0:
			last = append(last, entries[i])
		default:
			movable = append(movable, entries[i])
		}
	}
	slices.SortStableFunc(movable, func(a, b *Entry) int { return t.rank(b.Rule) - t.rank(a.Rule) })
	ranks := len(slices.CompactFunc(slices.Clone(movable), func(a, b *Entry) bool { return a.Rule.Priority == b.Rule.Priority }))
	s := t.strategy(len(movable), ranks)
	if _, spreads := s.(slots); spreads && len(movable) <= highest/2 {
		t.loadSpread(movable, len(last))
	} else {
		t.loadLevels(movable, s)
	}
	for _, e := range last {
		t.add(e, 0)
	}
	if t.flip != 0 {
		slices.Reverse(t.ops) // the higher of two rules must come first
	}
	return entries, t.ops, true
}

// spaced returns the height of the i-th lowest of n levels. A margin at each end leaves room to grow.
func spaced(i, n int) int {
	margin := min(highest/8, (highest-n)/4)
	return lowest + margin + i*(highest-2*margin)/n
}

// loadLevels adds entries that are sorted by falling rank, from the highest level down.
func (t *Table) loadLevels(entries []*Entry, s strategy) {
	rules := make([]*flow.Rule, len(entries))
	for i, e := range entries {
		rules[i] = e.Rule
	}
	var level []int
	switch s.(type) {
	case unchanged:
		for _, e := range entries {
			t.add(e, t.rank(e.Rule))
		}
		return
	case *gaps, slots:
		level = t.distinctRanks(rules)
	case largeLevels:
		level = t.gather(rules, t.chains(rules))
	default:
		level = t.chains(rules)
	}
	order, count := make([]int, len(entries)), 1
	for i := range order {
		order[i], count = i, max(count, level[i]+1)
	}
	slices.SortStableFunc(order, func(a, b int) int { return level[b] - level[a] })
	for _, i := range order {
		t.add(entries[i], spaced(level[i], count))
	}
}

// distinctRanks numbers the ranks of rules that are sorted by falling rank, from the lowest up.
func (t *Table) distinctRanks(rules []*flow.Rule) []int {
	level := make([]int, len(rules))
	for i := len(rules) - 2; i >= 0; i-- {
		level[i] = level[i+1]
		if rules[i].Priority != rules[i+1].Priority {
			level[i]++
		}
	}
	return level
}

// Expect announces rules that are added next, in this order. Some may never come.
func (t *Table) Expect(rules []*flow.Rule) {
	t.reserves, t.coming = map[*flow.Rule]int{}, rank.Counts{}
	newRanks := map[uint16]bool{}
	for _, r := range rules {
		if above, through := t.wanted.Span(uint16(t.rank(r))); above == through {
			newRanks[r.Priority] = true
		}
	}
	t.expected, t.expectedRanks = len(rules), t.ranks+len(newRanks)
	if _, aims := t.forDriver.(slots); aims && len(rules) > 1 {
		t.trend.followRun(t, rules)
		for _, r := range rules {
			t.coming.Add(uint16(t.rank(r)), 1)
		}
	}
	if _, heeds := t.forDriver.(fewLevels); !heeds || len(rules) < 2 {
		return
	}
	for i, length := range t.chains(rules) {
		t.reserves[rules[i]] = length
	}
}

func (t *Table) chains(rules []*flow.Rule) []int {
	order := make([]int, len(rules))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return t.rank(rules[a]) - t.rank(rules[b]) })
	var tree matchtree.Tree
	tree.Reset(rules, func(int) int64 { return 0 })
	length := make([]int, len(rules))
	for _, i := range order {
		below, _ := t.bands(rules[i])
		_, longest := tree.Best(rules[i], below)
		length[i] = int(longest)
		tree.SetScore(i, longest+1)
	}
	return length
}

// gather raises rules into the most populous levels that they can reach. The
// rules are sorted by falling rank, and start at their lowest levels.
func (t *Table) gather(rules []*flow.Rule, lowestLevel []int) []int {
	if len(rules) == 0 {
		return nil
	}
	count := slices.Max(lowestLevel) + 1
	var tree matchtree.Tree
	// raise puts each rule as high as those above it allow, but no higher than its goal.
	raise := func(goal func(own, highest int) int) []int {
		tree.Reset(rules, func(int) int64 { return 0 })
		level := make([]int, len(rules))
		for i, r := range rules {
			_, above := t.bands(r)
			_, depth := tree.Best(r, above)
			level[i] = goal(lowestLevel[i], count-1-int(depth))
			tree.SetScore(i, int64(count-level[i]))
		}
		return level
	}
	// Each level could hold the rules whose range includes it. A rule takes the roomiest in its reach.
	room := make([]int, count)
	for i, highest := range raise(func(_, highest int) int { return highest }) {
		for level := lowestLevel[i]; level <= highest; level++ {
			room[level]++
		}
	}
	return raise(func(own, highest int) int {
		return own + slices.Index(room[own:highest+1], slices.Max(room[own:highest+1]))
	})
}

// spare returns how many holes to spread among so many entries, beside others that take slots too.
func (t *Table) spare(entries, others int) int {
	holes := entries / 4
	if size := cmp.Or(t.capacity, t.profile.CapacityAtLeast); size > 0 {
		holes = min(size-entries-others, entries+mostSpread)
	}
	return max(min(holes, highest/2-entries), 0)
}

// loadSpread adds entries that are sorted by falling rank, with holes between them. It makes a
// hole by adding a placeholder and deleting it once all is in. later rules will follow at the end.
func (t *Table) loadSpread(entries []*Entry, later int) {
	spare := t.spare(len(entries), t.wanted.Total()+later)
	total := len(entries) + spare
	var scaffolding []*Entry
	for slot, next, run := 0, 0, 0; slot < total; slot++ {
		height := spaced(total-1-slot, total)
		if due := next < len(entries) && (2*next+1)*total <= (2*slot+2)*len(entries); due {
			t.add(entries[next], height)
			next, run = next+1, 0
			continue
		}
		p := new(Entry)
		t.add(p, height)
		run++
		if stays := run == holesPerPlaceholder; stays {
			run = 0
		} else {
			scaffolding = append(scaffolding, p)
		}
	}
	for _, p := range slices.Backward(scaffolding) {
		t.dropPlaceholder(p)
	}
}

// bands returns the priorities that rank below and above r's.
func (t *Table) bands(r *flow.Rule) (below, above matchtree.Band) {
	if t.flip != 0 {
		return matchtree.Above(r), matchtree.Below(r)
	}
	return matchtree.Below(r), matchtree.Above(r)
}
