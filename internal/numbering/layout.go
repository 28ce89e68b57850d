package numbering

import (
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/placer"
	"tailor/internal/stock"
)

// A layout is the entry in each slot of the driver's model, and a placer that is kept in step with that.
type layout struct {
	placer  placer.Placer
	entries []*Entry // by slot
	// The placer has size slots, of which used hold rules.
	size, used int
	// stale says that the layout has not followed the model, and must be read from it anew.
	stale bool
	// unsure says that the model has only a rough idea of where the holes are.
	unsure bool
}

func (l *layout) at(slot int) *Entry {
	if slot < len(l.entries) {
		return l.entries[slot]
	}
	return nil
}

// isPlaced reports whether the placer knows of an entry. It does not know the pinned rules at
// the table's free end, which the driver pushes ahead of the others.
func isPlaced(e *Entry) bool { return e != nil && e.Rule != nil && e.height > 0 }

func (l *layout) isFree(slot int) bool { return !l.stale && !isPlaced(l.at(slot)) }

// turn returns a rule as the placer sees it, whose slot 0 wins.
func (s *slots) turn(r *flow.Rule) *flow.Rule {
	if Pinned(r.Priority) {
		return &flow.Rule{Priority: math.MaxUint16} // no rule passes it
	}
	return &flow.Rule{Match: r.Match, Priority: uint16(s.t.rank(r))}
}

// seat puts an entry in a slot. It returns whether the placer must hear of that.
func (s *slots) seat(e *Entry, slot int) (placed bool) {
	if slot >= len(s.entries) {
		s.entries = append(s.entries, make([]*Entry, slot+1-len(s.entries))...)
	}
	s.entries[slot], e.slot = e, slot
	s.stale = s.stale || isPlaced(e) && slot >= s.size
	return isPlaced(e) && !s.stale
}

// added follows the add of a new entry.
func (s *slots) added(e *Entry, work stock.Work) {
	s.shifted(work)
	if !s.stale && s.seat(e, work.Slot) {
		if e.turned == nil {
			e.turned = s.turn(e.Rule)
		}
		s.placer.Put(work.Slot, e.turned)
		s.used++
	}
}

// copied follows the add with which an entry's move begins.
func (s *slots) copied(e *Entry, work stock.Work) {
	s.shifted(work)
	s.moved(e.slot, work.Slot)
}

func (s *slots) deleted(e *Entry) {
	if s.stale {
		return
	}
	s.entries[e.slot] = nil
	if isPlaced(e) {
		s.placer.Clear(e.slot)
		s.used--
	}
}

// shifted follows the entries that the driver has moved for an add.
func (s *slots) shifted(work stock.Work) {
	toward := 1
	if work.Slot < work.Free {
		toward = -1
	}
	for slot := work.Free; slot != work.Slot && !s.stale; slot += toward {
		s.moved(slot+toward, slot)
	}
}

// moved follows the entry in one slot, if there is one, to a free slot.
func (s *slots) moved(from, to int) {
	if s.stale || from == to || s.at(from) == nil {
		return
	}
	e := s.entries[from]
	s.entries[from] = nil
	if s.seat(e, to) {
		s.placer.Move(from, to)
	}
}

// rebuild reads the layout from the model of the driver, and gives the placer at least so many slots.
func (s *slots) rebuild(size int) {
	owners := make(map[*flow.Rule]*Entry, s.t.driver.Len())
	for _, l := range s.t.levels {
		for _, e := range l.entries {
			owners[e.held] = e
		}
	}
	if s.t.tidying.unplaced {
		s.guessSlots(owners)
	}
	s.size, s.used, s.stale = max(size, s.frontier(), 1), 0, false
	s.entries = make([]*Entry, s.t.driver.End())
	s.placer.Resize(s.size)
	for slot := range s.entries {
		if e := owners[s.t.driver.At(slot)]; e != nil {
			s.added(e, stock.Work{Slot: slot, Free: slot})
		}
	}
}

// frontier returns the slot after the last entry, leaving aside the pinned rules at the free end.
func (s *slots) frontier() int {
	_, first := s.t.driver.Range(lowest, lowest)
	if s.t.config.Profile.Variant.MovesEqual {
		_, first = s.t.driver.Range(0, 0)
	}
	last, _, _, _ := s.t.driver.Neighbours(first)
	return last + 1
}

// guessSlots lays adopted entries out in the model of the driver. A switch does not tell where its holes are.
// But most entries of a table that this strategy has numbered have their slots' priorities. Any
// other table is taken to be evenly spread if it has placeholders, and else to be packed.
func (s *slots) guessSlots(owners map[*flow.Rule]*Entry) {
	t := s.t
	t.tidying.unplaced = false
	held := slices.Collect(t.driver.All())
	size := max(t.config.Capacity, len(held))
	if t.config.Capacity == 0 {
		size = max(t.numberedSlots(), len(held))
	}
	ownSlot := func(i int) int { return (t.usable.high-owners[held[i]].height+s.stride()/2)/s.stride() - 1 }
	fitting := 0
	for i := range held {
		if slot := ownSlot(i); slot >= i-anyHole && slot < size && owners[held[i]].height == s.heightOf(slot) {
			fitting++
		}
	}
	guess := func(i int) int { return i }
	// With a small stride, any priority is likely to be some slot's.
	fitsSlots := 2*s.stride()*fitting >= 3*len(held) && 4*fitting >= len(held)
	s.unsure = !fitsSlots
	if fitsSlots {
		guess = ownSlot
	} else if len(t.placeholders) > 0 {
		spread := min(size, s.sizeFor(t.rules()))
		guess = func(i int) int { return i * spread / len(held) }
	}
	t.driver.Load(nil)
	slot := -1
	for i, r := range held {
		if owners[r].height == 0 {
			slot++
		} else {
			slot = span{slot + 1, size - len(held) + i}.clamp(guess(i))
		}
		t.driver.Put(slot, r)
	}
}
