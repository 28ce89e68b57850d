package transform

import "tailor/flow"

// maxUnfenced bounds the steps between two barriers, and with it the work of
// trying each on all before it.
const maxUnfenced = 2048

// markWaits puts a barrier wherever the order of two steps matters, since
// OpenFlow lets a switch reorder the messages between barriers.
func (p *Planner) markWaits() {
	since, freed := 0, false // the first step after the last barrier; whether one of those deletes
	row, lens := p.orderer.row[:0], lensFor(p.moves)
	for i := range p.moves {
		row = append(row, lens.outline(&p.moves[i].Mod.Match))
	}
	p.orderer.row = row
	for i := range p.moves {
		mv := &p.moves[i]
		crowded := p.crowded || !p.plan.Verbatim && freed && mv.kind == adds && p.limit(mv.rule.Table) > 0
		if i > 0 && (crowded || i-since == maxUnfenced || p.mustFollow(p.moves[since:i+1], row[since:i+1])) {
			mv.Wait, since, freed = true, i, false
		}
		freed = freed || mv.kind == deletes
	}
}

// mustFollow reports whether the last of some moves must take effect after another.
func (p *Planner) mustFollow(moves []move, outlines []outline) bool {
	last := len(moves) - 1
	m, before := moves[last].Mod, moves[last-1].Mod
	hitless := p.Method == Hitless
	if m.Buffer.Set || before.Buffer.Set || hitless && m.Table != before.Table {
		return true
	}
	for i := range outlines[last].meetings(outlines[:last]) {
		e := moves[i].Mod
		if !e.Match.Overlaps(&m.Match) || e.Table != m.Table && e.Table != flow.AllTables && m.Table != flow.AllTables {
			continue
		}
		bothDelete := e.Command.Deletes() && m.Command.Deletes()
		related := e.Wildcard() || m.Wildcard() || e.Key() == m.Key() || (e.Flags|m.Flags)&flow.CheckOverlap != 0
		if related && !bothDelete || hitless && (e.Priority != m.Priority || e.Command.Deletes() != m.Command.Deletes()) {
			return true
		}
	}
	return false
}
