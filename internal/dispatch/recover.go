package dispatch

import (
	"cmp"
	"context"
	"iter"
	"maps"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/recovery"
	"tailor/internal/renumber"
	"tailor/internal/trace"
	"tailor/transform"
)

// A Recovery is what [Dispatcher.Recover] did.
type Recovery struct {
	// Flown has the outcomes of the first pending events: those that had reached the switch.
	Flown []recovery.Flown
	Sent  int // instructions
	// Unrecorded says that the wanted table has changed in a way that only a checkpoint can keep.
	Unrecorded bool
	// Notes are the ledger's, as far as they still hold.
	recovery.Notes
}

// Recover brings the switch to the ledger's state by sending only the difference,
// hitlessly, and takes the ledger over. pending yields the events that have no
// result yet, and firstMeeting says that the switch has no history.
func (d *Dispatcher) Recover(ctx context.Context, l *recovery.Ledger, pending iter.Seq[*trace.Event], firstMeeting bool) (*Recovery, error) {
	d.begin(nil)
	if d.device.Info().Modelled {
		d.Load(l.Table.Sorted(), time.Now()) // it was made with these rules
		d.objects = l.Objects
		d.adopt(recovery.Target{Ledger: l, Foreign: d.foreign})
		var err error
		if d.renumber != nil {
			err = cmp.Or(d.renumber.Adopt(ctx, renumber.History{Rules: l.Table.All()}), d.renumber.Spread(ctx))
			d.counted = d.device.Work()
		}
		return &Recovery{Notes: l.Notes}, err
	}
	if d.renumber != nil {
		if err := d.renumber.Adopt(ctx, history(l, pending)); err != nil {
			return nil, err
		}
	}
	held, err := d.read(ctx, l.Table.All())
	if err != nil {
		return nil, err
	}
	d.objects = l.Objects.Clone()
	exclusive := d.config.Exclusive || d.passive
	plan := recovery.Begin(l, held, pending, recovery.Options{
		Version: d.Versions()[0], Exclusive: exclusive, FirstMeeting: firstMeeting, Now: time.Now(),
	})
	if plan.Restarted {
		if err := d.restoreObjects(ctx); err != nil {
			return nil, err
		}
	}
	removedRules, err := d.repeatFlight(ctx, plan)
	if err == nil && removedRules {
		held, err = d.read(ctx, l.Table.All())
	}
	if err != nil {
		return nil, err
	}
	notes, err := d.converge(ctx, plan, held)
	if err == nil && d.renumber != nil && d.config.Renumber {
		err = d.renumber.Spread(ctx)
	} else if err == nil && d.renumber != nil {
		err = d.putPrioritiesBack(ctx)
	}
	adopted := (firstMeeting && exclusive) || d.config.Renumbered != d.config.Renumber
	return &Recovery{Flown: plan.Flight, Sent: d.finish().Sent, Unrecorded: adopted || plan.Expired > 0, Notes: notes}, err
}

// Load says that the device holds the given rules, since the given time. It
// sends nothing, and a passive device must hold these very pointers.
func (d *Dispatcher) Load(rules []*flow.Rule, since time.Time) {
	d.load(rules, since)
	d.counted = d.device.Work()
}

func (d *Dispatcher) load(rules []*flow.Rule, since time.Time) {
	d.pipe.Load(rules, since)
	d.direct.follow(flow.Add, rules)
	d.gate.price.follow(flow.Add, rules)
	for _, r := range rules {
		d.doubts.shared.AddLearned(r)
	}
}

// restoreObjects gives the switch its tunnel options, meters and groups, each in the
// version that made it. The switch refuses the ones that it has, which does no harm.
func (d *Dispatcher) restoreObjects(ctx context.Context) error {
	d.restored = map[objects.Key]bool{}
	for messages := d.objects.Messages(); len(messages) > 0; {
		var run []byte
		var keys [][]objects.Key // of each message, whose place is its transaction id
		for v := messages[0].Version(); len(messages) > 0 && messages[0].Version() == v; messages = messages[1:] {
			m := slices.Clone(messages[0])
			m.SetXID(uint32(len(keys)))
			named, _ := objects.Keys(m)
			run, keys = append(run, m...), append(keys, named)
		}
		err := d.send(ctx, nil, run, func(reply ofp.Message) {
			if reply.Type() == ofp.TypeError && int(reply.XID()) < len(keys) {
				keys[reply.XID()] = nil
			}
		})
		if err != nil {
			return err
		}
		for _, key := range slices.Concat(keys...) {
			d.restored[key] = true
		}
	}
	return nil
}

// repeatFlight sends again the messages in flight that set something up, and
// reports whether those may have removed rules. The others were sent, since a
// later event has left its mark.
func (d *Dispatcher) repeatFlight(ctx context.Context, plan *recovery.Plan) (removedRules bool, err error) {
	for i := range plan.Flight {
		f := &plan.Flight[i]
		if f.Event.Kind != trace.Message || f.Event.Raw == nil || !Lasting(f.Event) {
			continue
		}
		errs := make([]*flow.Error, 1)
		if err := d.repeat(ctx, []trace.Event{*f.Event}, errs); err != nil {
			return false, err
		}
		f.Refusal = errs[0]
		removedRules = removedRules || (f.Refusal == nil && objects.Deletes(f.Event.Raw))
	}
	return removedRules, nil
}

