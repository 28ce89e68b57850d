package renumber

import (
	"context"
	"iter"
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/renumber/numbering"
)

// History is what is known of a switch before its rules are read.
type History struct {
	// Rules are those that the switch may hold under other priorities, the likelier first.
	Rules iter.Seq[*flow.Rule]
	// Offsets are what [Stage.Offsets] has returned.
	Offsets map[flow.Key]device.Offset
	// Renumbered says that tailor has chosen the switch's priorities before.
	Renumbered bool
	// Alone has tables to leave alone, beside those whose rules ask for it.
	Alone effects.Tables
}

// Adopt reads the switch, and works out which rule each of its entries stands for. An entry that
// stands for none keeps its priority. What a crash has left in mid-move is put in order.
func (s *Stage) Adopt(ctx context.Context, h History) error {
	entries, err := s.Device.Rules(ctx)
	if err != nil {
		return err
	}
	earlier := s.lastPriorities()
	s.reset()
	s.queue.begin(1, false)
	slices.SortStableFunc(entries, func(a, b device.Entry) int { return int(b.Rule.Priority) - int(a.Rule.Priority) })
	known := map[flow.Key][]*flow.Rule{} // by the key without a priority
	alone := slices.Collect(h.Alone.All())
	for r := range h.Rules {
		known[heldKey(r, 0)] = append(known[heldKey(r, 0)], r)
		alone = append(alone, special(r)...)
	}
	var order []flow.Key
	twins := map[flow.Key][]*flow.Rule{} // the entries of each match, highest first
	for _, e := range entries {
		r, match := e.Rule, heldKey(e.Rule, 0)
		switch {
		case e.Unreadable:
			alone = append(alone, r.Table)
		case r.Match == numbering.Placeholder && s.numbering(r.Table) != nil:
			s.numbering(r.Table).Adopt(nil, r.Priority)
		default:
			if twins[match] == nil {
				order = append(order, match)
			}
			twins[match], alone = append(twins[match], r), append(alone, special(r)...)
		}
	}
	// An entry that may stand for one of several rules goes last, when those around it can tell which.
	var sure, doubtful []flow.Key
	for _, match := range order {
		if len(known[match]) > len(twins[match]) {
			doubtful = append(doubtful, match)
		} else {
			sure = append(sure, match)
		}
	}
	for _, match := range slices.Concat(sure, doubtful) {
		s.adoptTwins(twins[match], lastSeenFirst(known[match], twins[match], earlier), h)
	}
	if err := s.putInOrder(ctx); err != nil {
		return err
	}
	for _, t := range s.tables {
		if h.Renumbered {
			t.AssumeSpread()
		}
	}
	for _, table := range alone {
		if _, err := s.releaseNow(ctx, table); err != nil { // if it is refused, the next mod that needs it tries again
			return err
		}
	}
	return nil
}

// lastPriorities returns where the stage had each rule, before a bundle that may have failed.
func (s *Stage) lastPriorities() map[flow.Key]uint16 {
	priorities := make(map[flow.Key]uint16, len(s.records))
	for key, rec := range s.records {
		priorities[key] = rec.priority
	}
	for key, rec := range s.beforeBundle {
		priorities[key] = rec.priority
	}
	return priorities
}

// lastSeenFirst moves to the back the known rules that may have ended unseen: those that can end
// by themselves, and that have no entry where the stage had them.
func lastSeenFirst(known, entries []*flow.Rule, earlier map[flow.Key]uint16) []*flow.Rule {
	var seen, others []*flow.Rule
	for _, r := range known {
		priority, placed := earlier[r.Key()]
		isThere := slices.ContainsFunc(entries, func(entry *flow.Rule) bool { return entry.Priority == priority })
		if placed && effects.Transient(r) && !isThere {
			others = append(others, r)
		} else {
			seen = append(seen, r)
		}
	}
	return append(seen, others...)
}

// adoptTwins pairs the entries of one match with the known rules of that match.
func (s *Stage) adoptTwins(held, known []*flow.Rule, h History) {
	if !h.Renumbered {
		known = slices.DeleteFunc(known, func(r *flow.Rule) bool {
			return !slices.ContainsFunc(held, func(e *flow.Rule) bool { return e.Priority == r.Priority })
		})
	}
	for i, meant := range pair(held, known, s.inOrder) {
		entry := held[i]
		r := *entry
		r.Flags &^= flow.CheckOverlap | flow.ResetCounts
		if meant.rule != nil {
			r.Match, r.Priority = meant.rule.Match, meant.rule.Priority
		}
		if meant.surplus || s.records[r.Key()] != nil {
			s.discard(entry)
			continue
		}
		// A rule that has moved has only the rest of its hard timeout.
		shortened := meant.rule != nil && r.HardTimeout != 0 && r.HardTimeout < meant.rule.HardTimeout
		if shortened {
			r.HardTimeout = meant.rule.HardTimeout
		}
		rec := s.adopt(&r, entry.Priority)
		rec.shortened, rec.offset = shortened, h.Offsets[r.Key()]
		s.notices.expect(rec)
	}
}

// inOrder reports whether an entry lies where a rule belongs among those adopted so far.
func (s *Stage) inOrder(entry, r *flow.Rule) bool {
	t := s.tables[r.Table]
	return t == nil || t.Admits(r, entry.Priority)
}

func (s *Stage) adopt(r *flow.Rule, priority uint16) *record {
	var entry *numbering.Entry
	if t := s.numbering(r.Table); t != nil {
		entry = t.Adopt(r, priority)
	}
	return s.enter(r, entry, priority)
}

// discard deletes an entry that no controller knows of.
func (s *Stage) discard(entry *flow.Rule) {
	if entry.Flags&flow.SendFlowRemoved != 0 {
		s.notices.expect(&record{rule: entry, priority: entry.Priority})
		s.notices.retire(heldKey(entry, entry.Priority), true)
	}
	s.queue.add(&flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: entry.Match, Priority: entry.Priority, Table: entry.Table}}, nil)
}

// putInOrder deletes each rule that lies on the wrong side of one that it overlaps, so that
// recovery adds it anew. That can be if rules were renamed to other priorities just before a crash.
func (s *Stage) putInOrder(ctx context.Context) error {
	for _, id := range slices.Sorted(maps.Keys(s.tables)) {
		for _, e := range s.tables[id].Misplaced() {
			rec := s.records[e.Rule.Key()]
			s.discard(s.asHeld(rec))
			s.Forget([]*flow.Rule{rec.rule})
		}
	}
	return s.send(ctx)
}

// Spread divides table 0 by placeholders if it is empty and its driver gains by that.
func (s *Stage) Spread(ctx context.Context) error {
	t := s.numbering(0)
	if t == nil {
		return nil
	}
	s.queue.begin(1, false)
	for _, op := range t.Spread() {
		s.queuePlaceholder(t, op, 0)
	}
	return s.send(ctx)
}
