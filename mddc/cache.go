// Package mddc is RuleTailor's Minimum Distance Deletion Cache.
//
// A pseudo-deletion clears a TCAM slot's valid bit and leaves its content. A
// later write to the slot pays only for the fields that change: the match field
// distance. The cache knows which slots are free and what each still holds, and
// finds the free slot in a range that is cheapest to turn into a given match.
//
// The paper keeps one counter per slot for every field value that has appeared,
// and sums them. The cache keeps the matches instead and compares all fields of
// two at once, which takes the same time, linear in the deleted slots of the
// range, and memory that does not grow with the number of distinct values.
package mddc

import "tailor/flow"

// A Cache tracks the free slots of one table. A slot that was never written
// holds the match of all wildcards. A Cache is not safe for concurrent use.
type Cache struct {
	size    int
	free    bitset // the paper's identifier
	deleted bitset // the free slots that were written once
	// content is what the deleted slots hold, in pages made on first use.
	content []*[pageSize]*flow.Match
}

const pageSize = 64

// New returns the cache of a table whose slots are all free and never written.
func New(slots int) *Cache {
	c := &Cache{
		size:    slots,
		free:    newBitset(slots),
		deleted: newBitset(slots),
		content: make([]*[pageSize]*flow.Match, (slots+pageSize-1)/pageSize),
	}
	for i := range c.free {
		c.free[i] = ^uint64(0)
	}
	if spare := slots % 64; spare != 0 {
		c.free[len(c.free)-1] = 1<<spare - 1
	}
	return c
}

// Put frees a slot that goes on holding m, or nothing if m is nil. The cache
// keeps the pointer, so m must not change.
func (c *Cache) Put(slot int, m *flow.Match) {
	c.Take(slot)
	c.free.set(slot)
	if m == nil {
		return
	}
	page := &c.content[slot/pageSize]
	if *page == nil {
		*page = new([pageSize]*flow.Match)
	}
	(*page)[slot%pageSize] = m
	c.deleted.set(slot)
}

// Take marks a slot as used.
func (c *Cache) Take(slot int) {
	c.free.clear(slot)
	if c.deleted.has(slot) {
		c.deleted.clear(slot)
		c.content[slot/pageSize][slot%pageSize] = nil
	}
}

// Content returns what a free slot still holds, or nil if it was never written
// or is in use.
func (c *Cache) Content(slot int) *flow.Match {
	if !c.deleted.has(slot) {
		return nil
	}
	return c.content[slot/pageSize][slot%pageSize]
}

var wildcards flow.Match

// Distance returns the number of fields that change if m is written to a free slot.
func (c *Cache) Distance(slot int, m *flow.Match) int {
	if held := c.Content(slot); held != nil {
		return m.Distance(held)
	}
	return m.Distance(&wildcards)
}

// Next returns the first free slot from slot on, or the number of slots.
func (c *Cache) Next(slot int) int { return c.free.next(slot, c.size, ones) }

// Prev returns the last free slot up to slot, or -1.
func (c *Cache) Prev(slot int) int { return c.free.prev(min(slot, c.size-1), ones) }

// NextUsed returns the first used slot from slot on, or the number of slots.
func (c *Cache) NextUsed(slot int) int { return c.free.next(slot, c.size, zeros) }

// PrevUsed returns the last used slot up to slot, or -1.
func (c *Cache) PrevUsed(slot int) int { return c.free.prev(min(slot, c.size-1), zeros) }
