package numbering

import (
	"slices"

	"tailor/flow"
	"tailor/internal/placer"
)

// spreading is the state of the work that brings a table's free slots in among its rules.
// That happens in pauses, and alongside adds if the table cannot wait for one.
type spreading struct {
	stage       stage
	homecomings []placer.Step
	// loading says that the free slots are to lie ahead of a sorted load.
	loading bool
	// rules is how many the table had when it was last spread in a pause, and cursor how far thinning has come.
	rules, cursor int

	// spreadEvenly says that a pause has spread the table, and that a sorted load may yet follow. A pause looks like
	// the end of such a load. If one goes on after it, it is resumed, and the free slots stay ahead of it until it ends.
	spreadEvenly, resumed bool
}

// A stage is a part of that work. They follow in this order.
type stage int

const (
	idle       stage = iota
	numbering        // rules whose priorities are crowded get those of their slots
	extending        // placeholders fill the free end
	homecoming       // the rules move to their homes
	thinning         // most placeholders go, and leave holes
)

const (
	// spreadTime is about the most that spreading a table of few rules takes, in milliseconds.
	spreadTime = 9000
	// holesPerRule bounds the slots that a table takes into use without a pause.
	holesPerRule = 24
	// spreadPace is the most steps that one add takes to spread the table.
	spreadPace = 64
	// homeLeeway is how far from its home a rule may land when the table is spread.
	homeLeeway = 4
	// longestRun is the most holes that are left in a row.
	longestRun = 7
)

// limit returns the most slots that the placer may have.
func (s *slots) limit() int {
	limit := s.t.numberedSlots()
	if capacity := s.t.config.Capacity; capacity > 0 {
		_, unpinned := s.t.heights.Span(lowest)
		limit = min(limit, capacity-(s.t.heights.Total()-unpinned))
	}
	return limit
}

// sizeFor returns the slots to spread so many rules over. Each hole costs an add and a delete.
func (s *slots) sizeFor(rules int) int {
	const mostHoles = 4096
	holes := int(min(spreadTime/s.t.moveTime(), mostHoles))
	if s.t.config.Capacity == 0 {
		holes = min(holes, max(s.t.config.Profile.CapacityAtLeast-rules, holesPerRule*fewRules))
	}
	return min(rules+max(holes, rules), s.limit())
}

// makeReady brings the layout up to date, and enlarges it if so many more rules would crowd it.
func (s *slots) makeReady(coming int) {
	rules := s.t.rules() + coming
	size := min(s.sizeFor(rules), rules*holesPerRule)
	crowded := 4*rules > 3*s.size && size > s.size+s.size/8
	overflows := rules > s.size && size > s.size
	switch {
	case s.size == 0:
		adopted := s.t.tidying.unplaced
		s.rebuild(size)
		s.recall()
		if !adopted {
			s.begin(s.placer.Loading())
		}
	case (crowded || overflows) && (coming > 1 || s.placer.Loading() || s.t.account.balance > s.t.wayBack()):
		s.rebuild(size)
		s.begin(s.placer.Loading())
	case overflows: // spreading would not pay yet
		s.rebuild(min(size, rules+rules/32))
	case s.stale, s.t.tidying.unplaced, s.size > max(s.limit(), s.frontier(), 1):
		s.rebuild(min(s.size, s.limit()))
	}
}

// recall tells a new placer of the latest adds, which may be the start of a sorted load.
func (s *slots) recall() {
	for _, r := range s.t.latest {
		s.placer.Expect([]*flow.Rule{s.turn(r)})
	}
	s.placer.Expect(nil)
	s.t.latest = nil
}

// begin starts to spread the table.
func (s *slots) begin(loading bool) {
	s.stage, s.loading, s.homecomings, s.cursor, s.waste = numbering, loading, nil, 0, 0
	s.t.tidying.pending = nil
	entries := s.t.movable()
	if len(entries) == 0 {
		s.stage = idle
		return
	}
	first, last := entries[0], entries[len(entries)-1]
	crowded := first.height-last.height < (len(entries)-1)*s.stride()/2
	noRoomBeneath := last.height-s.t.usable.low < (s.limit()-last.slot)*s.stride()*3/4
	if crowded || noRoomBeneath {
		slices.SortFunc(entries, func(a, b *Entry) int { return a.slot - b.slot })
		s.t.tidying.pending = s.t.renumbering(entries, func(i int) int { return s.t.usable.clamp(s.heightOf(entries[i].slot)) })
	}
}

// hasWasted reports whether adds have wasted half of what it takes to spread the table, and it has free slots enough for that to help.
func (s *slots) hasWasted() bool {
	helps := s.size-s.used >= s.size/32 && s.frontier() < s.size-s.size/32 || s.size-s.used >= s.size/8
	return helps && s.waste > float64(s.used+fewRules)*s.t.moveTime()/2
}

// spreadSome goes along with an add.
func (s *slots) spreadSome() {
	switch {
	case s.loadGoesOn():
		s.begin(true)
	case s.stage == idle && s.hasWasted() && s.t.account.balance > s.t.wayBack():
		s.t.account.balance -= s.t.wayBack()
		s.begin(s.placer.Loading())
	}
	s.t.invest(func() {
		for s.stage == numbering { // or the new rule would get a bad number too
			s.advance()
		}
		for steps := 0; steps < spreadPace && s.stage != idle && s.stage != thinning; steps++ {
			s.advance()
		}
	})
}

// loadGoesOn takes note of an add, and reports whether a sorted load now needs the free slots that a pause has spread.
func (s *slots) loadGoesOn() bool {
	loading := s.placer.Loading()
	s.resumed = s.resumed && loading
	if !s.spreadEvenly || !loading {
		s.spreadEvenly = s.spreadEvenly && s.used < fewRules
		return false
	}
	hadBegun := s.rules >= fewRules
	if hadBegun && s.used <= s.rules+fewRules {
		return false
	}
	s.spreadEvenly, s.resumed = false, hadBegun
	return true
}

