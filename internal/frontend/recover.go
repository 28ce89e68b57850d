package frontend

import (
	"context"
	"iter"
	"slices"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
)

// Stale is the error code of a message that was not sent because it would have come too late.
const Stale = "stale"

const unknownRenumbering = "the switch has placeholders, so a tailor has renumbered it whose records are not here: " +
	"its rules are not at the controller's priorities. Have the controller send them all again"

// Recover brings the switch to the ledger's state, which it takes over, by sending only the difference, hitlessly. pending
// yields the events that have no result yet; the first so many are part of that state, and Recover returns their outcomes.
// It calls save, which may be nil, with a change to the ledger that must be stored before the switch is written to.
func (f *Front) Recover(ctx context.Context, l *recovery.Ledger, pending iter.Seq[*event.Event], save func(*recovery.Ledger) error) ([]recovery.InFlight, error) {
	b := f.begin(nil)
	entries, err := f.device.Rules(ctx)
	if err != nil {
		return nil, err
	}
	c, before := f.config, l.Notes
	if c.Observe {
		f.wantOnlyHeld(l, entries)
	}
	if c.Renumber && !l.Renumbered {
		l.Adopts = true // the ledger of a shared switch lacks the rules that were there before tailor
	}
	plan := recovery.Begin(l, entries, pending, recovery.Options{
		Dialect: dialect(f.device.Info()), Exclusive: c.Exclusive, Passive: f.device.Traits().Implied().Passive,
		Renumber: c.Renumber, Batch: c.Batch, Limit: f.rules.Size, Now: c.Now(),
	})
	if plan.Unknown {
		f.warnings = append(f.warnings, unknownRenumbering)
	}
	mustSave := (c.Renumber && !l.Renumbered) || (l.Fed && l.Restoring && !before.Restoring)
	l.Renumbered = l.Renumbered || c.Renumber
	if mustSave && save != nil {
		if err := save(l); err != nil {
			return nil, err
		}
	}
	f.objects = l.Objects.Clone()
	if err := f.repeatFlight(ctx, plan); err != nil {
		return nil, err
	}
	target, err := f.converge(ctx, plan)
	if err != nil {
		return nil, err
	}
	f.objects, f.fed, f.notes = target.Objects, target.Fed, target.Notes
	for _, kind := range []ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod} {
		if plan.Trusts && err == nil && f.objects.Count(kind) > 0 {
			_, err = f.refreshObjects(ctx, kind)
		}
	}
	if err == nil && !c.Renumber && f.rules.Renumbers() {
		_, err = f.commit(ctx, reconcile.Txn{Kind: reconcile.Release})
	}
	if err != nil {
		return nil, err
	}
	adopted := slices.ContainsFunc(b.Deeds, func(d recovery.Deed) bool { return d.Verb == recovery.Adopted })
	b.Unrecorded = b.Unrecorded || plan.Unrecorded || mustSave || adopted || before.Restoring || (l.Adopts && c.Exclusive)
	b.Mods, b.Rejected = 0, 0
	return plan.InFlight, f.report()
}

// repeatFlight gives the switch its objects back, and sends again the messages in flight that set something up.
func (f *Front) repeatFlight(ctx context.Context, plan *recovery.Plan) error {
	if plan.Restarted {
		if err := f.restoreObjects(ctx); err != nil {
			return err
		}
	}
	removedRules := false
	for i := range plan.InFlight {
		inFlight := &plan.InFlight[i]
		e := inFlight.Event
		if e.Kind != event.Message || e.Raw == nil {
			continue
		}
		kind := ofp.Message(e.Raw).Type()
		if !Lasting(e) {
			if inFlight.Unsent && kind != ofp.TypeBundleAdd && kind != ofp.TypeBundleControl {
				inFlight.Refusal = &flow.Error{Code: Stale, Message: "the switch was away when this " + kind.String() + " came, so it is not sent"}
			}
			continue
		}
		refusals, err := f.forward(ctx, Passage{Events: []event.Event{*e}, Again: true})
		if err != nil {
			return err
		}
		inFlight.Refusal = refusals[0]
		removedRules = removedRules || (inFlight.Refusal == nil && objects.Deletes(e.Raw))
	}
	if !removedRules {
		return nil
	}
	entries, err := f.device.Rules(ctx)
	plan.Read(entries)
	return err
}

