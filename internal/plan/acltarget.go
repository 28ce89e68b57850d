package plan

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/device/sonic"
	"tailor/internal/reconcile"
	"tailor/profiles"
)

// This file turns the rules of an ACL into a target for the reconciler.

const (
	// blockPriority is that of null_route_helper's rules, and the highest that acl-loader gives.
	blockPriority = 9999
	// highestNumber is the highest priority that the reconciler can give.
	highestNumber = math.MaxUint16 - 1
	// SONiC sorts the priorities of a control-plane table as text, so new ones all have four digits.
	lowestOfFourDigits, highestOfFourDigits = 1000, 9999
)

// A numbering says where a change gets its priorities.
type numbering int

const (
	renumbered numbering = iota // an entry stays wherever it is in order
	fourDigits                  // the same, but only if its priority has four digits
	asWritten                   // the file's own
)

func (c *aclChange) rehearse(ctx context.Context, how numbering) ([]backends.Step, int, error) {
	fixed := c.fixed
	if how == asWritten {
		fixed = nil
	}
	held, wanted := merged(c.Active, fixed), merged(c.wanted, fixed)
	within, err := c.priorities(wanted, how)
	if err != nil {
		return nil, 0, err
	}
	covers, ids := acl.NewCovers(c.table, slices.Concat(wanted, held)), newIDs(c.wanted, c.Active)
	target, own := &rehearsal{profile: sonic.AssumedProfile(), renumber: how != asWritten, spare: c.spare}, map[*acl.Rule]*flow.Rule{}
	c.entries, c.sources = make(map[flow.Key]*acl.Rule, len(held)), make(map[flow.Match][]*acl.Rule, len(wanted))
	for i, priority := range squeezed(held) {
		r := held[i]
		isFixed := slices.Contains(fixed, r)
		mustGo := how == fourDigits && (r.Priority < lowestOfFourDigits || r.Priority > highestOfFourDigits)
		entry := &flow.Rule{Priority: priority, Match: covers.Of(r, ids.of(r, isFixed || mustGo))}
		target.Entries, c.entries[entry.Key()] = append(target.Entries, reconcile.Entry{Rule: entry}), r
		if isFixed {
			own[r] = entry
		}
	}
	ids.restart()
	for i, priority := range spread(wanted, within) {
		r := wanted[i]
		if entry := own[r]; entry != nil {
			record := reconcile.Record{Rule: &flow.Rule{Priority: priority, Match: entry.Match}, Priority: entry.Priority}
			target.Rules = append(target.Rules, reconcile.Wanted{Record: record, Found: true})
			continue
		}
		if how == asWritten {
			priority = uint16(r.Priority)
		}
		rule := &flow.Rule{Priority: priority, Match: covers.Of(r, ids.of(r, false))}
		target.Rules = append(target.Rules, reconcile.Wanted{Record: reconcile.Record{Rule: rule}})
		c.sources[rule.Match] = append(c.sources[rule.Match], r)
	}
	target.profile.Priorities = within
	if len(c.spare) > 0 && covers.Exact(held) && covers.Exact(wanted) {
		target.packets = acl.WithoutID
	}
	return target.run(ctx)
}

func merged(a, b []*acl.Rule) []*acl.Rule {
	all := slices.Concat(a, b)
	slices.SortStableFunc(all, func(x, y *acl.Rule) int { return cmp.Compare(y.Priority, x.Priority) })
	return all
}

