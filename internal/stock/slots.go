package stock

import (
	"iter"
	"slices"
	"sort"

	"tailor/flow"
)

// An entry is the content of a slot. A hole has no rule.
type entry struct {
	rule   *flow.Rule
	hash   uint32 // of the rule's match, which spares a search the visit to the rule
	height uint16
}

func (e entry) isHole() bool { return e.rule == nil }

// slots is a sequence of entries and holes. It is kept in chunks, so that a
// shift of any length costs no more than one insertion and one removal.
type slots struct {
	chunks        []chunk
	length, holes int
}

type chunk struct {
	start, holes int
	entries      []entry
}

// longestChunk is a variable so that a test can reach every case with few slots.
var longestChunk = 512

// find returns the index of the chunk that holds a slot.
func (s *slots) find(slot int) int {
	return sort.Search(len(s.chunks), func(i int) bool { return s.chunks[i].start > slot }) - 1
}

// at returns the content of a slot. Those outside the sequence are holes.
func (s *slots) at(slot int) entry {
	if slot < 0 || slot >= s.length {
		return entry{}
	}
	c := &s.chunks[s.find(slot)]
	return c.entries[slot-c.start]
}

func (s *slots) set(slot int, e entry) {
	c := &s.chunks[s.find(slot)]
	more := holesIn(e) - holesIn(c.entries[slot-c.start])
	c.holes, s.holes = c.holes+more, s.holes+more
	c.entries[slot-c.start] = e
}

func holesIn(entries ...entry) (n int) {
	for _, e := range entries {
		if e.isHole() {
			n++
		}
	}
	return n
}

// insert puts an entry at a slot up to the length, and moves all later ones on.
func (s *slots) insert(slot int, e entry) {
	if len(s.chunks) == 0 {
		s.chunks = []chunk{{}}
	}
	i := s.find(slot)
	c := &s.chunks[i]
	c.entries, c.holes = slices.Insert(c.entries, slot-c.start, e), c.holes+holesIn(e)
	s.holes += holesIn(e)
	s.grow(i, 1)
	if len(c.entries) > longestChunk {
		half := len(c.entries) / 2
		rest := chunk{c.start + half, holesIn(c.entries[half:]...), slices.Clone(c.entries[half:])}
		clear(c.entries[half:])
		c.entries, c.holes = c.entries[:half], c.holes-rest.holes
		s.chunks = slices.Insert(s.chunks, i+1, rest)
	}
}

// remove takes a slot out, and moves all later ones back.
func (s *slots) remove(slot int) {
	i := s.find(slot)
	c := &s.chunks[i]
	fewer := holesIn(c.entries[slot-c.start])
	c.holes, s.holes = c.holes-fewer, s.holes-fewer
	c.entries = slices.Delete(c.entries, slot-c.start, slot-c.start+1)
	s.grow(i, -1)
	if len(c.entries) == 0 {
		s.chunks = slices.Delete(s.chunks, i, i+1)
	}
}

// grow notes that chunk i has n more slots.
func (s *slots) grow(i, n int) {
	s.length += n
	for i++; i < len(s.chunks); i++ {
		s.chunks[i].start += n
	}
}

// extend appends holes up to a length.
func (s *slots) extend(length int) {
	for s.length < length {
		s.insert(s.length, entry{})
	}
}

// trim removes the holes at the end.
func (s *slots) trim() {
	for s.length > 0 && s.at(s.length-1).isHole() {
		s.remove(s.length - 1)
	}
}

// The two things that a search looks for.
const (
	aHole   = true
	anEntry = false
)

func (c *chunk) has(hole bool) bool {
	if hole {
		return c.holes > 0
	}
	return c.holes < len(c.entries)
}

// next returns the first hole or entry from a slot on, or else the length.
func (s *slots) next(slot int, hole bool) int {
	if slot >= s.length || hole && s.holes == 0 {
		return s.length
	}
	for i := s.find(slot); i < len(s.chunks); i++ {
		c := &s.chunks[i]
		for j := max(slot-c.start, 0); c.has(hole) && j < len(c.entries); j++ {
			if c.entries[j].isHole() == hole {
				return c.start + j
			}
		}
	}
	return s.length
}

// previous returns the last hole or entry before a slot, or else -1.
func (s *slots) previous(slot int, hole bool) int {
	if hole && s.holes == 0 {
		return -1
	}
	for i := s.find(slot - 1); i >= 0; i-- {
		c := &s.chunks[i]
		for j := min(slot-c.start, len(c.entries)) - 1; c.has(hole) && j >= 0; j-- {
			if c.entries[j].isHole() == hole {
				return c.start + j
			}
		}
	}
	return -1
}

// from yields the slots from one to the end, each with its content.
func (s *slots) from(slot int) iter.Seq2[int, entry] {
	return func(yield func(int, entry) bool) {
		for _, c := range s.chunks[max(s.find(slot), 0):] {
			for j := max(slot-c.start, 0); j < len(c.entries); j++ {
				if !yield(c.start+j, c.entries[j]) {
					return
				}
			}
		}
	}
}

// firstBelow returns the slot of the first entry that is lower than height, or the length if there is none.
func (s *slots) firstBelow(height int) int {
	// A hole counts as the entry after it, which keeps the sequence sorted.
	isBelow := func(slot int) bool {
		slot = s.next(slot, anEntry)
		return slot == s.length || int(s.at(slot).height) < height
	}
	i := sort.Search(len(s.chunks), func(i int) bool {
		if e := s.chunks[i].entries[0]; !e.isHole() {
			return int(e.height) < height
		}
		return isBelow(s.chunks[i].start)
	})
	if i == 0 {
		return s.next(0, anEntry)
	}
	c := &s.chunks[i-1]
	j := sort.Search(len(c.entries), func(j int) bool {
		if e := c.entries[j]; !e.isHole() {
			return int(e.height) < height
		}
		return isBelow(c.start + j)
	})
	return s.next(c.start+j, anEntry)
}
