// Package reload works out what a reload really changes.
//
// A controller changes a policy by wiping it and sending it again. Run as it
// comes, that costs the switch every rule twice, and drops traffic in between. A
// [Plan] has only the difference. The package does no I/O.
package reload

import (
	"slices"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
	"tailor/profiles"
)

// A Switch is what a plan starts from.
type Switch struct {
	// Table must be what the switch holds. It is the same after planning.
	Table   *flow.Table
	Objects *objects.Set
	Profile *profiles.Profile
	// Capacity is the size of each table, or 0 if that is unknown.
	Capacity int
	// Accepts reports whether the switch is known to accept an add.
	Accepts func(*flow.Mod) bool
	// Keeps reports whether the switch's entry for a rule is just as an add of the same rule would leave it.
	Keeps func(*flow.Mod) bool
}

// A Step is a mod to send, and the index of the event that gets its error.
type Step struct {
	Mod    *flow.Mod
	Origin int
}

// A Message is a group-mod or meter-mod to send, and the index of the event that gets its error.
type Message struct {
	Raw    ofp.Message
	Origin int
}

// A Plan is the net effect of a reload, in the order in which to send its parts.
type Plan struct {
	// Objects makes the groups and meters that are new or have changed.
	Objects []Message
	// First and Last are wildcard deletes that go whole. They touch no packet that any other step does.
	First []Step
	// Difference has one strict mod for each rule that changes. They may go in any hitless order.
	Difference []Step
	// Replaced deletes and adds again, in this order, each rule for which the switch does more than store it.
	Replaced []Step
	Last     []Step
	// Unused deletes the groups and meters that were not sent again.
	Unused []Message

	// Overwrites are those adds in the difference whose rules the controller had deleted first.
	Overwrites []Step
	// Renewed has the rules that the controller believes to be new, and whose entries carry on counting.
	Renewed []flow.Key
}

// Begins reports whether an event wipes rules, groups or meters, and so may begin a reload.
func Begins(e *trace.Event) bool {
	if e.Kind == trace.Mod {
		return e.Mod.Command == flow.Delete
	}
	return e.Kind == trace.Message && objects.Wipes(e.Raw)
}

// Takes reports whether an event can be part of a reload.
func Takes(e *trace.Event) bool {
	switch e.Kind {
	case trace.Mod:
		m := &e.Mod
		plainAdd := m.Command == flow.Add && m.Flags&flow.CheckOverlap == 0 && !m.Buffer.Set
		return plainAdd || m.Command.Deletes()
	case trace.Message:
		return objects.Deletes(e.Raw) || objects.AddsGroupOrMeter(e.Raw)
	}
	return false
}

// An edit is the net effect of a reload on one rule.
type edit struct {
	flow.Change
	add     int // the event that made New
	remover int // the first event that deleted Old, or none
	// overwritten says that an add took Old's place before the remover came, whose filter may not select Old itself.
	overwritten bool
	// history, if not nil, has the steps before the latest add. The switch must have them all.
	history []Step
}

const none = -1

type planner struct {
	Switch
	events  []trace.Event
	edits   []edit
	byKey   map[flow.Key]int
	objects *objects.Set // as the events leave them; the switch's own set if they change none
	plan    Plan
}

// Make plans the events, and ignores those that [Takes] does not take. It
// reports false if they must run as they came: only that gives their errors, or their removal messages.
func Make(s Switch, events []trace.Event) (*Plan, bool) {
	p := &planner{Switch: s, events: events, byKey: make(map[flow.Key]int, len(events)), objects: s.Objects}
	p.edits = make([]edit, 0, len(events))
	if slices.ContainsFunc(events, func(e trace.Event) bool { return e.Kind == trace.Message && Takes(&e) }) {
		p.objects = s.Objects.Clone()
	}
	ok := p.run()
	for i := range p.edits {
		if e := &p.edits[i]; e.Old != e.New {
			p.Table.Commit(flow.Change{Old: e.New, New: e.Old})
		}
	}
	if !ok {
		return nil, false
	}
	p.planRules(p.wholeWildcards())
	p.planObjects()
	return &p.plan, true
}