// converge sends the difference. If the switch refuses a rule that a mod in
// flight wrote, that mod is rejected, and the target is worked out again.
func (d *Dispatcher) converge(ctx context.Context, plan *recovery.Plan, held *flow.Table) (recovery.Notes, error) {
	target := plan.Target(held)
	if d.passive {
		d.Load(slices.Collect(held.All()), time.Now())
	} else {
		d.Load(target.Spelling(held, d.Versions()[0]), time.Now())
	}
	for {
		mods := transform.Diff(d.Table(), &target.Table, ofp.SameActions)
		errs, err := d.restore(ctx, mods)
		if err != nil {
			return recovery.Notes{}, err
		}
		final := target.Final
		d.heldBack, d.heldBackFor = flow.Table{}, nil
		for i, refusal := range errs {
			switch {
			case refusal == nil:
			case refusal.Code != HeldBack && plan.Blame(mods[i], refusal):
				final = false
			case !mods[i].Command.Deletes():
				d.holdBack(target.Table.Get(mods[i].Key()), refusal)
			}
		}
		if final {
			d.objects = target.Objects
			d.adopt(target)
			return target.Notes, nil
		}
		target = plan.Target(d.Table())
	}
}

// restore applies the mods of a difference as one hitless batch, and returns their errors.
func (d *Dispatcher) restore(ctx context.Context, mods []*flow.Mod) ([]*flow.Error, error) {
	d.gate.restoring = !d.passive
	defer func() { d.gate.restoring, d.gate.missing = false, nil }()
	return d.firstLoad(ctx, mods, time.Now())
}

// firstLoad applies mods that no controller has sent, and returns their errors.
func (d *Dispatcher) firstLoad(ctx context.Context, mods []*flow.Mod, now time.Time) ([]*flow.Error, error) {
	if d.renumber != nil {
		d.renumber.FirstLoad = true
		defer func() { d.renumber.FirstLoad = false }()
	}
	errs, err := d.apply(ctx, mods, now)
	for i, refusal := range errs {
		if refusal == nil {
			d.direct.run(mods[i])
		}
	}
	d.direct.take()
	return errs, err
}

// Preload turns the switch's table into the wanted one by the fewest mods, in
// one hitless batch whatever the scheme. The batch's events are those mods.
func (d *Dispatcher) Preload(ctx context.Context, wanted *flow.Table, now time.Time) (*Batch, error) {
	mods := transform.Diff(d.Table(), wanted, ofp.SameActions)
	events := make([]trace.Event, len(mods))
	for i, m := range mods {
		events[i].Mod = *m
	}
	b := d.begin(events)
	errs, err := d.firstLoad(ctx, mods, now)
	if err == nil && d.renumber != nil {
		err = d.renumber.Spread(ctx)
	}
	if err != nil {
		return nil, err
	}
	copy(b.Errors, errs)
	return d.finish(), nil
}

// adopt takes over what a target knows beyond its rules.
func (d *Dispatcher) adopt(t recovery.Target) {
	d.times, d.foreign = t.Times, t.Foreign
	maps.Copy(d.offsets, t.Kept)
	d.doubts.evicting = t.Evicting
	for table := range t.Learned.All() {
		d.doubts.shared.Add(table)
	}
	for key, stamp := range t.Times {
		if r := d.Table().Get(key); r != nil {
			d.pipe.SetDeadline(r, stamp.Deadline(r))
		}
	}
}

// Checkpoint returns what tailor wants of the switch, which leaves out other writers'
// rules and the bundles of sessions that are no longer alive. No event may be waiting.
func (d *Dispatcher) Checkpoint(position uint64, alive func(session string) bool) *recovery.Checkpoint {
	table := d.Table()
	maps.DeleteFunc(d.foreign, func(key flow.Key, _ bool) bool { return table.Get(key) == nil })
	d.bundles.Prune(alive)
	c := &recovery.Checkpoint{
		Position: position, Objects: d.objects.Messages(), Bundles: d.bundles.All(),
		Rules: make([]*flow.Rule, 0, table.Len()), Times: maps.Clone(d.times),
	}
	maps.DeleteFunc(d.drafts, func(id bundleID, _ *draft) bool { return !alive(id.session) })
	c.Kept, c.Evicting, c.Learned = maps.Clone(d.offsets), d.doubts.evicting, d.doubts.shared
	if d.renumber != nil {
		c.Moved = d.renumber.Offsets()
		c.Renumbered = (d.config.Renumber || d.stillRenumbered != nil) && !d.released
	}
	for r := range table.All() {
		isForeign := len(d.foreign) > 0 && d.foreign[r.Key()]
		if !isForeign && d.heldBack.Get(r.Key()) == nil {
			c.Rules = append(c.Rules, r)
		}
	}
	c.Rules = slices.AppendSeq(c.Rules, d.heldBack.All())
	return c
}

// CheckpointSize estimates the bytes in a checkpoint.
func (d *Dispatcher) CheckpointSize() int {
	return recovery.RuleBytes*d.Table().Len() + d.bundles.Size()
}
