package reconcile

import (
	"context"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/numbering"
)

// A convergence takes some entries of the switch to some wanted rules. It keeps every entry that can
// serve (pair.go), and sends the difference in the switch's own priorities (difference.go).
//
// That is hitless for any two tables, however their rules are numbered: adds go in falling priority, so a packet
// that meets a new entry meets its last, and then deletes in rising priority, so one that meets an old entry
// meets its first. A rule that moves is just one of the adds and one of the deletes.
//
// When the switch refuses a step, the convergence starts again from what the switch then holds.
type convergence struct {
	*Switch
	txn *Txn

	holdings []*holding
	byKey    map[flow.Key]*holding // those that are on the switch now
	involved map[*flow.Rule]*holding
	// bystanders are rules that only move, to make room or to get their own priorities back.
	bystanders []*holding
	// stuck has the wanted rules that the switch will not take, though no mod is to blame.
	stuck map[flow.Key]*flow.Error

	// ops are those on placeholders, of which opsBefore come before each rule's own. late ones have had to wait for room.
	ops, late []placeholderOp
	opsBefore map[*numbering.Entry]int
	opsDone   int

	begun bool // the switch has been sent a step
}

// A holding is an entry on the switch.
type holding struct {
	entry *flow.Rule // with the switch's priority; nil once it is deleted
	// record is that of the rule that the entry stood for at the start. Its Rule is nil if there was none.
	record Record
	// first is what the switch said of the entry then, and counters what it has counted, as far as is known.
	first, counters Entry
	read            bool       // first is known
	shows           flow.Flags // those of the steering flags that it has, if it was added
	believed        bool       // entry is tailor's own copy, and so has what the switch does not show

	wanted bool // the goal still has a rule with the record's key
	edited bool // a reload's mods concern that rule
	spent  bool // the switch must be seen to remove it
	ended  bool // the switch has removed it by itself, or should have
	// rewritten says that this transaction has added or modified the entry, and readded that it has added it.
	rewritten, readded bool
	owner              *want
}

// A want is a rule that the switch is to hold.
type want struct {
	rule   *flow.Rule
	prior  *holding  // the entry that the rule had at the start, or nil
	origin int       // the mod that gets its error, or none
	add    *flow.Mod // the controller's last add of it, or nil

	// What the controller believes to have happened to it.
	added, written, reset bool
	// anew says that it needs an entry that was not there before.
	anew bool
	// resend says that its add must reach the switch, even if the entry looks the same.
	resend bool
	// doubtful says that the switch may refuse it, and that an earlier form of it would then be wanted.
	doubtful bool
	stamp    Stamp // of a rule without a record

	priority uint16
	turn     int // among the rules that have had to be numbered, from 1
	entry    *numbering.Entry
	at       *holding // the entry that it has
	ended    bool     // the switch has removed it by itself
}

type placeholderOp struct {
	table *numbered
	numbering.Op
}

// A goal says what a convergence is to reach.
type goal interface {
	// wants involves the entries that may change, and returns the rules to have in their place.
	wants() ([]*want, bool)
	// refused is told of a rule that the switch has not taken. learnt says that this has shown a table's size.
	refused(w *want, refusal *flow.Error, learnt bool)
}

func (s *Switch) newConvergence(t *Txn) *convergence {
	n := len(t.Mods)
	return &convergence{Switch: s, txn: t, byKey: make(map[flow.Key]*holding, n), involved: make(map[*flow.Rule]*holding, n), stuck: map[flow.Key]*flow.Error{}}
}

// involve returns the holding of a rule in the table.
func (c *convergence) involve(rule *flow.Rule, seen reading) *holding {
	if h := c.involved[rule]; h != nil {
		return h
	}
	h := &holding{record: c.record(rule), believed: true}
	h.entry = h.record.Held()
	if e := seen.at(h.entry.Key()); e != nil {
		h.see(e, c.options.Dialect)
	}
	c.involved[rule] = h
	return c.hold(h)
}

func (h *holding) see(e *Entry, d Dialect) {
	h.first, h.counters, h.read = *e, *e, true
	if !d.Same(e.Rule, h.entry) {
		altered := *e.Rule
		altered.Match = h.entry.Match
		h.entry, h.believed = &altered, false
	}
}

func (c *convergence) hold(h *holding) *holding {
	c.holdings, c.byKey[h.entry.Key()] = append(c.holdings, h), h
	return h
}

// converge reaches a goal. It reports false if it has declined, and changed nothing.
func (c *convergence) converge(ctx context.Context, g goal) (ok bool, err error) {
	for round := 0; ; round++ {
		wants, ok := g.wants()
		if ok {
			wants, err = c.number(ctx, wants, round > 0)
		}
		if ok && err == nil {
			ok, err = c.plan(ctx, wants)
		}
		var refusals []setbackOf
		if ok && err == nil {
			refusals, ok, err = c.sendDifference(ctx, wants)
		}
		switch {
		case err != nil:
			c.keepMoved(wants)
			return false, err
		case !ok:
			for _, t := range c.tables {
				t.stale = true
			}
			return false, nil
		case len(refusals) == 0:
			c.attach(wants)
			return true, nil
		}
		c.learnFrom(refusals, g)
	}
}

