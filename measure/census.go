package measure

import "tailor/profiles"

// A census counts the entries of a table by priority.
type census map[uint16]int

func (c census) entries() int {
	n := 0
	for _, count := range c {
		n += count
	}
	return n
}

// apply performs an operation on a rule of the given priority, and returns the
// rule's position among the other entries.
func (c census) apply(op operation, priority uint16) profiles.Position {
	if op != add {
		c[priority]--
		if c[priority] == 0 {
			delete(c, priority)
		}
	}
	var at profiles.Position
	for p, count := range c {
		switch {
		case p < priority:
			at.Lower += count
		case p > priority:
			at.Higher += count
		default:
			at.Equal += count
		}
	}
	if op != remove {
		c[priority]++
	}
	return at
}