// restoreObjects gives the switch its tunnel options, meters and groups, each in the
// version that made it. The switch refuses the ones that it has, which does no harm.
func (f *Front) restoreObjects(ctx context.Context) error {
	f.restored = map[objects.Key]bool{}
	for messages := f.objects.Messages(); len(messages) > 0; {
		var run []byte
		var keys [][]objects.Key // of each message, whose place is its transaction id
		for v := messages[0].Version(); len(messages) > 0 && messages[0].Version() == v; messages = messages[1:] {
			m := slices.Clone(messages[0])
			m.SetXID(uint32(len(keys)))
			named, _ := objects.Keys(m)
			run, keys = append(run, m...), append(keys, named)
		}
		err := f.send(ctx, nil, run, func(reply ofp.Message) {
			if reply.Type() == ofp.TypeError && int(reply.XID()) < len(keys) {
				keys[reply.XID()] = nil
			}
		})
		if err != nil {
			return err
		}
		for _, key := range slices.Concat(keys...) {
			f.restored[key] = true
		}
	}
	return nil
}

// converge restores a plan's target. If the switch refuses a rule that a mod in flight
// wrote, that mod is rejected, and the target is worked out again.
func (f *Front) converge(ctx context.Context, plan *recovery.Plan) (*recovery.Target, error) {
	for round := 0; ; round++ {
		target := plan.Target()
		if round == 0 {
			f.batch.Deeds = slices.Concat(f.batch.Deeds, plan.Deeds, target.Deeds)
			f.device.price.reset(device.RulesOf(target.Entries))
		}
		target.Renumbered = target.Renumbered && !f.config.Cautious
		lessons := reconcile.Lessons{Shared: target.Learned, Evicting: target.Evicting}
		r, err := f.commit(ctx, reconcile.Txn{Kind: reconcile.Restore, Target: &target.Target, Lessons: lessons})
		if err != nil {
			return nil, err
		}
		if plan.Judge(target, r) {
			f.device.direct.reset(slices.Collect(f.rules.Table().All()))
			return target, nil
		}
		entries, err := f.device.Rules(ctx)
		if err != nil {
			return nil, err
		}
		plan.Read(entries)
	}
}

// Generation returns that of the last role that a controller had been granted before the recovery, or nil.
func (f *Front) Generation() *uint64 { return f.notes.Generation }

// Resume takes over the ledger of a modelled device, which was made with its rules.
func (f *Front) Resume(l *recovery.Ledger) {
	f.objects, f.fed, f.notes = l.Objects, l.Fed, l.Notes
}

// Preload adds rules to those that the switch holds, in one hitless change, and does all that a long pause after it would.
// It returns the first rule that the switch refuses, with the refusal.
func (f *Front) Preload(ctx context.Context, rules []*flow.Rule) (*flow.Rule, *flow.Error, error) {
	l := recovery.NewLedger(&recovery.Checkpoint{Rules: rules, Notes: recovery.Notes{Adopts: true}})
	entries, err := f.device.Rules(ctx)
	if err != nil {
		return nil, nil, err
	}
	f.begin(nil)
	plan := recovery.Begin(l, entries, slices.Values([]*event.Event(nil)), recovery.Options{Dialect: dialect(f.device.Info()), Exclusive: true, Now: f.config.Now(), Fresh: true})
	target := plan.Target()
	r, err := f.commit(ctx, reconcile.Txn{Kind: reconcile.Restore, Target: &target.Target})
	if err != nil {
		return nil, nil, err
	}
	for i, refusal := range r.Errors {
		if refusal != nil && refusal.Code != reconcile.HeldBack {
			return target.Rules[i].Rule, refusal, nil
		}
	}
	for done := !f.config.Renumber; !done; done = r.Declined {
		if r, err = f.commit(ctx, reconcile.Txn{Kind: reconcile.Tidy}); err != nil {
			return nil, nil, err
		}
	}
	return nil, nil, f.report()
}

// Checkpoint returns what tailor wants of the switch, which leaves out other writers'
// rules and the bundles of sessions that are no longer alive. The front end must be idle.
func (f *Front) Checkpoint(position uint64, alive func(session string) bool) *recovery.Checkpoint {
	f.Prune(alive)
	s := f.rules.Snapshot()
	c := &recovery.Checkpoint{Position: position, Objects: f.objects.Messages(), Bundles: f.bundles.All(), Rules: s.Rules, Records: s.Records}
	c.Notes = recovery.Notes{
		Generation: f.notes.Generation, Renumbered: s.Renumbered, Fit: s.Fit, Evicting: s.Evicting, Learned: s.Shared,
		Released: f.notes.Released || s.Released, Fed: f.fed, Restoring: f.rules.HeldBack().Len() > 0,
	}
	c.Adopts = c.Released || f.config.Observe
	if s.Foreign > 0 {
		c.Rules = slices.DeleteFunc(c.Rules, func(r *flow.Rule) bool {
			isForeign := s.Records[r.Key()].Foreign
			if isForeign {
				delete(c.Records, r.Key())
			}
			return isForeign
		})
	}
	return c
}

// CheckpointSize estimates the bytes in a checkpoint.
func (f *Front) CheckpointSize() int {
	return recovery.RuleBytes*f.rules.Table().Len() + f.bundles.Size()
}