// keepMoved records the moves that a failed convergence has made, so that a snapshot has what their old entries had counted.
func (c *convergence) keepMoved(wants []*want) {
	for _, w := range wants {
		if w.prior != nil && w.at != nil && w.at != w.prior && w.at.rewritten && !w.written {
			c.store(c.recordOf(w))
		}
	}
}

// A setbackOf is the refusal of the step that was to write a rule.
type setbackOf struct {
	*want
	refusal *flow.Error
}

// learnFrom makes sure that the next round differs from one in which the switch has refused steps.
func (c *convergence) learnFrom(refusals []setbackOf, g goal) {
	var learnt effects.Tables
	for _, r := range refusals {
		table := r.rule.Table
		if size := c.entriesIn(table); isFull(r.refusal) && size > 0 && (c.limits[table] == 0 || size < c.limits[table]) {
			c.limits[table] = size
			learnt.Add(table)
			c.result.Forced++ // the plan had counted on more room
		}
		sized := isFull(r.refusal) && learnt.Has(table)
		if !sized && !r.written && c.tables[table] != nil && c.declined[table] == "" && r.prior != nil {
			c.declined[table] = "the switch has refused to move a rule: " + r.refusal.Message
			c.result.Declines++
			continue
		}
		if !sized && r.origin == none {
			c.stuck[r.rule.Key()] = r.refusal
		}
		g.refused(r.want, r.refusal, sized)
	}
}

// entriesIn counts the entries that a table has now, placeholders aside.
func (c *convergence) entriesIn(table uint8) int {
	n := c.table.Occupancy(table)
	for _, h := range c.holdings {
		if h.record.Rule != nil && h.record.Rule.Table == table && c.involved[h.record.Rule] == h {
			n--
		}
		if h.entry != nil && h.entry.Table == table {
			n++
		}
	}
	return n
}

// attach makes the table and the records say what the convergence has reached.
func (c *convergence) attach(wants []*want) {
	changes := make([]flow.Change, 0, len(wants))
	for _, h := range c.holdings {
		if rule := h.record.Rule; rule != nil && !h.wanted && c.involved[rule] == h {
			changes = append(changes, flow.Change{Old: rule})
			c.table.Commit(flow.Change{Old: rule})
			c.setRecord(rule.Key(), nil)
		}
	}
	for _, w := range wants {
		change := flow.Change{Old: c.table.Get(w.rule.Key())}
		if w.at != nil {
			r := c.recordOf(w)
			change.New = r.Rule
			c.store(r)
		} else {
			c.setRecord(w.rule.Key(), nil)
		}
		if refusal := c.stuck[w.rule.Key()]; refusal != nil {
			c.holdBack(w.rule, refusal)
		}
		if change.Old != change.New {
			c.table.Commit(change)
			changes = append(changes, change)
		}
	}
	c.net.add(changes)
	for _, t := range c.all() {
		if !c.numbers(t.id) {
			delete(c.tables, t.id)
		}
	}
}

// recordOf returns the record of a want that has its entry.
func (c *convergence) recordOf(w *want) Record {
	r, at, prior := Record{Stamp: w.stamp}, w.at, w.prior
	if prior != nil {
		r = prior.record
	}
	r.Rule, r.Priority, r.Timeout, r.entry = w.rule, w.priority, 0, w.entry
	r.Foreign = r.Foreign && !w.added
	if c.traits.Passive {
		r.Rule = at.entry // the device knows its rules by these pointers
	}
	if at.entry.HardTimeout != r.Rule.HardTimeout && !effects.SetsTimeouts(r.Rule) {
		r.Timeout = at.entry.HardTimeout
	}
	if w.written && at.rewritten {
		r.Written = c.now
	}
	switch {
	case w.reset:
		r.Offset.Packets, r.Offset.Bytes = -counted(at.counters.Packets), -counted(at.counters.Bytes)
	case prior != nil:
		r.Offset.Packets += counted(prior.first.Packets) - counted(at.counters.Packets)
		r.Offset.Bytes += counted(prior.first.Bytes) - counted(at.counters.Bytes)
	}
	switch {
	case w.added:
		r.Offset = r.Offset.After(&flow.Mod{})
		if !at.readded {
			r.Offset.Born = c.now
		} else if r.Rule.Expires() {
			r.Added = c.now
		}
		if w.add != nil {
			r.Offset.Flags = w.add.Flags & steeringFlags &^ at.shows
		}
	case prior != nil && prior.read && (at != prior || at.readded):
		r.Offset = r.Offset.carrying(&Entry{Rule: prior.first.Rule, Age: prior.first.Age}, c.now)
	}
	return r
}
