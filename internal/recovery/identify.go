package recovery

import (
	"iter"
	"slices"

	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/numbering"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
)

// A View is a switch's entries as the rules that they stand for: with the controller's priorities and spellings.
type View struct {
	Table flow.Table
	// priorities has the switch's, where they differ.
	priorities map[flow.Key]uint16
	// unfinished says that some entries are second copies, left by a transaction that was cut short.
	unfinished bool
	// placeholders has the tables that have some.
	placeholders map[uint8]bool
}

func (v *View) enter(r, entry *flow.Rule) {
	v.Table.Commit(flow.Change{New: r})
	delete(v.priorities, r.Key())
	if r.Priority != entry.Priority {
		v.priorities[r.Key()] = entry.Priority
	}
}

// knownRules returns the rules that the switch may hold, by table and reported match, the likelier first.
func knownRules(l *Ledger, pending iter.Seq[*event.Event], d reconcile.Dialect) map[flow.Key][]*flow.Rule {
	known := map[flow.Key][]*flow.Rule{}
	note := func(r *flow.Rule) {
		key := flow.Key{Match: d.Reported(r.Match), Table: r.Table}
		known[key] = append(known[key], r)
	}
	for _, r := range l.Table.Sorted() { // of two rules with one match, the higher gets the packets, and so idles out later
		note(r)
	}
	var decoder ofp.Decoder
	noteAdd := func(e event.Event) {
		e = carried(&decoder, e)
		if e.Kind == event.Mod && (e.Mod.Command == flow.Add || e.Mod.Upserts()) {
			note(new(e.Mod.Rule))
		}
	}
	for _, add := range l.Bundles.All() {
		noteAdd(event.Event{Kind: event.Message, Raw: add.Message})
	}
	for e, changes := range rehearse(l, pending) {
		noteAdd(*e)
		for _, c := range changes {
			if c.New != nil && c.Old != nil {
				note(c.New)
			}
		}
	}
	return known
}

// identify works out which rule each entry stands for. One that stands for none keeps its priority.
func identify(l *Ledger, entries []reconcile.Entry, pending iter.Seq[*event.Event], o Options) *View {
	v := &View{priorities: map[flow.Key]uint16{}, placeholders: map[uint8]bool{}}
	var order []flow.Key
	twins := map[flow.Key][]*flow.Rule{} // the entries of each match
	for _, e := range entries {
		match := flow.Key{Match: e.Rule.Match, Table: e.Rule.Table}
		switch {
		case e.Unreadable:
		case fitness.IsShape(&match.Match) && l.Table.Get(e.Rule.Key()) == nil:
			v.placeholders[match.Table] = v.placeholders[match.Table] || !fitness.IsProbe(&match.Match)
		case !l.Renumbered && o.Dialect.Same(e.Rule, l.Table.Get(e.Rule.Key())):
			v.enter(e.Rule, e.Rule)
		default:
			if twins[match] == nil {
				order = append(order, match)
			}
			twins[match] = append(twins[match], e.Rule)
		}
	}
	if len(order) == 0 {
		return v
	}
	known := knownRules(l, pending, o.Dialect)
	doomed := map[flow.Key]bool{} // by pending events
	for _, changes := range rehearse(l, pending) {
		for _, c := range changes {
			if c.New == nil {
				doomed[c.Old.Key()] = true
			}
		}
	}
	mustBeHeld := func(r *flow.Rule) bool { return !doomed[r.Key()] && !r.Expires() && l.Table.Get(r.Key()) != nil }
	for _, match := range order {
		held := twins[match]
		slices.SortFunc(held, func(a, b *flow.Rule) int { return int(b.Priority) - int(a.Priority) })
		alike := known[flow.Key{Match: o.Dialect.Reported(match.Match), Table: match.Table}]
		// An entry stands for a rule of another spelling only if no entry has that very spelling.
		candidates := slices.DeleteFunc(slices.Clone(alike), func(r *flow.Rule) bool {
			spelt := flow.Key{Match: r.Match, Table: r.Table}
			respelt := o.Dialect.Reported(r.Match) == match.Match && twins[spelt] == nil && v.Table.Get(r.Key()) == nil
			return r.Match != match.Match && !respelt
		})
		v.enterTwins(held, candidates, pair(held, candidates, l, mustBeHeld, o.Dialect), l, o)
	}
	return v
}

