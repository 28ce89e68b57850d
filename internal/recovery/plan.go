package recovery

import (
	"errors"
	"iter"
	"maps"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/event"
	"tailor/internal/reconcile"
)

// Options describe the switch that is being recovered.
type Options struct {
	Dialect reconcile.Dialect
	// Exclusive says that nothing else should write to it, and Passive that it only stores entries.
	Exclusive, Passive bool
	// Fresh says that the ledger's rules have never been on it, so that none can have timed out.
	Fresh bool
	// Renumber says that it is to be renumbered.
	Renumber bool
	// Batch is the most mods in a window.
	Batch int
	// Limit returns the size of a table, or 0 if that is unknown.
	Limit func(table uint8) int
	Now   time.Time
}

// A Plan is one recovery in progress. The caller repeats the messages in flight, and then
// restores each [Plan.Target] in turn, until [Plan.Judge] says that it was the last.
type Plan struct {
	// InFlight has the pending events that belong to transactions which had begun: the first so many.
	InFlight []InFlight
	// Restarted says that the switch has lost rules or holds none, so that it may lack its objects too.
	Restarted bool
	// Trusts says that what the switch holds is the truth: its controllers may have gone on without tailor.
	Trusts bool
	// Unknown says that the switch has placeholders, though the ledger knows of no renumbering.
	Unknown bool
	// Deeds are what the recovery does of its own accord.
	Deeds []Deed
	// Unrecorded says that the wanted table has changed in a way that only a checkpoint can keep.
	Unrecorded bool

	options           Options
	before            *Ledger
	pending           iter.Seq[*event.Event]
	view              *View
	entries           []reconcile.Entry
	touched, modified map[flow.Key]bool // by the flight
	contents          map[content]bool  // of the ledger's rules, once needed
	tried             map[*flow.Mod]bool
	round             int // how many targets there have been
	// crowded says that a target has not fitted, and blameless that the switch has refused a rule which no mod in flight wrote.
	crowded, blameless bool
}

// A Deed is something that tailor does to a rule, though no mod has asked for it.
type Deed struct {
	Verb Verb
	Rule *flow.Rule
}

// A Verb says what a deed does.
type Verb string

// The verbs.
const (
	Restored  Verb = "restored"
	Deleted   Verb = "deleted"
	Adopted   Verb = "adopted"
	Forgotten Verb = "forgotten"
)

// Explain says in a sentence what has been done, and why.
func (v Verb) Explain() string {
	return map[Verb]string{
		Restored:  "restored a rule that the switch lacked or had otherwise",
		Deleted:   "deleted a rule that no controller has asked for",
		Adopted:   "adopted a rule that did not come through tailor",
		Forgotten: "forgot a rule that was deleted without tailor",
	}[v]
}

// Begin compares a ledger, which it takes over, with a switch's entries. pending
// yields the events that were queued and have no result, and is read several times.
func Begin(l *Ledger, entries []reconcile.Entry, pending iter.Seq[*event.Event], o Options) *Plan {
	p := &Plan{options: o, before: l, pending: pending, touched: map[flow.Key]bool{}, modified: map[flow.Key]bool{}, tried: map[*flow.Mod]bool{}}
	p.Read(entries)
	held := &p.view.Table
	p.findFlight()
	kept := 0
	for r := range l.Table.All() {
		if held.Get(r.Key()) != nil {
			kept++
		}
	}
	lostAll := kept == 0 && len(p.InFlight) == 0
	if lostAll && l.Table.Len() > 0 {
		l.Generation = nil // a switch forgets that along with its rules
	}
	isBare := held.Len() == 0 || (!hasPolicy(held) && hasPolicy(&l.Table))
	l.Restoring = l.Restoring || (isBare && l.Table.Len() > 0)
	p.Trusts = l.Fed && !l.Restoring && !o.Passive
	p.Restarted = held.Len() == 0 || (kept < l.Table.Len() && !p.Trusts)
	p.Unknown = !l.Renumbered && slices.Contains(slices.Collect(maps.Values(p.view.placeholders)), true)
	if !o.Fresh {
		p.ageRules(lostAll)
	}
	if p.Trusts {
		p.trust()
	}
	return p
}

// hasPolicy reports whether a table has more than the table-miss entries with which a switch may start.
func hasPolicy(t *flow.Table) bool {
	for r := range t.All() {
		if r.Priority > 0 {
			return true
		}
	}
	return false
}

// Read takes the switch's entries anew.
func (p *Plan) Read(entries []reconcile.Entry) {
	p.entries, p.view = entries, identify(p.before, entries, p.pending, p.options)
}

