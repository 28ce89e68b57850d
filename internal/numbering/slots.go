package numbering

import (
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/profiles"
)

// placeholder is the match of every placeholder. No packet has it: its port is
// the last that could exist, and its source address is one that only a destination may be.
var placeholder = must.Get(flow.ParseMatch("in_port=65279,dl_src=03:74:61:69:6c:72"))

// slots is for a driver that leaves holes. A priority between those of two
// neighbouring entries aims an add at the hole between them, so tailor in effect
// chooses the slot. As in its own TCAM, it takes the free slot nearest to the
// rule's home: its rank among the controller's priorities, scaled to the table.
type slots struct{ t *Table }

// stray is the price, in moved entries, of each slot between a rule and its home. Rules
// near their homes keep roughly the controller's order, so that few ever clash.
const stray = 0.05

func (s slots) choose(r *flow.Rule, within span, _ int) int {
	t, driver := s.t, s.t.driver
	home := s.home(r)
	first, last := driver.Range(uint16(within.low), uint16(within.high))
	nearest := min(max(home, first), last)

	best, least := 0, math.Inf(1)
	try := func(slot int) {
		height := s.heightAt(slot, within)
		at, moved := driver.Place(uint16(height) ^ t.flip)
		cost := float64(moved) + stray*math.Abs(float64(at-home))
		if cost < least {
			best, least = height, cost
		}
	}
	before, after := driver.HolesAround(nearest)
	try(min(after, last))
	if before >= 0 {
		try(max(before, first))
	}
	// A placeholder is a hole that costs a delete.
	if p := t.placeholderNear(best); p != nil {
		slot, _ := driver.Slot(p.held)
		at := min(max(slot, first), last)
		deletion := t.profile.DeleteTime(profiles.Position{}) / t.profile.Cost.Move
		if deletion+math.Abs(float64(slot-at))+stray*math.Abs(float64(at-home)) < least {
			t.dropPlaceholder(p)
			return s.heightAt(at, within)
		}
	}
	return best
}

// nearHome returns the allowed heights around a rule's home, if the hole nearest to that is among them.
func (s slots) nearHome(r *flow.Rule) (span, bool) {
	driver, home := s.t.driver, s.home(r)
	before, after := driver.HolesAround(home)
	hole := after
	if before >= 0 && home-before < after-home {
		hole = before
	}
	if hole >= driver.End() || float64(distance(hole, home))*stray > 1 {
		return span{}, false
	}
	_, upper, _, lower := driver.Neighbours(hole)
	around := span{max(lower, s.t.usable.low), min(upper, s.t.usable.high)}
	return around, !around.empty() && s.t.allowedWithin(r, around) == around
}

func (s slots) home(r *flow.Rule) int {
	t := s.t
	above, through := t.wanted.Span(uint16(t.rank(r)))
	comingAbove, comingThrough := t.coming.Span(uint16(t.rank(r)))
	above, through = above+comingAbove, through+comingThrough
	total := t.wanted.Total() + t.coming.Total()
	switch length := t.driver.End(); {
	case t.trend.falling():
		return min(withHoles(above), length)
	case t.trend.rising():
		return max(length-withHoles(total-through), 0)
	default:
		return (above + through + 1) * length / (2*total + 2)
	}
}

// withHoles returns the slots for so many rules that come in order.
func withHoles(rules int) int { return rules + rules/16 }

// heightAt returns the height that puts an entry at a slot, as nearly as the span allows.
func (s slots) heightAt(slot int, within span) int {
	driver := s.t.driver
	upperSlot, upper, lowerSlot, lower := driver.Neighbours(slot)
	gap := span{max(lower+1, within.low), min(upper-1, within.high)}
	switch {
	case gap.empty():
		return within.clamp(lower) // an entry goes before or among its equals, so it reaches the slot
	case lowerSlot == driver.End(), upperSlot < 0:
		return s.t.levels.fresh(gap)
	}
	landing := upperSlot + 1
	if s.t.profile.Variant.Hole == profiles.LastHole {
		landing = lowerSlot - 1
	}
	if upperSlot+1 == lowerSlot {
		return (gap.low + gap.high) / 2
	}
	return gap.clamp(upper - (upper-lower)*(landing-upperSlot)/(lowerSlot-upperSlot))
}

func (t *Table) placeholderNear(height int) *Entry {
	if len(t.placeholders) == 0 {
		return nil
	}
	i, _ := slices.BinarySearchFunc(t.placeholders, height, byHeight)
	near := t.placeholders[max(i-1, 0):min(i+1, len(t.placeholders))]
	return slices.MinFunc(near, func(a, b *Entry) int { return distance(a.height, height) - distance(b.height, height) })
}

func distance(a, b int) int { return max(a-b, b-a) }

func (t *Table) dropPlaceholder(p *Entry) {
	t.remove(p)
	t.ops = append(t.ops, Op{Kind: Delete, Entry: p, From: p.Priority()})
}

// freeSlot gives up a placeholder if the table has no other room for an entry.
func (t *Table) freeSlot() {
	if full := t.capacity > 0 && t.wanted.Total()+len(t.placeholders) >= t.capacity; full && len(t.placeholders) > 0 {
		t.dropPlaceholder(t.placeholders[0])
	}
}

// Placeholders returns the placeholders that the table has. The caller must not change the list.
func (t *Table) Placeholders() []*Entry { return t.placeholders }