// priorities returns those that new entries may have. They stay beneath those of null_route_helper,
// which may come at any time, unless the table is already numbered past them or needs more.
func (c *aclChange) priorities(wanted []*acl.Rule, how numbering) (profiles.Priorities, error) {
	needed := countLevels(wanted)
	lowest, highest := max(1, int(c.chipTakes.Min)), blockPriority-1
	highestHeld := 0
	if len(c.Active) > 0 {
		highestHeld = c.Active[0].Priority
	}
	switch {
	case how == asWritten:
		if len(wanted) > 0 && wanted[0].Priority > highestNumber {
			return profiles.Priorities{}, fmt.Errorf("table %s: among other writers' rules the file's own priorities are needed, and those must be at most %d", c.table.Name, highestNumber)
		}
		if n := len(c.onTop); n > 0 && len(wanted) > 0 && wanted[0].Priority > c.onTop[n-1].Priority {
			return profiles.Priorities{}, fmt.Errorf("table %s: among other writers' rules the file's own priorities are needed, and those would put %.60q above %.60q", c.table.Name, wanted[0].Name, c.onTop[n-1].Name)
		}
		return profiles.Priorities{Max: highestNumber}, nil
	case c.table.ControlPlane():
		lowest, highest = lowestOfFourDigits, highestOfFourDigits
	case len(c.onTop) > 0:
		highest = min(c.onTop[len(c.onTop)-1].Priority, blockPriority) - 1
	case highestHeld > blockPriority && highestHeld <= highestNumber:
		highest = min(max(highestHeld, needed), highestNumber)
	default:
		highest = min(max(highest, needed), highestNumber)
	}
	if c.chipTakes.Max > 0 && !c.table.ControlPlane() {
		highest = min(highest, int(c.chipTakes.Max))
	}
	// "show acl rule" sorts as text too. It puts the default drop, at 1, last either way.
	isLow := func(r *acl.Rule) bool { return r.Priority > 1 && r.Priority < lowestOfFourDigits }
	if roomy := 2*needed <= highest-lowestOfFourDigits; roomy && !slices.ContainsFunc(slices.Concat(c.Active, c.fixed), isLow) {
		lowest = max(lowest, lowestOfFourDigits)
	}
	if needed > highest-lowest+1 {
		return profiles.Priorities{}, fmt.Errorf("table %s needs %d priorities, and has only those from %d to %d", c.table.Name, needed, lowest, highest)
	}
	return profiles.Priorities{Min: uint16(lowest), Max: uint16(max(highest, lowest))}, nil
}

func countLevels(rules []*acl.Rule) (n int) {
	for i, r := range rules {
		if i == 0 || r.Priority != rules[i-1].Priority {
			n++
		}
	}
	return n
}

// spread gives rules priorities in their order, evenly spaced. The reconciler falls back on these.
func spread(rules []*acl.Rule, within profiles.Priorities) []uint16 {
	levels, size := countLevels(rules), int(within.Max)-int(within.Min)+1
	priorities, level := make([]uint16, len(rules)), -1
	for i, r := range rules {
		if i == 0 || r.Priority != rules[i-1].Priority {
			level++
		}
		priorities[i] = within.Max - uint16((2*level+1)*size/(2*levels))
	}
	return priorities
}

// squeezed returns the priorities of entries in 16 bits. If some are higher, it keeps only their order.
func squeezed(held []*acl.Rule) []uint16 {
	priorities, ceiling := make([]uint16, len(held)), highestNumber+1
	for i, r := range held {
		if i == 0 || r.Priority != held[i-1].Priority {
			ceiling = max(min(r.Priority, ceiling-1), 1)
		}
		priorities[i] = uint16(ceiling)
	}
	return priorities
}

// ids numbers the contents of rules. A flow table cannot hold one match twice at one priority, as an ACL can.
// So where a content has such twins, its rules are counted off, and each gets an id of its own.
type ids struct {
	given   map[nth]uint32
	last    uint32
	counted map[acl.Content]int // so far, for each content that has twins
}

type nth struct {
	acl.Content
	n int
}

func newIDs(lists ...[]*acl.Rule) *ids {
	x := &ids{given: map[nth]uint32{}, counted: map[acl.Content]int{}}
	for _, rules := range lists {
		seen := make(map[nth]bool, len(rules))
		for _, r := range rules {
			place := nth{r.Content(), r.Priority}
			if seen[place] {
				x.counted[r.Content()] = 0
			}
			seen[place] = true
		}
	}
	return x
}

// of returns the id of the next rule of a list. One that is alone shares it with none.
func (x *ids) of(r *acl.Rule, alone bool) uint32 {
	if alone {
		x.last++
		return x.last
	}
	n, hasTwins := x.counted[r.Content()]
	if hasTwins {
		x.counted[r.Content()]++
	}
	key := nth{r.Content(), n}
	if x.given[key] == 0 {
		x.last++
		x.given[key] = x.last
	}
	return x.given[key]
}

// restart prepares for another list.
func (x *ids) restart() {
	for content := range x.counted {
		x.counted[content] = 0
	}
}
