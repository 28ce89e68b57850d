package numbering

import (
	"math/bits"
	"slices"

	"tailor/flow"
	"tailor/internal/index/matchtree"
)

// Load numbers distinct rules as a whole, if the table has none and that suits. It returns their
// entries and the operations, in a hitless order. Or it returns false, and changes nothing.
func (t *Table) Load(rules []*flow.Rule) ([]*Entry, []Op, bool) {
	fits := t.config.Capacity == 0 || t.rules()+len(rules) <= t.config.Capacity
	if t.index.live > 0 || len(t.placeholders) > 0 || len(rules) < fewRules || !fits {
		return nil, nil, false
	}
	entries, heights := make([]*Entry, len(rules)), map[*Entry]int{}
	var movable []*Entry
	for i, r := range rules {
		entries[i] = &Entry{Rule: r}
		heights[entries[i]] = t.rank(r)
		if !Pinned(r.Priority) {
			movable = append(movable, entries[i])
		}
	}
	t.sortByRank(movable)
	s := t.strategyFor(rulesOf(movable))
	layout := t.layOut(rulesOf(movable), s)
	if layout == nil {
		return nil, nil, false
	}
	for i, e := range movable {
		heights[e] = layout[i]
	}
	t.become(s)
	order := slices.Clone(entries)
	slices.SortStableFunc(order, func(a, b *Entry) int { return int(t.priority(heights[b])) - int(t.priority(heights[a])) })
	for _, e := range order {
		t.add(e, heights[e])
	}
	t.account.unsettled, t.tidying.changes = 0, 0
	return entries, t.done(), true
}

// sortByRank sorts entries by falling rank.
func (t *Table) sortByRank(entries []*Entry) {
	slices.SortStableFunc(entries, func(a, b *Entry) int { return t.rank(b.Rule) - t.rank(a.Rule) })
}

func rulesOf(entries []*Entry) []*flow.Rule {
	rules := make([]*flow.Rule, len(entries))
	for i, e := range entries {
		rules[i] = e.Rule
	}
	return rules
}

// layOut returns the heights that a strategy would give rules that are sorted by falling rank.
// It returns nil if the numbers are too few, or the strategy takes its rules one by one.
func (t *Table) layOut(rules []*flow.Rule, s strategy) []int {
	if len(rules) == 0 {
		return nil
	}
	var level []int
	switch s.(type) {
	case *gaps, opening:
		return t.stretch(rules)
	case fewLevels:
		level = t.chains(rules)
	case *largeLevels:
		level = t.gather(rules, t.chains(rules))
	default:
		return nil
	}
	// A table that is loaded rule by rule lies around the middle. It is cheaper
	// to move its rules down than up, so this layout takes the numbers beneath.
	heights := t.spaced(level, span{t.usable.low, t.usable.low + t.usable.size()/3})
	if heights == nil {
		return t.spaced(level, t.usable)
	}
	return heights
}

// spaced turns levels that count from 0 into heights in a span, or returns nil if they do not fit. A margin at each end leaves
// room to grow. The distance is a power of two, so that a level's height seldom changes with their number.
func (t *Table) spaced(level []int, within span) []int {
	count := slices.Max(level) + 1
	if count > within.size() {
		return nil
	}
	margin := min(within.size()/8, (within.size()-count)/2)
	distance := 1 << (bits.Len(uint((within.size()-2*margin)/count)) - 1)
	heights := make([]int, len(level))
	for i := range level {
		heights[i] = within.low + margin + level[i]*distance
	}
	return heights
}

// stretch returns heights that keep the order of rules that are sorted by falling rank, or nil if they do not fit.
// There is room between any two ranks, and more where the controller has left some.
func (t *Table) stretch(rules []*flow.Rule) []int {
	level := t.distinctRanks(rules)
	count, size := level[0]+1, t.usable.size()
	if count > size {
		return nil
	}
	bottom := t.rank(rules[len(rules)-1])
	ranks := t.rank(rules[0]) - bottom + 1
	even := min(max(size/4/count, 1), longestStep)
	if 2*count <= size {
		even = max(even, 2)
	}
	scaled := min((size-count*even)*2/3, ranks*longestStep/4)
	base := t.usable.low + (size-count*even-scaled)/2
	heights := make([]int, len(rules))
	for i, r := range rules {
		heights[i] = base + level[i]*even + int(int64(t.rank(r)-bottom)*int64(scaled)/int64(ranks))
	}
	return heights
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

// chains returns, for each rule, the length of the longest chain of those that overlap and rank below it.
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

// bands returns the priorities that rank below and above r's.
func (t *Table) bands(r *flow.Rule) (below, above matchtree.Band) {
	if t.flip != 0 {
		return matchtree.Above(r), matchtree.Below(r)
	}
	return matchtree.Below(r), matchtree.Above(r)
}
