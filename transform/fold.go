package transform

import (
	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/profiles"
)

// determines reports whether a mod leaves its rule the same whatever it was before.
func determines(m *flow.Mod) bool { return m.Command == flow.Add || deletesOutright(m) }

// deletesOutright reports whether a mod deletes every rule that it reaches.
func deletesOutright(m *flow.Mod) bool { return m.Command.Deletes() && !m.Filtered() }

// conditional reports whether what a mod does depends on the rule that it finds.
func conditional(m *flow.Mod) bool { return m.Filtered() || m.Upserts() }

// owesRemoval reports whether deleting a rule causes a flow-removed message.
func owesRemoval(r *flow.Rule) bool { return r != nil && r.Flags&flow.SendFlowRemoved != 0 }

// resetsCounters reports whether an add or a modify clears its rule's counters.
func resetsCounters(m *flow.Mod, c flow.Change) bool {
	const openFlow10 = 1 // where every add does
	asked := m.Flags&flow.ResetCounts != 0 && c.Old != c.New
	implied := m.Command == flow.Add && m.Version == openFlow10
	return asked || implied
}

// absorb adds one effect of a mod to the edit.
func (e *edit) absorb(m *flow.Mod, c flow.Change) {
	creates := c.Old == nil && c.New != nil
	removes := m.Command.Deletes() && (c.New == nil || !m.Filtered())

	e.New = c.New
	e.count++
	e.determined = e.determined || determines(m)
	e.added = e.added || m.Command == flow.Add || creates
	e.reset = e.reset || removes || resetsCounters(m, c)

	reportsRemoval := removes && owesRemoval(c.Old)
	outcomeUnknown := !e.determined && (conditional(m) || e.reset)
	e.pinned = dependsOnOrder(m) || reportsRemoval || outcomeUnknown
}

// showsOnSwitch reports whether a switch does more for a mod than its rule's
// final state can stand for: it drops the rules that the old one has learned, or
// shows the add's reset_counts among the rule's flags.
func showsOnSwitch(m *flow.Mod, c flow.Change) bool {
	keepsFlag := m.Command == flow.Add && m.Flags&flow.ResetCounts != 0
	return keepsFlag || (c.Old != nil && effects.Learns(c.Old))
}

// foldsInto reports whether one step can stand for an edit and a further mod.
func (p *Planner) foldsInto(e *edit, m *flow.Mod, c flow.Change) bool {
	// An add goes out as it is and gets its own error. But later steps may count on a rule that it was to replace.
	hidesError := !p.vouches(p.batch.Mods[e.last]) || (!p.vouches(m) && (m.Command != flow.Add || e.New != nil))
	// A flow-removed message must come, and must tell of the rule as it then is.
	hidesRemoval := m.Command.Deletes() && (owesRemoval(e.Old) || owesRemoval(c.Old))
	// A rule that is overwritten keeps its idle time, and one that is added anew does not.
	mayOverwrite := e.reset && (e.Old != nil || !e.known)
	inheritsIdleTime := !p.traits.Passive && mayOverwrite && !m.Command.Deletes() && effects.Transient(&m.Rule)
	if e.pinned || hidesError || hidesRemoval || inheritsIdleTime {
		return false
	}
	return e.determined || determines(m) || !conditional(m)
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
		mv.rule = e.rule
		if p.batch.Linked[e.last] || last.Wildcard() {
			mv.origin = -1 // if it fails, even a mod that had no effect may have one
		}
		if mv.kind == modifies && !p.traits.Passive && p.replaceable(e, last) {
			p.cheapest(&mv, e.reset)
		}
		p.moves = append(p.moves, mv)
	}
}

// needless reports whether the switch already is as the edit leaves it.
func (p *Planner) needless(e *edit, last *flow.Mod) bool {
	mayBeRefused := e.Old == e.New && !p.vouches(last)
	switch {
	case !e.known || e.pinned || mayBeRefused:
		return false
	case e.Old == nil || e.New == nil:
		return e.Old == e.New
	}
	clearsCounters := e.reset && !p.traits.Passive
	return e.Old.Equal(e.New) && !effects.Transient(e.New) && !clearsCounters
}

// netMod returns one mod with the edit's effect: the last of its own, if that serves.
func (p *Planner) netMod(e *edit, last *flow.Mod) *flow.Mod {
	reset := e.reset && e.count > 1 && (e.Old != nil || !e.known)
	lastSaysAll := e.count == 1 || (last.Command == flow.DeleteStrict && determines(last))
	switch {
	case lastSaysAll && !last.Wildcard():
		return last
	case !e.determined:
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
	if reset || (command == flow.ModifyStrict && e.reset) {
		m.Flags |= flow.ResetCounts
	}
	return m
}

// withoutVisibleReset returns the steps for a move. A switch shows an add's
// reset_counts among the rule's flags, so where the controller has not set
// that, the add goes without it, and a modify resets the counters.
func (p *Planner) withoutVisibleReset(mv *move) (add, reset backends.Step, needed bool) {
	const openFlow10 = 1 // where every add resets them
	m := mv.Mod
	ours := m != p.batch.Mods[mv.index] && m.Command == flow.Add && m.Flags&flow.ResetCounts != 0
	if !ours || p.traits.Passive || m.Version == openFlow10 {
		return add, reset, false
	}
	add = mv.Step
	add.Mod = strict(flow.Add, &m.Rule, m)
	reset = backends.Step{Mod: strict(flow.ModifyStrict, &m.Rule, m), Old: mv.New, New: mv.New}
	reset.Mod.Flags = flow.ResetCounts
	return add, reset, true
}

// strict returns a mod on just one rule, in the version of another mod.
func strict(command flow.Command, r *flow.Rule, like *flow.Mod) *flow.Mod {
	m := &flow.Mod{Command: command, Version: like.Version, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}
	switch command {
	case flow.Add:
		m.Rule = *r
		m.Flags &^= flow.CheckOverlap | flow.ResetCounts // those were for the mod that made r
	case flow.ModifyStrict:
		m.Actions = r.Actions
		if m.Upserts() {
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
	return e.known && !e.pinned && e.Old != nil && e.New != nil && !effects.Transient(e.New) && p.vouches(last)
}

// cheapest changes an existing rule by the kind of mod that the profile finds cheapest.
func (p *Planner) cheapest(mv *move, reset bool) {
	at := p.typicalPosition(mv.rule.Table)
	modify, overwrite := p.Profile.ModifyTime(at), p.Profile.OverwriteTime(at)
	sameButActions := *mv.Old
	sameButActions.Actions = mv.New.Actions
	staysAdd := mv.Mod.Command == flow.Add && (reset || !sameButActions.Equal(mv.New) || overwrite == modify)
	command, cost := flow.ModifyStrict, modify
	if staysAdd || overwrite < modify {
		command, cost = flow.Add, overwrite
	}
	if p.Method != Hitless && p.splitTime(at) < cost && !owesRemoval(mv.Old) {
		p.moves = append(p.moves, split(mv))
	} else if command != mv.Mod.Command {
		mv.Mod = strict(command, mv.New, mv.Mod)
		if reset {
			mv.Mod.Flags |= flow.ResetCounts
		}
	}
}

// typicalPosition stands for any rule of a table: the one in the middle.
func (p *Planner) typicalPosition(table uint8) profiles.Position {
	n := p.table.Occupancy(table)
	return profiles.Position{Lower: n / 2, Higher: n / 2}
}
