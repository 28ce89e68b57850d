package numbering

import (
	"slices"

	"tailor/flow"
	"tailor/profiles"
)

// A strategy chooses heights. The table keeps the rules in order whatever it chooses.
type strategy interface {
	// aim returns an allowed height for a new rule if the strategy finds a good one by
	// itself. It may move other rules. Otherwise the table makes room, and calls choose.
	aim(r *flow.Rule) (height int, ok bool)
	// choose returns a height within a span. reserve is the length of the longest
	// chain of rules that are about to come beneath this one.
	choose(r *flow.Rule, within span, reserve int) (height int)
	// expect announces the rules that come next.
	expect(rules []*flow.Rule)
}

// A table opens with the strategy gaps. When it has a few rules, it shows whether
// there is anything to gain, and they are still few enough to move. Rules that all overlap can
// have only one order, and the controller's own priorities are the only numbers that never
// run out for them. Any other table gets the strategy that suits its driver.
const fewRules = 10

// opening is the strategy until then.
type opening struct{ *gaps }

// open starts afresh with an empty table.
func (t *Table) open() {
	if t.offersNoLever() {
		t.become(&own{gaps: t.gaps})
	} else {
		t.become(opening{t.gaps})
	}
}

// openingRules returns how many rules end the opening. Where nothing is displaced moves are
// cheaper, so a chain may be as long as the prefixes of an IPv4 address and keep its gaps.
func (t *Table) openingRules() int {
	const prefixLengths = 33
	if t.displaces() {
		return fewRules
	}
	return prefixLengths + 1
}

func (t *Table) become(s strategy) {
	t.strategy, t.tidying.pending = s, nil
	t.slots, _ = s.(*slots)
}

func (t *Table) displaces() bool {
	return t.config.Profile.Displacement.Kind != profiles.None && t.config.Profile.Cost.Move > 0
}

// offersNoLever reports whether the driver shifts every entry, even those of the rule's own priority.
func (t *Table) offersNoLever() bool {
	p := t.config.Profile
	return t.displaces() && p.Variant.MovesEqual && !p.Driver.LeavesHoles() && !p.Driver.MovesGroups()
}

// forDriver returns the strategy that suits the driver, for so many rules.
func (t *Table) forDriver(rules int) strategy {
	switch driver := t.config.Profile.Driver; {
	case !t.displaces():
		return t.gaps
	case t.offersNoLever():
		return &own{gaps: t.gaps}
	case driver.LeavesHoles() && rules < t.numberedSlots():
		return newSlots(t)
	case driver.MovesGroups():
		return fewLevels{t}
	}
	return &largeLevels{t: t}
}

// strategyFor returns the strategy for a table of just these rules.
func (t *Table) strategyFor(rules []*flow.Rule) strategy {
	priorities := map[uint16]bool{}
	for _, r := range rules {
		priorities[r.Priority] = true
	}
	switch {
	case len(rules) < t.openingRules():
		return opening{t.gaps}
	case t.isChain(rules):
		return &own{gaps: t.gaps}
	case t.keepsOrder(len(rules), len(priorities)):
		return opening{t.gaps}
	}
	return t.forDriver(len(rules))
}

// isChain reports whether each rule overlaps the next by priority, and the switch takes those priorities.
func (t *Table) isChain(rules []*flow.Rule) bool {
	sorted := slices.Clone(rules)
	slices.SortStableFunc(sorted, func(a, b *flow.Rule) int { return t.rank(a) - t.rank(b) })
	for i, r := range sorted {
		if !t.usable.has(t.rank(r)) || i > 0 && !r.Match.Overlaps(&sorted[i-1].Match) {
			return false
		}
	}
	return true
}

// keepsOrder reports whether the controller's order is best for so many rules with so many
// priorities. If it shares few among many rules, a driver that moves one entry for each
// has little to gain, and keeping the order never needs a move.
func (t *Table) keepsOrder(rules, ranks int) bool {
	const fewRanks, manyEach = 64, 4
	shares := ranks <= fewRanks && rules >= manyEach*ranks
	return t.displaces() && t.config.Profile.Driver.MovesGroups() && (ranks < fewRules || shares)
}

// reconsider changes the strategy before an add, if the table has outgrown it.
func (t *Table) reconsider(r *flow.Rule) {
	switch s := t.strategy.(type) {
	case opening:
		if t.index.live+1 >= t.openingRules() && !t.keepsOrder(t.index.live+1, t.ranks+1) {
			t.endOpening(r)
		}
	case *own:
		if s.mayGain(r) && !t.offersNoLever() {
			t.become(t.forDriver(t.rules()))
		}
	case *slots:
		if t.rules() >= t.numberedSlots() {
			t.dropPlaceholders()
			t.become(t.forDriver(t.rules()))
		}
	}
}

// endOpening chooses the strategy for the table's rules and one more.
func (t *Table) endOpening(r *flow.Rule) {
	entries, rules, strays := t.movable(), []*flow.Rule{r}, 0
	for _, e := range entries {
		rules = append(rules, e.Rule)
		if e.height != t.rank(e.Rule) {
			strays++
		}
	}
	mayReturn := strays == 0 || strays < t.openingRules() && !t.isFull()
	if !mayReturn || len(t.placeholders) > 0 || !t.isChain(rules) {
		t.become(t.forDriver(len(rules)))
		return
	}
	t.become(&own{gaps: t.gaps})
	for _, step := range t.renumbering(entries, func(i int) int { return t.rank(entries[i].Rule) }) {
		t.move(step.Entry, step.to)
	}
}

// movable returns the rules that are not pinned, by falling height.
func (t *Table) movable() []*Entry {
	entries := make([]*Entry, 0, t.index.live)
	for _, l := range slices.Backward(t.levels) {
		for _, e := range l.entries {
			if e.cell >= 0 {
				entries = append(entries, e)
			}
		}
	}
	return entries
}

// own gives a rule the controller's own priority, if that is in order.
type own struct {
	*gaps
	// loose counts the recent adds that do not overlap their neighbours, less a part of those that do.
	loose float64
}

func (s *own) aim(r *flow.Rule) (int, bool) {
	rank := s.t.rank(r)
	return rank, s.t.usable.has(rank) && s.t.admits(r, rank)
}

// mayGain takes note of a new rule, and reports whether enough have come that could share their priorities.
func (s *own) mayGain(r *flow.Rule) bool {
	const tightPerLoose = 8
	rank := s.t.rank(r)
	s.loose = max(s.loose-1.0/tightPerLoose, 0)
	for _, l := range s.t.levels.around(span{rank, rank}, s.t.usable) {
		if l != nil && l.entries[0].Rule != nil && !l.entries[0].Rule.Match.Overlaps(&r.Match) {
			s.loose++
			break
		}
	}
	return s.loose >= max(fewRules, float64(s.t.rules())/tightPerLoose)
}
