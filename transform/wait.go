package transform

import "tailor/flow"

// maxUnfenced bounds the steps between two barriers, and with it the work of
// trying each on all before it.
const maxUnfenced = 2048

// markWaits puts a barrier wherever the order of two steps matters, since
// OpenFlow lets a switch reorder the messages between barriers.
func (p *Planner) markWaits() {
	since, freed := 0, false // the first step after the last barrier; whether one of those deletes
	sent := &p.orderer.sent
	sent.reset(len(p.moves))
	for i := range p.moves {
		sent.fill(i, &p.moves[i].Mod.Rule)
	}
	for i := range p.moves {
		mv := &p.moves[i]
		needsFreedRoom := !p.plan.Verbatim && freed && mv.kind == adds && p.limit(mv.rule.Table) > 0
		if i > 0 && (p.crowded || needsFreedRoom || i-since == maxUnfenced || p.mustFollow(since, i)) {
			mv.Wait, since, freed = true, i, false
		}
		freed = freed || mv.kind == deletes
	}
}

// mustFollow reports whether move last must take effect after one from first on.
func (p *Planner) mustFollow(first, last int) bool {
	m, before := p.moves[last].Mod, p.moves[last-1].Mod
	hitless := p.Method == Hitless
	releasesPacket := m.Buffer.Set || before.Buffer.Set
	if releasesPacket || (hitless && m.Table != before.Table) {
		return true
	}
	for i := range p.orderer.sent.overlapping(&m.Rule, first, last) {
		e := p.moves[i].Mod
		if e.Table != m.Table && e.Table != flow.AllTables && m.Table != flow.AllTables {
			continue
		}
		if orderChangesResult(e, m) || (hitless && orderShowsToPackets(e, m)) {
			return true
		}
	}
	return false
}

// orderChangesResult reports whether two overlapping mods may leave different
// tables in different orders.
func orderChangesResult(a, b *flow.Mod) bool {
	bothDelete := a.Command.Deletes() && b.Command.Deletes()
	mayShareRule := a.Wildcard() || b.Wildcard() || a.Key() == b.Key()
	checksOverlap := (a.Flags|b.Flags)&flow.CheckOverlap != 0
	return (mayShareRule || checksOverlap) && !bothDelete
}

// orderShowsToPackets reports whether a packet could tell which of two
// overlapping mods took effect first.
func orderShowsToPackets(a, b *flow.Mod) bool {
	return a.Priority != b.Priority || a.Command.Deletes() != b.Command.Deletes()
}
