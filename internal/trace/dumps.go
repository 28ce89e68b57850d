package trace

import (
	"fmt"

	"tailor/flow"
)

// maxRemembered is how many mods of one file are kept to compare later dumps with.
const maxRemembered = 1 << 17

// dumps gives a dump its meaning: the switch holds these rules and no others.
// What the file put on the switch earlier, and the dump lacks, is deleted at the dump's end.
type dumps struct {
	*Reader
	known      map[string]*history
	remembered int

	// Of the dump that is open:
	dumped   string
	dumpLine int
	earlier  []*flow.Rule      // that it would show if they were still there
	unseen   map[flow.Key]bool // those of them that it has not shown yet
}

// A history is the mods that the file has had for a switch.
type history struct {
	mods      []*flow.Mod
	forgotten bool // there were too many
}

// everything is the filter of a whole dump.
var everything = flow.Mod{Command: flow.Delete, Rule: flow.Rule{Table: flow.AllTables}}

// beginDump opens a dump of the rules that filter, a delete, would remove.
func (d *dumps) beginDump(name string, line int, filter flow.Mod) {
	d.endDump()
	h := d.known[name]
	if h == nil {
		return
	}
	d.warnf(line, "these rules replace those that the file gave %.80q before", name)
	if h.forgotten {
		d.emit(Event{Mod: filter, Line: line, Switch: name}, nil)
		return
	}
	var table flow.Table
	for _, m := range h.mods {
		_ = table.Apply(m) // a replay reports those that a switch would refuse
	}
	d.remembered += table.Len() - len(h.mods)
	h.mods = h.mods[:0]
	for _, r := range table.Sorted() {
		h.mods = append(h.mods, &flow.Mod{Rule: *r})
	}
	d.dumped, d.dumpLine, d.unseen = name, line, map[flow.Key]bool{}
	changes, _ := table.Effect(nil, &filter)
	for _, c := range changes {
		d.unseen[c.Rule().Key()] = true
	}
	d.earlier = table.Sorted()
}

// keepEarlier notes that the open dump is not whole, so that it deletes nothing.
func (d *dumps) keepEarlier(line int) {
	if d.earlier != nil {
		d.warnf(line, "this dump of %.80q is partial after all, so its rules are added to the earlier ones", d.dumped)
	}
	d.earlier = nil
}

func (d *dumps) endDump() {
	earlier, unseen := d.earlier, d.unseen
	d.earlier, d.unseen = nil, nil
	for _, r := range earlier {
		if unseen[r.Key()] {
			d.record(Event{Mod: strictDelete(r), Line: d.dumpLine, Switch: d.dumped}, nil)
		}
	}
}

// record emits an event, and remembers it if its switch has a name.
func (d *dumps) record(e Event, err error) {
	if e.Switch == "" || e.Kind != Mod || err != nil {
		d.emit(e, err)
		return
	}
	h := d.known[e.Switch]
	if h == nil && len(d.known) == maxSwitches {
		d.emit(e, fmt.Errorf("the file speaks to more than the limit of %d switches; split it", maxSwitches))
		return
	}
	if h == nil {
		h = new(history)
		remember(&d.known, e.Switch, h, maxSwitches)
	}
	if d.unseen != nil && e.Switch == d.dumped {
		delete(d.unseen, e.Mod.Key())
	}
	if d.remembered >= maxRemembered {
		h.forgotten = true
	}
	if !h.forgotten {
		h.mods = append(h.mods, new(e.Mod))
		d.remembered++
	}
	d.emit(e, nil)
}
