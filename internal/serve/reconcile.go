package serve

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// reconcile brings an OpenFlow switch to the wanted table by sending only the
// difference, hitlessly, and settles the events that were in flight. If the
// last of those is in the middle of a message, it returns that message.
func (t *term) reconcile(ctx context.Context, l *ledger) (rest *message, err error) {
	var pending []bus.Message
	if err := t.read(ctx, t.position, t.log.Queued, func(m bus.Message) { pending = append(pending, m) }); err != nil {
		return nil, err
	}
	actual, err := t.readSwitch(ctx)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	l.expire(now)
	l.age(actual, now)
	before := l.snapshot(t.position)
	var f flight
	if len(pending) > 0 {
		f = newFlight(pending, inFlight(before, pending, actual, ofp.Version(t.sw.Version())))
	}
	if actual, err = t.restoreObjects(ctx, l, &f, actual); err != nil {
		return nil, err
	}
	if err := t.converge(ctx, before, &f, actual); err != nil {
		return nil, err
	}
	if t.virgin && t.config.Exclusive {
		t.debt = math.MaxInt / 2 // only a checkpoint can remember what was adopted
	}
	for _, e := range f.events {
		e.message.settle(e.refusal)
	}
	t.open = f.messages
	if err := t.retire(ctx, now); err != nil || len(t.open) == 0 {
		return nil, err
	}
	rest, t.open = t.open[0], nil
	return rest, nil
}

func (t *term) readSwitch(ctx context.Context) (*flow.Table, error) {
	rules, err := t.sw.Rules(ctx)
	table := new(flow.Table)
	for _, r := range rules {
		table.Commit(flow.Change{New: r})
	}
	return table, err
}

// age takes account of the time that rules with a timeout have already lived.
//
// One that the switch lacks may have idled out, and nobody but the switch
// could tell: it comes back only if it is too young for that. And it comes
// back with what is left of its hard timeout.
func (l *ledger) age(actual *flow.Table, now time.Time) {
	for key := range l.born {
		r, held := l.table.Get(key), actual.Get(key)
		aged := *r
		switch {
		case held == nil && r.IdleTimeout != 0 && l.born.left(r, r.IdleTimeout, now) <= 0:
			l.commit([]flow.Change{{Old: r}}, now)
			continue
		case held == nil && r.HardTimeout != 0:
			aged.HardTimeout = uint16(min(float64(r.HardTimeout), math.Ceil(l.born.left(r, r.HardTimeout, now).Seconds())))
		case held != nil && held.HardTimeout != 0 && held.HardTimeout < r.HardTimeout &&
			l.born.left(r, r.HardTimeout, now) <= time.Duration(held.HardTimeout)*time.Second:
			aged.HardTimeout = held.HardTimeout // an earlier term brought it back
		}
		l.table.Commit(flow.Change{Old: r, New: &aged})
		l.born[key] = l.born[key].Add(time.Duration(r.HardTimeout-aged.HardTimeout) * time.Second)
	}
}

// restoreObjects gives a switch that has lost rules its groups and meters, and
// repeats the messages in flight that set something up. It returns the
// switch's table, which those may have changed.
func (t *term) restoreObjects(ctx context.Context, l *ledger, f *flight, actual *flow.Table) (_ *flow.Table, err error) {
	t.objects = l.objects
	if len(l.objects) > 0 && (actual.Len() == 0 || lacksAny(actual, &l.table)) {
		// A group may use a later one, so those that fail get a second turn.
		// The switch refuses the ones that it has, which does no harm.
		adds := slices.Concat(l.objects.messages()...)
		if err := t.sw.Forward(ctx, slices.Concat(adds, adds), func([]byte) {}); err != nil {
			return nil, err
		}
	}
	changed := false
	for i := range f.events {
		e := &f.events[i]
		if e.Kind != trace.Message || e.Raw == nil {
			continue
		}
		if e.Switch != "" && !outlivesSession(e.Raw) {
			continue // a later event has left its mark, so this one was sent: it may have committed a bundle
		}
		if e.refusal, err = t.forward(ctx, e.message, e.Raw); err != nil {
			return nil, err
		}
		if e.refusal == nil {
			t.objects.note(e.Raw)
			_, command, ok := parseObject(e.Raw)
			changed = changed || ok && command == ofp.CommandDelete
		}
	}
	if changed {
		return t.readSwitch(ctx)
	}
	return actual, nil
}

func lacksAny(actual, wanted *flow.Table) bool {
	for r := range wanted.All() {
		if actual.Get(r.Key()) == nil {
			return true
		}
	}
	return false
}

// converge sends the difference. If the switch refuses a rule that a mod in
// flight wrote, that mod is rejected, and the wanted table is worked out again.
func (t *term) converge(ctx context.Context, before *snapshot, f *flight, actual *flow.Table) error {
	for again := true; again; f.round++ {
		now := time.Now()
		wanted := t.want(before, f, actual, now)
		if f.round == 0 {
			t.pipe.Load(t.spelledAs(&wanted.table, actual), now)
		}
		trials := f.unproven(&wanted.table, t.pipe.Table())
		wanted.commit(trials, now)
		b, err := t.pipe.Replace(ctx, &wanted.table, now)
		if err != nil {
			return err
		}
		t.metrics.repairs.Add(float64(b.Sent))
		t.owner.log.Info().Int("rules", wanted.table.Len()).Int("sent", b.Sent).Msg("compared the switch with the wanted table")
		again = len(trials) > 0
		for i, refusal := range b.Errors {
			if m := &b.Events[i].Mod; refusal != nil && f.blame(m, refusal) {
				again = true
			} else if refusal != nil {
				t.warn(fmt.Errorf("the switch no longer takes %s: %w", m, refusal))
			}
		}
		t.adopt(wanted)
	}
	return nil
}

// want returns the wanted table after the flight, with the rules of other
// writers, which it also notes in t.foreign.
//
// An exclusive switch has no other writers. But on first meeting one, tailor
// adopts its rules: they are more likely work in use than rubbish.
func (t *term) want(before *snapshot, f *flight, actual *flow.Table, now time.Time) *ledger {
	l := newLedger(before)
	t.foreign = map[flow.Key]bool{}
	if !t.config.Exclusive || t.virgin {
		added := map[flow.Key]bool{}
		for _, e := range f.events {
			if e.Kind == trace.Mod && e.refusal == nil && (e.Mod.Command == flow.Add || e.Mod.Upserts()) {
				added[e.Mod.Key()] = true
			}
		}
		for r := range actual.All() {
			if key := r.Key(); l.table.Get(key) == nil && !added[key] {
				l.commit([]flow.Change{{New: r}}, now)
				t.foreign[key] = !t.config.Exclusive
			}
		}
	}
	for _, e := range f.events {
		if e.refusal == nil {
			l.enter(e.Event, now)
		}
	}
	return l
}

// spelledAs returns the actual rules, each replaced by the wanted one if that
// is the same. So the table keeps the controller's spelling and flags.
func (t *term) spelledAs(wanted, actual *flow.Table) []*flow.Rule {
	rules := make([]*flow.Rule, 0, actual.Len())
	for r := range actual.All() {
		if want := wanted.Get(r.Key()); same(ofp.Version(t.sw.Version()), r, want) {
			r = want
		}
		rules = append(rules, r)
	}
	return rules
}
