package reload

import (
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
)

// A Plan is a reload taken apart, in the order in which to send its parts.
type Plan struct {
	// Objects makes the groups and meters that are new or have changed.
	Objects []Message
	// Mods are the reload's own, and strict deletes of the rules that go with a group or a meter.
	Mods []*flow.Mod
	// Origins has the index of the event behind each mod.
	Origins []int
	// Unused deletes the groups and meters that were not sent again.
	Unused []Message
	// HasObjects says that each group and meter is there when a mod uses it.
	HasObjects bool
}

// A Message is a group-mod or meter-mod to send, and the index of the event that gets its error.
type Message struct {
	Raw    ofp.Message
	Origin int
}

func isObject(e *event.Event) bool { return e.Kind == event.Message && Takes(e) }

// Make plans the events that [Takes] takes, for a switch with the given rules and objects.
// It reports false if they must run as they came: only that gives their errors, or their removal messages.
func Make(rules *flow.Table, before *objects.Set, events []*event.Event) (*Plan, bool) {
	p := &Plan{Mods: make([]*flow.Mod, 0, len(events)), Origins: make([]int, 0, len(events))}
	var r *rehearsal
	if slices.ContainsFunc(events, isObject) {
		r = newRehearsal(rules, before)
	}
	for i, e := range events {
		switch {
		case e.Kind == event.Mod:
			if r != nil && !r.runMod(&e.Mod) {
				return nil, false
			}
			p.Mods, p.Origins = append(p.Mods, &e.Mod), append(p.Origins, i)
		case isObject(e):
			orphans, ok := r.runObject(e.Raw)
			if !ok {
				return nil, false
			}
			for _, rule := range orphans {
				deletion := &flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: rule.Match, Priority: rule.Priority, Table: rule.Table}}
				p.Mods, p.Origins = append(p.Mods, deletion), append(p.Origins, i)
			}
		}
	}
	if r != nil {
		p.planObjects(before, r.objects, events)
	}
	p.HasObjects = r != nil || !slices.ContainsFunc(p.Mods, func(m *flow.Mod) bool { return before.Lacks(&m.Rule) })
	return p, true
}

// A rehearsal follows the objects through a reload, and the rules that use any.
type rehearsal struct {
	objects *objects.Set
	users   flow.Table
}

func usesObject(r *flow.Rule) bool { return new(objects.Set).Lacks(r) }

func newRehearsal(rules *flow.Table, before *objects.Set) *rehearsal {
	r := &rehearsal{objects: before.Clone()}
	for rule := range rules.All() {
		if usesObject(rule) {
			r.users.Commit(flow.Change{New: rule})
		}
	}
	return r
}

func (r *rehearsal) runMod(m *flow.Mod) bool {
	uses := !m.Command.Deletes() && usesObject(&m.Rule)
	if uses && (m.Command != flow.Add || r.objects.Lacks(&m.Rule)) {
		return false
	}
	changes, _ := r.users.Effect(nil, m) // the reconciler finds any error
	for _, c := range changes {
		if !uses {
			c = flow.Change{Old: c.Rule()}
		}
		r.users.Commit(c)
	}
	return true
}

// runObject plays a group-mod or meter-mod, and returns the rules that go with its objects.
// It reports false for one that the switch may refuse.
func (r *rehearsal) runObject(m ofp.Message) (orphans []*flow.Rule, ok bool) {
	keys, adds := objects.Keys(m)
	if adds && (r.objects.Has(keys[0]) || r.objects.LacksFor(m)) {
		return nil, false
	}
	// A switch keeps a group that another sends packets to, unless both go at once.
	if !adds && !objects.Wipes(m) && r.objects.Chained(keys[0]) {
		return nil, false
	}
	r.objects.Note(m)
	orphans = objects.Orphans(&r.users, m)
	for _, rule := range orphans {
		if rule.Flags&flow.SendFlowRemoved != 0 {
			return nil, false // its message gives the group or meter as the reason
		}
		r.users.Commit(flow.Change{Old: rule})
	}
	return orphans, true
}

// planObjects sends the objects that differ, and deletes those that were not sent again.
func (p *Plan) planObjects(before, after *objects.Set, events []*event.Event) {
	lastAdd, lastDelete := map[objects.Key]int{}, map[ofp.Type]int{}
	returning := map[ofp.Type]bool{} // the kinds of which some are sent again
	for i, e := range events {
		if !isObject(e) {
			continue
		}
		if keys, adds := objects.Keys(e.Raw); adds {
			lastAdd[keys[0]], returning[keys[0].Kind] = i, true
		} else {
			lastDelete[keys[0].Kind] = i
		}
	}
	for _, i := range slices.Sorted(maps.Values(lastAdd)) {
		m := ofp.Message(events[i].Raw)
		if keys, _ := objects.Keys(m); after.Has(keys[0]) && !before.Repeats(m) {
			p.Objects = append(p.Objects, Message{before.Overwrite(m)[0], i})
		}
	}
	// Deletes of a kind of which nothing comes back go as they are, and so reach objects that tailor does not know.
	for i, e := range events {
		if e.Kind == event.Message && objects.Deletes(e.Raw) && !returning[ofp.Message(e.Raw).Type()] {
			p.Unused = append(p.Unused, Message{e.Raw, i})
		}
	}
	for _, m := range slices.Backward(before.Messages()) { // a group goes before those that it uses
		keys, adds := objects.Keys(m)
		if adds && returning[m.Type()] && !after.Has(keys[0]) {
			origin := lastDelete[m.Type()]
			p.Unused = append(p.Unused, Message{objects.Deletion(keys[0], ofp.Message(events[origin].Raw).Version()), origin})
		}
	}
}
