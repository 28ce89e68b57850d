package numbering

import (
	"math"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/placer"
	"tailor/profiles"

	_ "tailor/backends/tcam" // sets placer.New
)

// placeholder stands for a placeholder's match in the model of the driver. The caller chooses the real one.
var placeholder = must.Get(flow.ParseMatch("in_port=65279,dl_src=03:74:61:69:6c:72"))

// slots is for a driver that leaves holes. It runs the placement of tailor's own TCAM
// through priorities: each slot has one, a write is an add, and a clear is a delete.
//
// A priority only aims an add at a run of holes, and the driver chooses among those. So
// placeholders divide the long runs, and the placer hears where each entry has really
// landed (layout.go). To the placer, a placeholder is a free slot. A table's
// free end can be reached only by filling it, which placeholders do too (spread.go).
type slots struct {
	t *Table
	layout
	spreading
	// waste is what adds have cost beyond their own writes since the table was last spread.
	waste float64
}

func newSlots(t *Table) *slots {
	return &slots{t: t, layout: layout{placer: placer.New(), stale: true}}
}

// The priorities of the slots are evenly spaced. There are some for more slots than the table
// should have, and where numbers allow, some between two slots for an entry that the driver squeezes in.
const (
	slotsIfUnknown = 1 << 14
	leastStride    = 2
)

// numberedSlots returns how many slots have priorities of their own.
func (t *Table) numberedSlots() int {
	slots := slotsIfUnknown
	if known := max(t.config.Capacity, t.config.Profile.CapacityAtLeast); t.config.Capacity > 0 || known > slots {
		slots = known + known/4 + 1
	}
	return min(slots, t.usable.size()/leastStride-1)
}

func (s *slots) stride() int { return s.t.usable.size() / (s.t.numberedSlots() + 1) }

// heightOf returns the height that belongs to a slot.
func (s *slots) heightOf(slot int) int { return s.t.usable.high - (slot+1)*s.stride() }

func (s *slots) expect(rules []*flow.Rule) {
	s.makeReady(len(rules))
	turned := make([]*flow.Rule, len(rules))
	for i, r := range rules {
		turned[i] = s.turn(r)
	}
	s.placer.Expect(turned)
}

func (s *slots) aim(r *flow.Rule) (height int, ok bool) {
	s.makeReady(1)
	s.spreadSome()
	before := s.t.time - s.t.account.invested
	defer func() {
		s.waste += s.t.time - s.t.account.invested - before
		if ok {
			s.waste += s.shiftTime(height)
		}
	}()
	// A plan fails if an entry has landed in the way of a later step. It is then made anew.
	const plans = 3
	for range plans {
		s.makeReady(1)
		if s.used >= s.size {
			break
		}
		plan := s.placer.Plan(s.turn(r))
		moves := plan[:len(plan)-1]
		if len(moves) > 0 {
			height, ok = s.squeeze(r, float64(len(moves))*s.t.moveTime())
		} else {
			height, ok = s.pushPlaceholder(r, plan[0].To)
		}
		if ok {
			return height, true
		}
		if s.carryOut(moves) {
			height, ok = s.reach(r, plan[len(moves)].To, anyHole)
			if ok {
				return height, true
			}
		}
	}
	return 0, false
}

// carryOut makes moves until one cannot be made, and reports whether it has made all.
func (s *slots) carryOut(moves []placer.Step) bool {
	for _, move := range moves {
		if !s.relocate(move, anyHole) {
			return false
		}
	}
	return true
}

// relocate moves a rule of the placer's to within so many slots of a free one, and reports whether it could.
func (s *slots) relocate(move placer.Step, leeway int) bool {
	from, ok := s.placer.Slot(move.Rule)
	if !ok || s.stale || Pinned(s.at(from).Rule.Priority) {
		return false
	}
	e := s.at(from)
	height, ok := s.reach(e.Rule, move.To, leeway)
	if !ok || height == e.height {
		return false
	}
	s.t.move(e, height)
	return true
}

// anyHole is the leeway of an entry that may land anywhere in a run of holes that is not very long.
const anyHole = 64

// reach makes a free slot ready for r, and returns the height that brings r to within leeway of it.
func (s *slots) reach(r *flow.Rule, slot, leeway int) (height int, ok bool) {
	if !s.isFree(slot) {
		return 0, false
	}
	if inReach := s.extend(slot); !inReach && leeway < anyHole || !s.isFree(slot) {
		return 0, false
	}
	if p := s.at(slot); p != nil && p.Rule == nil {
		s.t.dropPlaceholder(p)
	}
	if s.movesFar() && s.placer.Loading() {
		leeway = 3 // or each rule of the load would skip four holes
	}
	s.narrow(slot, leeway)
	around := s.around(slot).and(s.t.usable)
	allowed := s.t.allowedWithin(r, around)
	if allowed.empty() {
		return 0, false
	}
	return s.heightAt(slot, allowed), true
}

// around returns the heights of the entries on either side of a slot, and all between.
func (s *slots) around(slot int) span {
	_, upper, _, lower := s.t.driver.Neighbours(slot)
	return span{lower, upper}
}