// ageRules decides which transient rules are still wanted.
//
// Only the switch knows when such a rule ends, so one that it lacks stays gone.
// The exception is a switch that has lost every rule: it gets back those that are
// too young to have timed out, with what is left of their hard timeouts.
func (p *Plan) ageRules(lostAll bool) {
	l, now := p.before, p.options.Now
	for _, r := range slices.Collect(l.Table.All()) {
		if !effects.Transient(r) {
			continue
		}
		found, stamp := p.view.Table.Get(r.Key()), l.Records[r.Key()].Stamp
		left := stamp.Deadline(r).Sub(now)
		switch {
		case found == nil && p.touched[r.Key()] && !stamp.MayHaveEnded(r, now): // the flight explains it
		case found == nil && (!lostAll || stamp.MayHaveEnded(r, now)):
			l.remove(r)
			p.Unrecorded = true
		case found == nil && r.HardTimeout != 0:
			l.shorten(r, uint16(min(float64(r.HardTimeout), math.Ceil(left.Seconds()))))
		case found != nil && found.HardTimeout != 0 && found.HardTimeout < r.HardTimeout && left <= seconds(found.HardTimeout) && !p.touched[r.Key()]:
			l.shorten(r, found.HardTimeout) // an earlier recovery brought it back
		}
	}
}

func seconds(timeout uint16) time.Duration { return time.Duration(timeout) * time.Second }

// shorten gives a rule a shorter hard timeout that ends at the same time.
func (l *Ledger) shorten(r *flow.Rule, timeout uint16) {
	shortened := *r
	shortened.HardTimeout = timeout
	l.Table.Commit(flow.Change{Old: r, New: &shortened})
	record, spent := l.record(&shortened), seconds(r.HardTimeout-timeout)
	record.Added, record.Written = record.Added.Add(spent), record.Written.Add(spent)
	l.Records[r.Key()] = record
}

// trust makes the ledger's rules what the switch has, except where the flight explains the difference.
func (p *Plan) trust() {
	l := p.before
	for _, r := range slices.Collect(l.Table.All()) {
		found := p.view.Table.Get(r.Key())
		switch {
		case p.touched[r.Key()] || p.options.Dialect.Same(found, r):
			continue
		case found == nil:
			l.remove(r)
			p.Deeds = append(p.Deeds, Deed{Forgotten, r})
		default:
			l.remove(r)
			l.commit(flow.Change{New: wanted(found)}, &flow.Mod{}, p.options.Now)
			p.Deeds = append(p.Deeds, Deed{Adopted, found})
		}
		p.Unrecorded = true
	}
}

// wanted returns an entry as a wanted rule, which has no flags that only steer an add.
func wanted(entry *flow.Rule) *flow.Rule {
	const steering = flow.CheckOverlap | flow.ResetCounts
	if entry.Flags&steering == 0 {
		return entry
	}
	r := *entry
	r.Flags &^= steering
	return &r
}

// A Target is a state to bring the switch to.
type Target struct {
	*Ledger
	reconcile.Target
	// onTrial says that some rules are there only to hear the switch's verdict, so that another target must follow.
	onTrial bool
	Deeds   []Deed
}

// Target returns the state after the flight.
func (p *Plan) Target() *Target {
	p.round++
	t := &Target{Ledger: NewLedger(p.before.Checkpoint(0))}
	foreign, priorities := p.addStrangers(t)
	flown := p.fly(t.Ledger)
	trials := p.unproven(&t.Table, &p.view.Table)
	for _, c := range trials {
		t.commit(c, &flow.Mod{}, p.options.Now)
	}
	t.onTrial = len(trials) > 0
	t.Entries, t.Renumbered, t.Tentative = p.entries, p.before.Renumbered, len(p.InFlight) > 0 && !p.blameless
	t.Alone = t.Evicting
	t.Alone.Join(t.Learned)
	t.Rules = make([]reconcile.Wanted, 0, t.Table.Len())
	for r := range t.Table.All() {
		key := r.Key()
		w, found := flown[key], p.view.Table.Get(key)
		w.Record = t.record(r)
		w.Foreign, w.Found, w.Priority = foreign[key] && !w.Written, found != nil, r.Priority
		if w.Add != nil && !w.Renewed && p.hasArrived(w.Add, r) {
			w.Offset.Flags |= w.Add.Flags & flow.CheckOverlap &^ found.Flags
			w.Add = nil
		}
		if held, renumbered := p.view.priorities[key]; renumbered {
			w.Priority = held
		}
		if held, lowered := priorities[key]; lowered {
			w.Priority, w.Found = held, true
		} else if !p.touched[key] && !p.options.Dialect.Same(found, r) {
			t.Deeds = append(t.Deeds, Deed{Restored, r})
		}
		t.Rules = append(t.Rules, w)
	}
	return t
}

// hasArrived reports whether the switch shows an add in flight, or the rule that later mods have made of it.
func (p *Plan) hasArrived(add *flow.Mod, final *flow.Rule) bool {
	found, same := p.view.Table.Get(add.Key()), p.options.Dialect.Same
	was := p.before.Table.Get(add.Key())
	if was != nil && found != nil && p.modified[add.Key()] { // other actions prove nothing, then
		was = new(*was)
		was.Actions = found.Actions
	}
	return (same(found, &add.Rule) || same(found, final)) && !same(found, was) && !p.mayBeCopy(found)
}