// tidyOnce does the next piece of a pause's work, and reports whether there was one.
func (s *slots) tidyOnce() bool {
	s.makeReady(0)
	hasChanged := 2*s.used > 3*s.rules || 3*s.used < 2*s.rules
	if !s.resumed && (hasChanged || s.stage == idle && s.hasWasted()) {
		s.rules, s.spreadEvenly = s.used, true
		if size := s.sizeFor(s.t.rules()); size > s.size {
			s.rebuild(size)
		}
		s.begin(false)
	}
	if s.stage == idle {
		return false
	}
	s.advance()
	return true
}

// advance takes one step of the current stage, or goes on to the next.
func (s *slots) advance() {
	s.makeReady(0)
	switch s.stage {
	case numbering:
		if len(s.t.tidying.pending) > 0 && len(s.t.placeholders) > 0 {
			s.t.dropPlaceholder(s.t.placeholders[0]) // its number is as bad
		} else if !s.t.nextStep() {
			s.stage++
		}
	case extending:
		isExtended := s.end() >= s.size && s.frontier() >= s.size-longestRun
		if s.loading || (isExtended || !s.extendOnce(s.size)) && !s.findHole() {
			s.stage, s.homecomings = homecoming, s.placer.Respread(s.loading)
		}
	case homecoming:
		if len(s.homecomings) == 0 {
			s.stage++
			return
		}
		move := s.homecomings[0]
		s.homecomings = s.homecomings[1:]
		slot, ok := s.placer.Toward(move)
		if ok {
			s.relocate(placer.Step{Rule: move.Rule, To: slot}, homeLeeway)
		}
	case thinning:
		if !s.thinOnce() {
			s.stage, s.waste = idle, 0
		}
	}
}

// end returns the first slot that the driver has not taken into use, or from which it pushes pinned rules on.
func (s *slots) end() int {
	_, _, pinned, _ := s.t.driver.Neighbours(s.frontier())
	return pinned
}

// extend fills the free end until an add can land in a slot. It reports whether the slot is within reach.
func (s *slots) extend(slot int) bool {
	ok := true
	s.t.invest(func() {
		for ok && slot >= s.end() {
			landing, grows := s.growth()
			if grows && landing == slot {
				return
			}
			ok = s.extendOnce(slot + 1)
		}
	})
	return ok
}

// growth returns where an entry beneath all that are not pinned would land, and whether the table would grow for it.
func (s *slots) growth() (landing int, grows bool) {
	if s.t.driver.Full() {
		return 0, false
	}
	priority := s.t.priority(lowest)
	landing, _ = s.t.driver.Place(priority)
	return landing, s.t.driver.Grows(priority)
}

// extendOnce adds one placeholder on the way to an end, and reports whether it could. Some
// drivers grow only when they have no hole, so it fills those first, unless they are many.
func (s *slots) extendOnce(end int) bool {
	if _, grows := s.growth(); grows {
		return s.end() < end && s.addPlaceholder(s.frontier())
	}
	hole, _ := s.t.driver.HolesAround(s.t.driver.End())
	holes := s.t.driver.End() - s.t.driver.Len()
	// A pinned rule that has been pushed to the end keeps all slots in use for good.
	staysExtended := s.end() < s.t.driver.End()
	worthwhile := holes <= 2*(s.size-s.end()) || staysExtended && holes <= s.size/8
	return hole >= 0 && worthwhile && s.addPlaceholder(hole)
}

// findHole fills one more hole of a table whose holes may be elsewhere than the model has them, and reports whether it
// has. Once the table is full, the model is right. That is worth the time on a driver that moves far for each miss.
func (s *slots) findHole() bool {
	if !s.unsure || !s.movesFar() || s.t.config.Capacity == 0 || s.size < s.limit() {
		return false
	}
	_, hole := s.t.driver.HolesAround(0)
	s.unsure = s.addPlaceholder(hole)
	return s.unsure
}

// addPlaceholder adds one in the run of holes that has a slot, and reports whether it could.
func (s *slots) addPlaceholder(slot int) bool {
	around := s.around(slot)
	inside := span{around.low + 1, around.high - 1}.and(s.t.usable)
	if s.t.config.NoPlaceholders || s.t.driver.Full() || inside.empty() {
		return false
	}
	s.t.add(new(Entry), s.heightAt(slot, inside))
	return true
}

// narrow divides the run of holes that has a slot, until an add would land within leeway of that.
func (s *slots) narrow(slot, leeway int) {
	for s.at(slot) == nil && !s.t.driver.Full() {
		around := s.around(slot)
		landing, moved := s.t.driver.Place(s.t.priority(s.t.usable.clamp(around.low + 1)))
		if moved > 0 || max(landing-slot, slot-landing) <= leeway || !s.addPlaceholder(slot) {
			return
		}
	}
}

// thinOnce deletes the next placeholder that the runs of holes can do without, and reports whether there was one.
// The last entry stays, since the slots after it would go out of use.
func (s *slots) thinOnce() bool {
	longest := longestRun
	if s.movesFar() {
		longest = 4 // in a longer run, that driver skips four holes
	}
	for last := s.t.driver.End() - 1; s.cursor < last; s.cursor++ {
		p := s.at(s.cursor)
		if p == nil || p.Rule != nil {
			continue
		}
		before, _, _, _ := s.t.driver.Neighbours(p.slot)
		_, _, after, _ := s.t.driver.Neighbours(p.slot + 1)
		if after-before-1 <= longest {
			s.t.dropPlaceholder(p)
			return true
		}
	}
	return false
}
