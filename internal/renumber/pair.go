package renumber

import (
	"math"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// A meaning is what an entry on the switch stands for.
type meaning struct {
	rule *flow.Rule // nil if it is not known
	// surplus says that the entry is the second copy of a rule that was moving.
	surplus bool
}

// pair gives each entry of one match its meaning. held is sorted by falling priority, and known has
// the likelier rules first. Rules of one match all overlap, so they are held in the controller's order.
// inOrder reports whether an entry lies where a rule belongs among those of other matches.
func pair(held, known []*flow.Rule, inOrder func(entry, r *flow.Rule) bool) []meaning {
	// Each priority is one candidate, with every content that it may have had.
	var candidates []*candidate
	for place, r := range known {
		i := slices.IndexFunc(candidates, func(c *candidate) bool { return c.versions[0].Priority == r.Priority })
		if i < 0 {
			i, candidates = len(candidates), append(candidates, &candidate{place: place})
		}
		candidates[i].versions = append(candidates[i].versions, r)
	}
	slices.SortFunc(candidates, func(a, b *candidate) int { return int(b.versions[0].Priority) - int(a.versions[0].Priority) })

	inDoubt := len(candidates) > len(held)
	score := func(i, j int) int {
		c := candidates[j]
		return c.score(held[i], len(known), inDoubt && inOrder(held[i], c.versions[0]))
	}

	// best[i][j] is the best score for the entries from i on and the candidates from j on.
	best := make([][]int, len(held)+1)
	for i := range best {
		best[i] = make([]int, len(candidates)+1)
	}
	for i := len(held) - 1; i >= 0; i-- {
		for j := len(candidates) - 1; j >= 0; j-- {
			best[i][j] = max(best[i+1][j], best[i][j+1], best[i+1][j+1]+score(i, j))
		}
	}
	meanings := make([]meaning, len(held))
	for i, j := 0, 0; i < len(held) && j < len(candidates); {
		switch fit := score(i, j); {
		case fit > 0 && best[i][j] == best[i+1][j+1]+fit:
			meanings[i].rule = candidates[j].closest(held[i])
			i, j = i+1, j+1
		case best[i][j] == best[i][j+1]:
			j++
		default:
			i++
		}
	}
	for i := range held {
		copies := func(j int) bool {
			return j >= 0 && j < len(held) && meanings[j].rule != nil && sameContent(held[i], held[j])
		}
		meanings[i].surplus = meanings[i].rule == nil && (copies(i-1) || copies(i+1))
	}
	return meanings
}

type candidate struct {
	versions []*flow.Rule
	place    int // of the first among the known rules
}

// score says how well an entry fits, out of so many known rules. It is 0 if the entry cannot be this rule.
// Its content counts most, then its order among other rules, and then how likely the rule is.
func (c *candidate) score(entry *flow.Rule, known int, inOrder bool) int {
	r := c.closest(entry)
	keepsPriority := func(priority uint16) bool { return priority == 0 || priority == math.MaxUint16 }
	if r.Priority != entry.Priority && keepsPriority(r.Priority) {
		return 0
	}
	score := known - c.place
	if inOrder {
		score += 2 * known
	}
	if sameContent(entry, r) {
		score += 4 * known
	}
	return score
}

func (c *candidate) closest(entry *flow.Rule) *flow.Rule {
	i := slices.IndexFunc(c.versions, func(r *flow.Rule) bool { return sameContent(entry, r) })
	return c.versions[max(i, 0)]
}

func sameContent(entry, r *flow.Rule) bool {
	sameTimeouts := entry.IdleTimeout == r.IdleTimeout && (entry.HardTimeout == 0) == (r.HardTimeout == 0)
	return entry.Cookie == r.Cookie && sameTimeouts && (entry.Actions.Equal(r.Actions) || ofp.SameActions(entry, r))
}
