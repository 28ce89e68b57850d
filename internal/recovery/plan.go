package recovery

import (
	"iter"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// Options describe the switch that is being recovered.
type Options struct {
	// Version is the OpenFlow version in which it has reported its rules.
	Version ofp.Version
	// Exclusive says that a rule which no result explains is to be removed.
	Exclusive bool
	// FirstMeeting says that the switch has no history. Its rules are then more
	// likely work in use than rubbish, so even an exclusive owner adopts them.
	FirstMeeting bool
	Now          time.Time
}

// A Plan is one recovery in progress. The caller repeats the messages in
// flight, and then sends the switch each [Plan.Target] in turn, until one is
// final and no mod is to [Plan.Blame].
type Plan struct {
	// Flight has the pending events that had reached the switch: the first so many.
	Flight []Flown
	// Restarted says that the switch has lost rules or holds none, so that it may lack its objects too.
	Restarted bool

	// Expired counts the rules that the ledger had, and that have ended on the switch.
	Expired int

	options Options
	before  *Ledger
	round   int // how many targets there have been
}

// Begin compares a ledger, which it takes over, with the rules that the switch
// holds. pending yields the events that were queued and have no result, and is
// read twice.
func Begin(l *Ledger, held *flow.Table, pending iter.Seq[*trace.Event], o Options) *Plan {
	p := &Plan{options: o, before: l}
	sent := inFlight(l, pending, held, o.Version)
	for e := range pending {
		if len(p.Flight) == sent {
			break
		}
		p.Flight = append(p.Flight, Flown{Event: e})
	}
	kept := 0
	for r := range l.Table.All() {
		if held.Get(r.Key()) != nil {
			kept++
		} else {
			delete(l.Kept, r.Key())
		}
	}
	p.Restarted = held.Len() == 0 || kept < l.Table.Len()
	lostAll := kept == 0 && sent == 0
	if lostAll && l.Table.Len() > 0 {
		l.Generation = nil // a switch forgets that along with its rules
	}
	p.ageRules(held, lostAll)
	return p
}

// ageRules decides which transient rules are still wanted.
//
// Only the switch knows when such a rule ends, so one that it lacks stays gone.
// The exception is a switch that has lost every rule: it gets back those that are
// too young to have timed out, with what is left of their hard timeouts.
func (p *Plan) ageRules(held *flow.Table, lostAll bool) {
	l, now := p.before, p.options.Now
	for _, r := range slices.Collect(l.Table.All()) {
		if !effects.Transient(r) {
			continue
		}
		found, stamp := held.Get(r.Key()), l.Times[r.Key()]
		left := stamp.Deadline(r).Sub(now)
		switch {
		case found == nil && (!lostAll || stamp.MayHaveEnded(r, now)):
			l.remove(r)
			p.Expired++
		case found == nil && r.HardTimeout != 0:
			l.shorten(r, uint16(min(float64(r.HardTimeout), math.Ceil(left.Seconds()))))
		case found != nil && found.HardTimeout != 0 && found.HardTimeout < r.HardTimeout && left <= seconds(found.HardTimeout):
			l.shorten(r, found.HardTimeout) // an earlier recovery brought it back
		}
	}
}

// shorten gives a rule a shorter hard timeout that ends at the same time.
func (l *Ledger) shorten(r *flow.Rule, timeout uint16) {
	shortened := *r
	shortened.HardTimeout = timeout
	l.Table.Commit(flow.Change{Old: r, New: &shortened})
	stamp, spent := l.Times[r.Key()], seconds(r.HardTimeout-timeout)
	l.Times[r.Key()] = Stamp{Added: stamp.Added.Add(spent), Written: stamp.Written.Add(spent)}
}

// A Target is a state to bring the switch to.
type Target struct {
	*Ledger
	// Foreign marks the rules in the table that other writers have made. They are
	// left alone, and never restored.
	Foreign map[flow.Key]bool
	// Final is false if some rules are only on trial, so that another target must follow.
	Final bool
}

// Target returns the state after the flight, for a switch that now holds the given rules.
func (p *Plan) Target(held *flow.Table) Target {
	p.round++
	t := Target{Ledger: NewLedger(p.before.Checkpoint(0)), Foreign: map[flow.Key]bool{}}
	p.addStrangers(t, held)
	for _, f := range p.Flight {
		if f.Refusal == nil {
			t.Enter(f.Event, p.options.Now)
		} else {
			t.Refuse(f.Event)
		}
	}
	trials := p.unproven(&t.Table, held)
	t.commit(trials, p.options.Now)
	t.Final = len(trials) == 0
	return t
}

// addStrangers puts in the target those held rules that tailor did not make and must keep.
func (p *Plan) addStrangers(t Target, held *flow.Table) {
	learned := t.Learned
	t.Learned = effects.Tables{} // a table is exclusive again once nothing learned is left in it
	for r := range held.All() {
		learned.AddLearned(r)
	}
	for r := range t.Table.All() {
		learned.AddLearned(r)
	}
	added := p.addedInFlight()
	for r := range held.All() {
		key := r.Key()
		ours, shared := t.Table.Get(key), !p.options.Exclusive || learned.Has(r.Table)
		relearned := ours != nil && learned.Has(r.Table) && !Same(p.options.Version, r, ours)
		strange := ours == nil && (shared || p.options.FirstMeeting)
		if (strange || relearned) && !added[key] {
			t.commit([]flow.Change{{Old: ours, New: r}}, p.options.Now)
			t.Foreign[key] = shared
			if learned.Has(r.Table) {
				t.Learned.Add(r.Table)
			}
		}
	}
}

func (p *Plan) addedInFlight() map[flow.Key]bool {
	added := map[flow.Key]bool{}
	var open bundles.Open
	for _, add := range p.before.Bundles.All() {
		open.Note(add.Session, add.Message, true)
	}
	note := func(e *trace.Event) {
		if e.Kind == trace.Mod && (e.Mod.Command == flow.Add || e.Mod.Upserts()) {
			added[e.Mod.Key()] = true
		}
	}
	for _, f := range p.Flight {
		if f.Refusal == nil {
			note(f.Event)
		}
		for _, inner := range open.Note(f.Event.Switch, f.Event.Raw, f.Refusal == nil) {
			note(&inner)
		}
	}
	return added
}

// Spelling returns the held rules, each replaced by the target's if that is
// the same. So tailor's copy keeps the controller's spelling and flags.
func (t Target) Spelling(held *flow.Table, v ofp.Version) []*flow.Rule {
	rules := make([]*flow.Rule, 0, held.Len())
	for r := range held.All() {
		if want := t.Table.Get(r.Key()); Same(v, r, want) {
			r = want
		}
		rules = append(rules, r)
	}
	return rules
}
