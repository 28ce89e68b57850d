package numbering

import "slices"

// tidying is the state of the work for the controller's pauses.
type tidying struct {
	pending []step
	// changes counts the rules that have come since the table was last laid out.
	changes int
	// turn counts the looks at thin levels.
	turn int
	// unplaced says that entries have been adopted, whose slots the model of the driver does not know.
	unplaced bool
}

// A step is a move that is planned.
type step struct {
	*Entry
	to int
}

// Tidy does work for a pause of the controller: about budget operations, or fewer if they take
// long. It returns none if there is nothing to do.
func (t *Table) Tidy(budget int) []Op {
	t.doubtCapacity()
	if t.index.live == 0 || t.isFull() {
		return nil
	}
	t.endOpeningInPause()
	end := t.time + float64(budget)*t.moveTime()
	for len(t.ops) == 0 || len(t.ops) < budget && t.time <= end {
		if !t.tidyOnce() {
			break
		}
	}
	t.account.invested = 0
	return t.done()
}

// endOpeningInPause lets a table be spread as soon as it comes into use, and an adopted one be laid out.
func (t *Table) endOpeningInPause() {
	if _, opens := t.strategy.(opening); !opens {
		return
	}
	switch rules := t.index.live; {
	case rules < fewRules && t.config.Profile.Driver.LeavesHoles():
		t.become(t.forDriver(rules))
	case rules >= t.openingRules():
		s := t.strategyFor(rulesOf(t.movable()))
		if _, isChain := s.(*own); !isChain { // that is for the next add to decide
			t.become(s)
		}
	}
}

// tidyOnce does the next piece of work, and reports whether there was one.
func (t *Table) tidyOnce() bool {
	if t.slots != nil {
		return t.slots.tidyOnce()
	}
	if len(t.placeholders) > 0 {
		t.dropPlaceholder(t.placeholders[0])
		return true
	}
	if len(t.tidying.pending) == 0 && 2*t.tidying.changes > t.rules() {
		t.planLayout()
	}
	return t.nextStep()
}

// nextStep makes the next planned move, unless the table has changed so that it cannot. It reports whether there was one.
func (t *Table) nextStep() bool {
	if len(t.tidying.pending) == 0 {
		return false
	}
	s := t.tidying.pending[0]
	t.tidying.pending = t.tidying.pending[1:]
	if !s.removed() && s.height != s.to && t.admits(s.Rule, s.to) {
		t.move(s.Entry, s.to)
	}
	return true
}

// planLayout plans to number the rules as a load would, if adds and deletes would then displace less.
func (t *Table) planLayout() {
	const worthwhile = 0.99
	t.tidying.changes = 0
	var displaced func(heights []int) int
	switch t.strategy.(type) {
	case fewLevels:
		displaced = levelsBeneath
	case *largeLevels:
		displaced = entriesBeneath
	}
	if displaced == nil || t.keepsOrder(t.index.live, t.ranks) {
		return
	}
	entries := t.movable()
	t.sortByRank(entries)
	now, then := make([]int, len(entries)), t.layOut(rulesOf(entries), t.strategy)
	for i, e := range entries {
		now[i] = e.height
	}
	if then != nil && float64(displaced(then)) < worthwhile*float64(displaced(now)) {
		offset := t.offset(now, then)
		t.tidying.pending = t.renumbering(entries, func(i int) int { return then[i] + offset })
	}
}

// offset returns what to add to new heights so that many entries keep their present ones, or 0 if few would.
func (t *Table) offset(now, then []int) int {
	fits := span{t.usable.low - slices.Min(then), t.usable.high - slices.Max(then)}
	best, staying := 0, map[int]int{}
	for i := range now {
		offset := now[i] - then[i]
		staying[offset]++
		if fits.has(offset) && staying[offset] > max(staying[best], len(now)/4) {
			best = offset
		}
	}
	return best
}

// levelsBeneath adds up, for entries at these heights, the lower heights that are in use.
func levelsBeneath(heights []int) int {
	return beneath(heights, slices.Compact(slices.Sorted(slices.Values(heights))))
}

// entriesBeneath adds up, for entries at these heights, the entries that lie lower.
func entriesBeneath(heights []int) int {
	return beneath(heights, slices.Sorted(slices.Values(heights)))
}

func beneath(heights, sorted []int) (total int) {
	for _, height := range heights {
		lower, _ := slices.BinarySearch(sorted, height)
		total += lower
	}
	return total
}

// renumbering returns the steps that take entries to other heights, at which they are in order too. The entries
// come highest first. Those that sink go lowest first, and those that rise highest first, so each finds its way free.
func (t *Table) renumbering(entries []*Entry, height func(i int) int) []step {
	var sinking, rising []step
	for i, e := range entries {
		if to := height(i); to < e.height {
			sinking = append(sinking, step{e, to})
		} else if to > e.height {
			rising = append(rising, step{e, to})
		}
	}
	slices.Reverse(sinking)
	return append(sinking, rising...)
}
