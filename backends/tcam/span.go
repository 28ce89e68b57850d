package tcam

import "tailor/flow"

// A direction is the sign of a move.
type direction int

const (
	upward   direction = -1 // toward slot 0
	downward direction = 1
)

// A span is the numbers from lo to hi, both included.
type span struct{ lo, hi int }

func between(a, b int) span { return span{min(a, b), max(a, b)} }

func (s span) has(slot int) bool  { return s.lo <= slot && slot <= s.hi }
func (s span) clamp(slot int) int { return max(s.lo, min(slot, s.hi)) }

// edge returns the end of the span that lies in a direction.
func (s span) edge(dir direction) int {
	if dir == upward {
		return s.lo
	}
	return s.hi
}

// precedes reports whether a must lie above b.
func precedes(a, b *flow.Rule) bool { return a.Priority > b.Priority && a.Match.Overlaps(&b.Match) }

// holdsBack reports whether wall is a rule that r must not pass in a direction.
func holdsBack(wall, r *flow.Rule, dir direction) bool {
	if dir == downward {
		return precedes(r, wall)
	}
	return precedes(wall, r)
}
