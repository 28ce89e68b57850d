package reload

import (
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// runObject plays a group-mod or meter-mod, and appends the rules that go with its objects.
// It reports false for one that the switch may refuse.
func (p *planner) runObject(changes []flow.Change, m ofp.Message) ([]flow.Change, bool) {
	keys, adds := objects.Keys(m)
	if adds && (p.objects.Has(keys[0]) || p.objects.LacksFor(m)) {
		return changes, false
	}
	// A switch keeps a group that another sends packets to, unless both go at once.
	if !adds && !objects.Wipes(m) && p.objects.Chained(keys[0]) {
		return changes, false
	}
	p.objects.Note(m)
	for _, r := range objects.Orphans(p.Table, m) {
		if r.Flags&flow.SendFlowRemoved != 0 {
			return changes, false // its message gives the group or meter as the reason
		}
		changes = append(changes, flow.Change{Old: r})
	}
	return changes, true
}

// planObjects sends the objects that differ, and deletes those that were not sent again.
func (p *planner) planObjects() {
	if p.objects == p.Objects {
		return
	}
	before := p.Objects
	lastAdd, lastDelete := map[objects.Key]int{}, map[ofp.Type]int{}
	returning := map[ofp.Type]bool{} // the kinds of which some are sent again
	for i := range p.events {
		e := &p.events[i]
		if e.Kind != trace.Message || !Takes(e) {
			continue
		}
		if keys, adds := objects.Keys(e.Raw); adds {
			lastAdd[keys[0]], returning[keys[0].Kind] = i, true
		} else {
			lastDelete[keys[0].Kind] = i
		}
	}
	for _, i := range slices.Sorted(maps.Values(lastAdd)) {
		m := ofp.Message(p.events[i].Raw)
		if keys, _ := objects.Keys(m); p.objects.Has(keys[0]) && !before.Repeats(m) {
			p.plan.Objects = append(p.plan.Objects, Message{before.Overwrite(m)[0], i})
		}
	}
	// Deletes of a kind of which nothing comes back go as they are, and so reach objects that tailor does not know.
	for i := range p.events {
		if e := &p.events[i]; e.Kind == trace.Message && objects.Deletes(e.Raw) && !returning[ofp.Message(e.Raw).Type()] {
			p.plan.Unused = append(p.plan.Unused, Message{e.Raw, i})
		}
	}
	for _, m := range slices.Backward(before.Messages()) { // a group goes before those that it uses
		keys, adds := objects.Keys(m)
		if adds && returning[m.Type()] && !p.objects.Has(keys[0]) {
			origin := lastDelete[m.Type()]
			p.plan.Unused = append(p.plan.Unused, Message{objects.Deletion(keys[0], ofp.Message(p.events[origin].Raw).Version()), origin})
		}
	}
}