// mayBeCopy reports whether an entry could as well be that of an older rule, which was moving.
func (p *Plan) mayBeCopy(entry *flow.Rule) bool {
	if p.contents == nil && p.before.Renumbered {
		p.contents = map[content]bool{}
		for r := range p.before.Table.All() {
			p.contents[contentOf(r)] = true
		}
	}
	return p.contents[contentOf(entry)]
}

// fly enters the flight. It returns what that has done to each rule that it has written.
func (p *Plan) fly(l *Ledger) map[flow.Key]reconcile.Wanted {
	written, deleted := map[flow.Key]reconcile.Wanted{}, map[flow.Key]bool{}
	for i := range p.InFlight {
		f := &p.InFlight[i]
		if f.Refusal == nil || f.round == 0 && f.Event.Kind == event.Mod {
			f.Refusal = p.foresee(l, f.Event, written)
		}
		if f.Refusal != nil {
			l.Refuse(f.Event)
			continue
		}
		l.enter(f.Event, p.options.Now, func(c flow.Change, m *flow.Mod) {
			place := flow.Key{Match: c.Rule().Match, Table: c.Rule().Table}
			if c.New == nil {
				deleted[place] = deleted[place] || p.before.Table.Get(c.Old.Key()) != nil
				return
			}
			w := written[c.New.Key()]
			w.Written, w.Renewed = true, w.Renewed || (c.Old == nil && deleted[place])
			if m.Command == flow.Add {
				w.Add = &flow.Mod{Rule: m.Rule}
			} else {
				p.modified[c.New.Key()] = true
			}
			written[c.New.Key()] = w
		})
	}
	return written
}

// foresee returns the refusal of an add in flight that finds its table full or overlaps another. If only
// this add explains a rule, the switch has taken it; unless a batch was reordered, and the adds before it no longer fit.
func (p *Plan) foresee(l *Ledger, e *event.Event, written map[flow.Key]reconcile.Wanted) *flow.Error {
	m := &e.Mod
	if e.Kind != event.Mod || m.Command != flow.Add || m.Table == flow.AllTables {
		return nil
	}
	size := p.options.Limit(m.Table)
	if exceeded := size < max(p.view.Table.Occupancy(m.Table), p.before.Table.Occupancy(m.Table)); !exceeded {
		l.Table.Capacity = size
	}
	_, err := l.Table.Effect(nil, m)
	l.Table.Capacity = 0
	refusal, _ := errors.AsType[*flow.Error](err)
	leftMark := p.view.Table.Get(m.Key()) != nil && p.before.Table.Get(m.Key()) == nil && !written[m.Key()].Written
	if refusal != nil && leftMark && (!p.crowded || refusal.Code != flow.TableFull) {
		return nil
	}
	return refusal
}

// addStrangers puts in the target those held rules that tailor did not make and must keep. It returns those that stay
// another writer's, and the priorities on the switch of those that it has given lower ones.
func (p *Plan) addStrangers(t *Target) (foreign map[flow.Key]bool, priorities map[flow.Key]uint16) {
	held, o := &p.view.Table, p.options
	learned := t.Learned
	t.Learned = effects.Tables{} // a table is exclusive again once nothing learned is left in it
	for r := range held.All() {
		learned.AddLearned(r)
	}
	for r := range t.Table.All() {
		learned.AddLearned(r)
	}
	foreign, priorities = map[flow.Key]bool{}, map[flow.Key]uint16{}
	var unknown []*flow.Rule
	for r := range held.All() {
		key := r.Key()
		ours, shared := t.Table.Get(key), !o.Exclusive || learned.Has(r.Table)
		relearned := ours != nil && learned.Has(r.Table) && !o.Dialect.Same(r, ours)
		switch {
		case p.touched[key] || (ours != nil && !relearned):
			continue
		case !shared && !t.Adopts && !p.Trusts:
			t.Deeds = append(t.Deeds, Deed{Deleted, r})
			continue
		case !shared:
			t.Deeds = append(t.Deeds, Deed{Adopted, r})
		case learned.Has(r.Table):
			t.Learned.Add(r.Table)
		}
		if p.Unknown && o.Renumber && !shared && r.Priority > 0 && r.Priority < math.MaxUint16 {
			unknown = append(unknown, r)
			continue
		}
		t.commit(flow.Change{Old: ours, New: wanted(r)}, &flow.Mod{}, o.Now)
		foreign[key] = shared
	}
	// Another tailor has chosen these priorities, far above the controller's. Only their order means anything.
	slices.SortStableFunc(unknown, func(a, b *flow.Rule) int { return int(a.Priority) - int(b.Priority) })
	var level [flow.AllTables]struct{ held, wanted uint16 }
	for _, entry := range unknown {
		if at := &level[entry.Table]; at.held != entry.Priority {
			at.held, at.wanted = entry.Priority, at.wanted+1
		}
		r := *wanted(entry)
		r.Priority = level[entry.Table].wanted
		t.commit(flow.Change{New: &r}, &flow.Mod{}, o.Now)
		priorities[r.Key()] = entry.Priority
	}
	return foreign, priorities
}
