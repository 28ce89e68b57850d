package transform

import (
	"tailor/flow"
	"tailor/profiles"
)

// settles reports whether a mod leaves its rule the same whatever it was before.
func settles(m *flow.Mod) bool {
	return m.Command == flow.Add || m.Command.Deletes() && !m.Filtered()
}

func owesRemoval(r *flow.Rule) bool { return r != nil && r.Flags&flow.SendFlowRemoved != 0 }

// absorb adds one effect of a mod to the edit.
func (e *edit) absorb(m *flow.Mod, c flow.Change) {
	const openFlow10 = 1 // where every add resets the counters
	removes := m.Command.Deletes() && (c.New == nil || !m.Filtered())
	e.New = c.New
	e.count++
	e.settled = e.settled || settles(m)
	e.added = e.added || m.Command == flow.Add || c.Old == nil && c.New != nil
	e.reset = e.reset || removes || c.Old != c.New && m.Flags&flow.ResetCounts != 0 || m.Command == flow.Add && m.Version == openFlow10
	e.pinned = m.Buffer.Set || m.Flags&flow.CheckOverlap != 0 && !m.Command.Deletes() || removes && owesRemoval(c.Old) ||
		!e.settled && (m.Filtered() || m.Upserts() || e.reset)
}

// foldsInto reports whether one step can stand for an edit and a further mod.
func (p *Planner) foldsInto(e *edit, m *flow.Mod, c flow.Change) bool {
	switch {
	case e.pinned || !p.vouches(p.batch.Mods[e.last]) || !p.vouches(m) && m.Command != flow.Add:
		return false
	case m.Command.Deletes() && (owesRemoval(e.Old) || owesRemoval(c.Old)):
		return false // the message must come, and tell of the rule as it then is
	}
	return e.settled || settles(m) || !m.Filtered() && !m.Upserts()
}

// fold makes at most one step of each edit, or two where the profile prefers a
// delete and an add to a modify.
func (p *Planner) fold() {
	for i := range p.edits {
		e := &p.edits[i]
		last := p.batch.Mods[e.last]
		if p.needless(e, last) {
			if e.New != e.Old {
				e.New = e.Old // the backend knows the rule by this pointer
				p.table.Commit(e.Change)
			}
			continue
		}
		mv := newMove(p.netMod(e, last), e.last, e.Change)
		if mv.rule = e.rule; p.batch.Linked[e.last] || last.Wildcard() {
			mv.origin = -1 // if it fails, even a mod that had no effect may have one
		}
		if mv.kind == modifies && !p.traits.Slots && p.replaceable(e, last) {
			p.cheapest(&mv, e.reset)
		}
		p.moves = append(p.moves, mv)
	}
}

// needless reports whether the switch already is as the edit leaves it.
func (p *Planner) needless(e *edit, last *flow.Mod) bool {
	switch {
	case !e.known || e.pinned || e.Old == e.New && !p.vouches(last):
		return false
	case e.Old == nil || e.New == nil:
		return e.Old == e.New
	}
	return e.Old.Equal(e.New) && !e.New.Expires() && (p.traits.Slots || !e.reset)
}

// netMod returns one mod with the edit's effect: the last of its own, if that serves.
func (p *Planner) netMod(e *edit, last *flow.Mod) *flow.Mod {
	reset := e.reset && e.count > 1 && (e.Old != nil || !e.known)
	switch {
	case e.count == 1 && !last.Wildcard(), last.Command == flow.DeleteStrict && settles(last) && !last.Wildcard():
		return last
	case !e.settled:
		return Narrow(last, e.rule)
	case e.New == nil:
		return strict(flow.DeleteStrict, e.rule, last)
	case last.Command == flow.Add && (!reset || last.Flags&flow.ResetCounts != 0):
		return last
	}
	command := flow.ModifyStrict
	if e.added || e.Old.Cookie != e.New.Cookie {
		command = flow.Add
	}
	m := strict(command, e.New, last)
	if reset || command == flow.ModifyStrict && e.reset {
		m.Flags |= flow.ResetCounts
	}
	return m
}

// strict returns a mod on just one rule, in the version of another mod.
func strict(command flow.Command, r *flow.Rule, like *flow.Mod) *flow.Mod {
	m := &flow.Mod{Command: command, Version: like.Version, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}
	switch command {
	case flow.Add:
		m.Rule = *r
		m.Flags &^= flow.CheckOverlap | flow.ResetCounts // those were for the mod that made r
	case flow.ModifyStrict:
		if m.Actions = r.Actions; m.Upserts() {
			m.Cookie = r.Cookie
		}
	default:
	}
	return m
}

// Narrow returns a mod that does to the rule with r's key what m does, and
// nothing to any other. It is m itself unless that is a wildcard.
func Narrow(m *flow.Mod, r *flow.Rule) *flow.Mod {
	if !m.Wildcard() {
		return m
	}
	n := *m
	n.Match, n.Priority, n.Table, n.Wire, n.Command = r.Match, r.Priority, r.Table, nil, flow.ModifyStrict
	if m.Command.Deletes() {
		n.Command = flow.DeleteStrict
	}
	return &n
}

// replaceable reports whether any kind of mod can make an edit's change: the
// rule is surely there, has no timer to restart, and the change will be accepted.
func (p *Planner) replaceable(e *edit, last *flow.Mod) bool {
	return e.known && !e.pinned && e.Old != nil && e.New != nil && !e.New.Expires() && p.vouches(last)
}

// cheapest changes an existing rule by the kind of mod that the profile finds cheapest.
func (p *Planner) cheapest(mv *move, reset bool) {
	at := p.typicalPosition(mv.rule.Table)
	modify, overwrite := p.Profile.ModifyTime(at), p.Profile.OverwriteTime(at)
	sameButActions := *mv.Old
	sameButActions.Actions = mv.New.Actions
	command, cost := mv.Mod.Command, modify
	if command == flow.Add && (reset || !sameButActions.Equal(mv.New) || overwrite <= modify) || overwrite < modify {
		command, cost = flow.Add, overwrite
	} else {
		command = flow.ModifyStrict
	}
	if p.Method != Hitless && p.splitTime(at) < cost && !owesRemoval(mv.Old) {
		p.moves = append(p.moves, split(mv))
	} else if command != mv.Mod.Command {
		if mv.Mod = strict(command, mv.New, mv.Mod); reset {
			mv.Mod.Flags |= flow.ResetCounts
		}
	}
}

// typicalPosition stands for any rule of a table: the one in the middle.
func (p *Planner) typicalPosition(table uint8) profiles.Position {
	n := p.table.Occupancy(table)
	return profiles.Position{Lower: n / 2, Higher: n / 2}
}