// enterTwins enters the entries of one match, with the known rule that each stands for, or nil.
func (v *View) enterTwins(held, known, meanings []*flow.Rule, l *Ledger, o Options) {
	var strangers []*flow.Rule
	for i, entry := range held {
		meant := meanings[i]
		if meant == nil {
			strangers = append(strangers, entry)
			continue
		}
		r := *entry
		r.Match, r.Priority = meant.Match, meant.Priority
		mayHaveMoved := l.Renumbered || !l.record(meant).Offset.Born.IsZero()
		if mayHaveMoved && r.HardTimeout != 0 && r.HardTimeout < meant.HardTimeout && o.Dialect.Resembles(entry, meant) {
			r.HardTimeout = meant.HardTimeout
		}
		if o.Passive {
			v.enter(entry, entry) // the device knows its rules by these pointers
		} else {
			v.enter(&r, entry)
		}
	}
	for _, entry := range strangers {
		copies := func(r *flow.Rule) bool {
			standsIn := r.Priority == entry.Priority+1 || r.Priority == entry.Priority-1
			return (l.Renumbered || (o.Exclusive && standsIn && !entry.Expires())) && o.Dialect.Resembles(entry, r)
		}
		switch {
		case slices.ContainsFunc(known, copies):
			v.unfinished = true
		case v.Table.Get(entry.Key()) == nil || l.Fed: // a controller that has gone on without tailor has the last word
			v.enter(entry, entry)
		}
	}
}

// pair returns the rule that each entry of one match stands for, or nil. known has the likelier rules first.
// Rules of one match all overlap, so they are held in the controller's order.
func pair(held, known []*flow.Rule, l *Ledger, mustBeHeld func(*flow.Rule) bool, d reconcile.Dialect) []*flow.Rule {
	// Each priority is one candidate, with every content that it may have had.
	type candidate struct {
		versions []*flow.Rule
		place    int // of the first among the known rules
	}
	var candidates []*candidate
	for place, r := range known {
		i := slices.IndexFunc(candidates, func(c *candidate) bool { return c.versions[0].Priority == r.Priority })
		if i < 0 {
			i, candidates = len(candidates), append(candidates, &candidate{place: place})
		}
		candidates[i].versions = append(candidates[i].versions, r)
	}
	slices.SortFunc(candidates, func(a, b *candidate) int { return int(b.versions[0].Priority) - int(a.versions[0].Priority) })
	fits := func(entry, r *flow.Rule) bool {
		return d.Resembles(entry, r) && entry.IdleTimeout == r.IdleTimeout && (entry.HardTimeout == 0) == (r.HardTimeout == 0) &&
			(entry.Flags^r.Flags)&d.Flags&flow.SendFlowRemoved == 0
	}
	closest := func(i, j int) *flow.Rule {
		versions := candidates[j].versions
		return versions[max(slices.IndexFunc(versions, func(r *flow.Rule) bool { return fits(held[i], r) }), 0)]
	}
	// Most counts that the ledger's rules are explained, above all those that nothing can have removed. Next
	// comes that they are where they were last seen, then that pending adds are, and last how likely a rule is.
	score := func(i, j int) int {
		r, entry := closest(i, j), held[i]
		keepsPriority := !l.Renumbered || numbering.Pinned(r.Priority) || numbering.Pinned(entry.Priority)
		if r.Priority != entry.Priority && keepsPriority {
			return 0
		}
		isThere := l.record(r).Priority == entry.Priority
		var weight int
		switch {
		case !fits(entry, r):
			weight = worth(4, mustBeHeld(r)) + worth(2, isThere)
		case l.Table.Get(r.Key()) == nil:
			weight = 8 + worth(2, isThere)
		default:
			weight = 64 + worth(16, mustBeHeld(r)) + worth(12, isThere)
		}
		return (weight+1)*len(known) - candidates[j].place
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
	meanings := make([]*flow.Rule, len(held))
	for i, j := 0, 0; i < len(held) && j < len(candidates); {
		switch fit := score(i, j); {
		case fit > 0 && best[i][j] == best[i+1][j+1]+fit:
			meanings[i] = closest(i, j)
			i, j = i+1, j+1
		case best[i][j] == best[i][j+1]:
			j++
		default:
			i++
		}
	}
	return meanings
}

func worth(points int, holds bool) int {
	if holds {
		return points
	}
	return 0
}
