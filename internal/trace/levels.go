package trace

import (
	"tailor/flow"
	"tailor/internal/index/overlap"
)

// Levels returns the dependency level of each match in a list that runs from
// the highest priority down: 1 if it overlaps none after it, and otherwise one
// more than the highest level among those that it overlaps. Taken as
// priorities, levels are the fewest that give every packet the same rule.
func Levels(matches []flow.Match) []int {
	rules := make([]flow.Rule, len(matches))
	slots := make([]*flow.Rule, len(matches))
	for i, m := range matches {
		rules[i].Match, slots[i] = m, &rules[i]
	}
	index := overlap.New(slots)
	levels := make([]int, len(matches))
	// highest has the highest level in each block of slots. A block that cannot
	// raise a rule's level is not searched.
	highest := make([]int, len(slots)/overlap.BlockSize+1)
	for i := len(slots) - 1; i >= 0; i-- {
		below := 0
		for b := i / overlap.BlockSize; b*overlap.BlockSize < len(slots); b++ {
			if highest[b] <= below {
				continue
			}
			for j := range index.Overlapping(slots[i], max(i+1, b*overlap.BlockSize), min((b+1)*overlap.BlockSize, len(slots))) {
				below = max(below, levels[j])
			}
		}
		levels[i] = below + 1
		highest[i/overlap.BlockSize] = max(highest[i/overlap.BlockSize], levels[i])
	}
	return levels
}