// run plays the events on the table.
func (p *planner) run() bool {
	defer func(capacity int) { p.Table.Capacity = capacity }(p.Table.Capacity)
	p.Table.Capacity = p.Capacity
	var changes []flow.Change
	for i := range p.events {
		e := &p.events[i]
		var ok bool
		switch {
		case !Takes(e):
			continue
		case e.Kind == trace.Message:
			changes, ok = p.runObject(changes[:0], e.Raw)
		default:
			var err error
			changes, err = p.Table.Effect(changes[:0], &e.Mod)
			lacksObject := p.objects != p.Objects && e.Mod.Command == flow.Add && p.objects.Lacks(&e.Mod.Rule)
			ok = err == nil && !lacksObject
		}
		if !ok {
			return false
		}
		for _, c := range changes {
			if !p.note(i, c) {
				return false
			}
		}
	}
	return true
}

func (p *planner) note(event int, c flow.Change) bool {
	at, known := p.byKey[c.Rule().Key()]
	if !known {
		at, p.byKey[c.Rule().Key()] = len(p.edits), len(p.edits)
		p.edits = append(p.edits, edit{Change: flow.Change{Old: c.Old, New: c.Old}, add: none, remover: none})
	}
	e := &p.edits[at]
	if hidesAdd := e.add != none; hidesAdd && (e.history != nil || !p.mayHide(e, event, c)) {
		if p.objects != p.Objects && new(objects.Set).Lacks(e.New) {
			return false // its group or meter may never be made
		}
		p.keepHistory(e, event, c)
	}
	e.New, e.add = c.New, event
	if c.New == nil {
		e.add = none
		if e.remover == none {
			e.remover, e.overwritten = event, c.Old != e.Old
		}
	}
	p.Table.Commit(c)
	return true
}

// keepHistory notes that an edit's add must be sent, though a later event changes its rule.
func (p *planner) keepHistory(e *edit, event int, c flow.Change) {
	if e.history == nil && e.Old != nil && e.remover != none {
		e.history = append(e.history, deletion(e.Old, e.remover))
	}
	e.history = append(e.history, Step{&p.events[e.add].Mod, e.add})
	if c.New == nil {
		e.history = append(e.history, deletion(c.Old, event))
	}
}

// mayHide reports whether the add that made an edit's rule need not be sent, given a later event's change to it.
func (p *planner) mayHide(e *edit, event int, c flow.Change) bool {
	laterMayFail := c.New != nil && !p.Accepts(&p.events[event].Mod)
	return !effects.OnRemoval(e.New) && p.Accepts(&p.events[e.add].Mod) && !laterMayFail
}

// planRules turns each edit into steps, unless a wildcard that goes whole makes it.
func (p *planner) planRules(whole map[int]bool) {
	var adds []Step
	p.plan.Renewed = make([]flow.Key, 0, len(p.edits))
	for i := range p.edits {
		e := &p.edits[i]
		wiped := e.Old != nil && e.remover != none
		if e.history != nil {
			p.plan.Replaced = append(p.plan.Replaced, e.history...)
			if e.New != nil {
				p.plan.Replaced = append(p.plan.Replaced, Step{&p.events[e.add].Mod, e.add})
			}
			continue
		}
		if e.New == nil {
			if wiped && !whole[e.remover] {
				p.plan.Difference = append(p.plan.Difference, deletion(e.Old, e.remover))
			}
			continue
		}
		add := Step{&p.events[e.add].Mod, e.add}
		reportsCounters := e.New.Flags&flow.SendFlowRemoved != 0
		switch {
		case !wiped:
			adds = append(adds, add)
		case effects.OnRemoval(e.Old) || effects.Transient(e.New) || reportsCounters:
			p.plan.Replaced = append(p.plan.Replaced, deletion(e.Old, e.remover), add)
		case same(e.Old, e.New) && p.Keeps(add.Mod):
			p.plan.Renewed = append(p.plan.Renewed, e.New.Key())
		default:
			adds, p.plan.Overwrites = append(adds, add), append(p.plan.Overwrites, add)
			if resets := add.Mod.Flags&flow.ResetCounts != 0 || ofp.Version(add.Mod.Version) == ofp.V10; !resets {
				p.plan.Renewed = append(p.plan.Renewed, e.New.Key())
			}
		}
	}
	slices.SortFunc(adds, func(a, b Step) int { return a.Origin - b.Origin })
	p.plan.Difference = append(p.plan.Difference, adds...)
}

func same(old, r *flow.Rule) bool {
	respelt := *old
	if !old.Actions.Equal(r.Actions) && ofp.SameActions(old, r) {
		respelt.Actions = r.Actions
	}
	return respelt.Equal(r)
}

func deletion(r *flow.Rule, origin int) Step {
	return Step{&flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}, origin}
}