// heightAt returns the height in a span that comes nearest to putting an entry just before the one in a slot, or in that hole.
func (s *slots) heightAt(slot int, within span) int {
	around := s.around(slot)
	inside := span{around.low + 1, around.high - 1}.and(within)
	if inside.empty() {
		// An entry goes after its equals, unless they are in its way.
		if s.t.config.Profile.Variant.MovesEqual {
			return within.clamp(around.low)
		}
		return within.clamp(around.high)
	}
	landing, _ := s.t.driver.Place(s.t.priority(inside.low))
	// Entries that the driver has moved no longer have their slots' priorities. Keep clear of those.
	margin := min(s.stride()-1, (inside.size()-1)/2)
	return span{inside.low + margin, inside.high - margin}.clamp(s.heightOf(landing))
}

func (s *slots) shiftTime(height int) float64 {
	if s.t.driver.Full() {
		return 0
	}
	_, moved := s.t.driver.Place(s.t.priority(height))
	return float64(moved) * s.t.config.Profile.Cost.Move
}

// squeeze returns an allowed height for r, if the driver makes room there in less than the given time.
// It moves an entry in a small part of the time that an add and a delete take.
func (s *slots) squeeze(r *flow.Rule, limit float64) (height int, ok bool) {
	if s.movesFar() {
		// After such moves the model may be wrong about the holes, and each later miss is dear.
		const wariness = 4
		limit /= wariness
	}
	allowed := s.t.allowed(r)
	if allowed.empty() {
		return 0, false
	}
	o := s.cheapest(r, allowed)
	if o.time >= limit {
		return 0, false
	}
	return s.take(o, allowed), true
}

// pushPlaceholder returns the height that puts a rule of a sorted load just before the placeholder in a slot, if the driver makes room
// there cheaply. Without the placeholder the rule could land at the far end of the next holes, and the load would pass those by.
func (s *slots) pushPlaceholder(r *flow.Rule, slot int) (height int, ok bool) {
	p := s.at(slot)
	beforeHoles := p != nil && p.Rule == nil && s.at(slot+1) == nil && slot+1 < s.t.driver.End()
	if !beforeHoles || s.movesFar() || !s.placer.Loading() {
		return 0, false
	}
	allowed := s.t.allowedWithin(r, s.around(slot).and(s.t.usable))
	if allowed.empty() || s.t.driver.Full() {
		return 0, false
	}
	height = s.heightAt(slot, allowed)
	return height, s.shiftTime(height) < s.t.moveTime()/4
}

// movesFar reports whether the driver is Tofino's, which moves entries toward the farther hole.
func (s *slots) movesFar() bool {
	p := s.t.config.Profile
	return p.Driver == profiles.GroupHoles && p.Variant == profiles.Variant{}
}

func (s *slots) choose(r *flow.Rule, within span, _ int) int {
	s.makeReady(0)
	return s.take(s.cheapest(r, within), within)
}

// An option is to add an entry before the one in a slot, after deleting a placeholder if there is one.
type option struct {
	slot        int
	placeholder *Entry
	time        float64
}

func (s *slots) take(o option, within span) int {
	if o.placeholder != nil {
		s.t.dropPlaceholder(o.placeholder)
	}
	s.t.freeSlot()
	if s.t.driver.Full() {
		return within.clamp(s.heightOf(o.slot))
	}
	return s.heightAt(o.slot, within)
}

// cheapest returns the best way into a span of heights that leaves all moves to the driver.
func (s *slots) cheapest(r *flow.Rule, within span) option {
	driver, p := s.t.driver, s.t.config.Profile
	first, last := driver.Range(uint16(within.low), uint16(within.high))
	legal := span{first, last}
	home := legal.clamp(s.placer.Home(uint16(s.t.rank(r))))
	best := option{slot: home, time: math.Inf(1)}
	try := func(o option) {
		if o.time < best.time {
			best = o
		}
	}
	before, after := driver.HolesAround(home)
	holes := []int{after, before}
	if home-before < after-home {
		holes = []int{before, after}
	}
	for _, hole := range holes {
		if slot := legal.clamp(hole); hole >= 0 && !driver.Full() {
			try(option{slot: slot, time: s.shiftTime(s.heightAt(slot, within))})
		}
	}
	for _, near := range s.placeholdersAround(home) {
		slot := legal.clamp(near.slot)
		if shifts := max(slot-near.slot, near.slot-slot); shifts == 0 || !s.movesFar() {
			try(option{slot, near, p.DeleteTime(profiles.Position{Equal: driver.Len()}) + float64(shifts)*p.Cost.Move})
		}
	}
	return best
}

// placeholdersAround returns the nearest placeholder on each side of a slot.
func (s *slots) placeholdersAround(slot int) []*Entry {
	i, _ := s.t.placeholderAt(s.around(slot).low + 1)
	return s.t.placeholders[max(i-1, 0):min(i+1, len(s.t.placeholders))]
}
