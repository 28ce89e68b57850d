package numbering

import "tailor/flow"

// largeLevels is for a driver that moves every entry of a lower priority. An add
// pays for those below it, and makes each later add above it pay. Only the entries
// of its own level cost nothing either way, so a rule joins the largest that it may.
//
// A move costs as much as four adds here. Joining a small level gains next to nothing, and leads
// to clashes. So once it is plain which levels are large, the other rules keep the controller's order.
type largeLevels struct {
	t *Table
	// large are the levels that were so a few choices ago.
	large   []*level
	choices int
}

const (
	// A large level has one in largeShare of the rules, of which there are at least leastForLarge.
	largeShare, leastForLarge = 8, 200
	choicesPerSurvey          = 64
)

func (*largeLevels) expect([]*flow.Rule) {}

// aim searches no further than the savings reach, since each level that a rule passes has an entry.
func (s *largeLevels) aim(r *flow.Rule) (int, bool) {
	if !s.isOutermost(r) {
		return 0, false
	}
	allowed := s.t.allowedNearFloor(r, int(min(s.t.affordable(), mostConsidered)))
	if allowed.empty() {
		return 0, false
	}
	return s.largest(r, allowed), true
}

// isOutermost reports whether no rule ranks above r or none below, as in a sorted load.
func (s *largeLevels) isOutermost(r *flow.Rule) bool {
	above, through := s.t.wanted.Span(uint16(s.t.rank(r)))
	pinnedAbove, _ := s.t.wanted.Span(highest)
	_, unpinned := s.t.wanted.Span(lowest)
	return above == pinnedAbove || through == unpinned
}

func (s *largeLevels) choose(r *flow.Rule, within span, _ int) int {
	t := s.t
	if s.isOutermost(r) || t.rules() < leastForLarge {
		return s.largest(r, within)
	}
	s.survey()
	var best *level
	band := t.usable // between two large levels
	for _, l := range s.large {
		switch {
		case l.height < within.low:
			band.low = l.height + 1
		case l.height > within.high:
			band.high = min(band.high, l.height-1)
		case best == nil || len(l.entries) > len(best.entries):
			best = l
		}
	}
	if best != nil {
		return best.height
	}
	above, through := t.wanted.Span(uint16(t.rank(r)))
	home := band.high - int(float64(band.size())*float64(above+through+1)/float64(2*t.rules()+2))
	switch margin := within.size() / 4; {
	case within.has(home):
		return home
	case len(t.levels.within(within)) == 0:
		return t.fresh(r, within)
	default:
		return span{within.low + margin, within.high - margin}.clamp(home)
	}
}

func (s *largeLevels) survey() {
	s.choices++
	if s.choices%choicesPerSurvey != 1 {
		return
	}
	s.large = s.large[:0]
	for _, l := range s.t.levels.within(s.t.usable) {
		if len(l.entries)*largeShare >= s.t.rules() {
			s.large = append(s.large, l)
		}
	}
}

// largest returns the height of the largest level in a span that the savings pay for, or else a fresh one.
func (s *largeLevels) largest(r *flow.Rule, within span) int {
	open := s.t.levels.open(within)
	if len(open) == 0 {
		return s.t.fresh(r, within)
	}
	best, passed := open[0], 0
	for _, l := range open {
		if len(l.entries) > len(best.entries) && float64(passed) <= s.t.affordable() {
			best = l
		}
		passed += len(l.entries)
	}
	return best.height
}
