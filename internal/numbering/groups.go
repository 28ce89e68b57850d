package numbering

import (
	"math"

	"tailor/flow"
)

// fewLevels is for a driver that moves one entry for each priority. A rule takes
// a low level, which leaves few beneath it, and a populous one, so that the thin
// levels that clashes have made drain away.
type fewLevels struct{ t *Table }

const (
	// crowdWorth is how many levels a rule climbs to join one that is e times as populous.
	crowdWorth = 3
	// levelWorth is the price of a level, in moved entries for each entry above it. Each
	// of those pays for it once, unless it drains away first.
	levelWorth = 0.25
)

func (s fewLevels) expect(rules []*flow.Rule) {
	if len(rules) < 2 {
		return
	}
	s.t.reserves = make(map[flow.Key]int, len(rules))
	for i, length := range s.t.chains(rules) {
		s.t.reserves[rules[i].Key()] = length
	}
}

func (s fewLevels) aim(r *flow.Rule) (int, bool) {
	t := s.t
	if t.keepsOrder(t.index.live, t.ranks) {
		return t.gaps.aim(r)
	}
	s.dissolveLevel()
	const mostClimbed = 32 // no crowd is worth more
	reserve := t.reserves[r.Key()]
	allowed := t.allowedNearFloor(r, reserve+int(min(t.affordable(), mostClimbed)))
	if len(t.levels.within(allowed)) == 0 && s.joinLevel(r, allowed) {
		allowed = t.allowed(r)
	}
	if allowed.empty() {
		return 0, false
	}
	return s.choose(r, allowed, reserve), true
}

func (s fewLevels) choose(r *flow.Rule, within span, reserve int) int {
	open := s.t.levels.open(within)
	if len(open) == 0 {
		return s.t.fresh(r, within)
	}
	open = open[min(reserve, len(open)-1):]
	best, least := 0, math.Inf(1)
	for i, l := range open[:int(min(float64(len(open)), s.t.affordable()+1))] {
		cost := float64(i) - crowdWorth*math.Log(float64(len(l.entries)))
		if cost < least {
			best, least = l.height, cost
		}
	}
	return best
}

// movesWorth returns how many moves it is worth to do without a level at a height, as far as the savings pay for them.
func (s fewLevels) movesWorth(height int) int {
	t, each := s.t, s.t.config.Profile.Cost.Move
	above, _ := t.heights.Span(uint16(height))
	move := t.moveTime() + 2*each*float64(t.levels.from(height))
	return int(max(min(levelWorth*float64(above)*each, t.account.balance), 0) / max(move, each))
}

// joinLevel makes room for a rule in a level that exists, if the moves cost less than a new level would. It reports whether it has.
func (s fewLevels) joinLevel(r *flow.Rule, allowed span) bool {
	const cutsTried = 8
	floor, ceiling := allowed.low-1, allowed.high+1
	cuts := s.t.levels.within(span{min(floor, ceiling), max(floor, ceiling)}.and(s.t.usable))
	if len(cuts) == 0 || s.t.account.balance <= 0 {
		return false
	}
	c, most := clash{t: s.t, rule: r, keepsLevels: true}, s.movesWorth(cuts[0].height)+1
	var ups, downs []push
	for i := 0; i < len(cuts) && most > 0; i += 1 + len(cuts)/cutsTried {
		rising, over := c.pushes(up, cuts[i].height, most)
		if over > 0 {
			continue
		}
		sinking, under := c.pushes(down, cuts[i].height, most-len(rising))
		if under <= 0 {
			ups, downs, most = rising, sinking, len(rising)+len(sinking)-1
		}
	}
	c.moveAll(ups, up)
	c.moveAll(downs, down)
	return len(ups)+len(downs) > 0
}

// dissolveLevel looks at the next level in turn, and empties it if it is thin and all of its rules can join others.
func (s fewLevels) dissolveLevel() {
	t := s.t
	levels := t.levels.within(t.usable)
	if len(levels) == 0 {
		return
	}
	t.tidying.turn++
	thin := levels[t.tidying.turn%len(levels)]
	if len(thin.entries) > s.movesWorth(thin.height) {
		return
	}
	var steps []step
	for _, e := range thin.entries {
		if e.Rule == nil {
			return
		}
		others := t.levels.open(t.allowed(e.Rule))
		if len(others) > 0 && others[0] == thin {
			others = others[1:]
		}
		if len(others) == 0 {
			return
		}
		steps = append(steps, step{e, others[0].height})
	}
	for _, step := range steps {
		t.move(step.Entry, step.to)
	}
}
