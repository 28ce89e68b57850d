package frontend

import (
	"cmp"
	"context"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/internal/reload"
)

// This file sends what gather.go has gathered.

// flushReload ends the reload. cause says what has ended it, unless that was silence.
func (f *Front) flushReload(ctx context.Context, cause string) error {
	g := f.reload
	f.reload = nil
	b := f.begin(g.events)
	b.Replies, b.Passed = map[int][]ofp.Message{}, map[int]bool{}
	for i, refusal := range g.passed {
		b.Errors[i], b.Passed[i] = refusal, true
	}
	send := f.sendDifference
	if len(g.commits) > 0 {
		send = f.sendAtomically
	}
	done, err := send(ctx, g)
	if !done && err == nil {
		err = f.runAsTheyCame(ctx, g)
	}
	for _, p := range g.packets {
		if done && err == nil {
			err = f.passPacket(ctx, g, p)
		}
	}
	if err != nil {
		return err
	}
	if g.wide && g.awaited.Len() > 0 {
		f.cut = &cutShort{Cut{Missing: g.awaited.Len(), Cause: cause}, g.awaited, g.last}
	}
	return f.report()
}

func (f *Front) passPacket(ctx context.Context, g *gathering, p heldPacket) error {
	refusals, err := p.from.Pass([]event.Event{*g.events[p.place]}, f.forwarder(ctx))
	if err == nil {
		f.batch.Errors[p.place], f.batch.Passed[p.place] = refusals[0], true
	}
	return err
}

// planReload returns the plan of some events, or nil if they must run as they came.
func (f *Front) planReload(ctx context.Context, events []*event.Event) (*reload.Plan, error) {
	refills := func(e *event.Event) bool { return reload.Takes(e) && !deletes(e) }
	if !slices.ContainsFunc(events, refills) {
		return nil, nil // with nothing to keep, a wipe is cheapest as it is
	}
	// A plan leaves out the wipe of groups or meters that come again, so it must know just what that would have removed.
	for _, kind := range []ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod} {
		adds := func(e *event.Event) bool {
			return e.Kind == event.Message && objects.AddsGroupOrMeter(e.Raw) && ofp.Message(e.Raw).Type() == kind
		}
		if !slices.ContainsFunc(events, adds) {
			continue
		}
		if same, err := f.refreshObjects(ctx, kind); err != nil || !same {
			f.batch.Declines++
			return nil, err
		}
	}
	plan, ok := reload.Make(f.rules.Table(), f.objects, events)
	if !ok {
		f.batch.Declines++
	}
	return plan, nil
}

func deletes(e *event.Event) bool {
	if e.Kind == event.Mod {
		return e.Mod.Command.Deletes()
	}
	return objects.Deletes(e.Raw)
}

// commitReload completes a transaction with a plan's mods, and commits it. The given objects are made first.
// It returns no result if the reload was declined, and then has taken back the objects that are new.
func (f *Front) commitReload(ctx context.Context, plan *reload.Plan, events []*event.Event, first []reload.Message, t reconcile.Txn) (*reconcile.Result, error) {
	var made []reload.Message
	t.Kind, t.Mods = reconcile.Reload, plan.Mods
	t.Prepare = func(ctx context.Context) (bool, error) {
		for _, m := range first {
			if refusal, err := f.sendObject(ctx, m.Raw); refusal != nil || err != nil {
				return false, err
			}
			if keys, adds := objects.Keys(m.Raw); adds {
				made = append(made, reload.Message{Raw: objects.Deletion(keys[0], m.Raw.Version())})
			}
		}
		return true, nil
	}
	r, err := f.commit(ctx, t)
	if err == nil && !r.Declined {
		for _, origin := range plan.Origins {
			if events[origin].Kind != event.Mod {
				f.batch.Mods-- // no controller has sent that delete
			}
		}
		return r, nil
	}
	for _, m := range slices.Backward(made) {
		if err == nil {
			_, err = f.forwardObject(ctx, m.Raw)
		}
	}
	return nil, err
}

// sendObject makes or changes a group or a meter. It leaves the rules alone, and so may be called within a transaction.
func (f *Front) sendObject(ctx context.Context, m ofp.Message) (refusal *flow.Error, err error) {
	err = f.send(ctx, nil, m, func(reply ofp.Message) { refusal = cmp.Or(refusal, refusalIn(reply)) })
	if err == nil && refusal == nil {
		f.objects.Note(m)
		keys, _ := objects.Keys(m)
		delete(f.restored, keys[0])
	}
	return refusal, err
}

func (f *Front) forwardObject(ctx context.Context, m ofp.Message) (*flow.Error, error) {
	refusals, err := f.forward(ctx, Passage{Events: []event.Event{{Kind: event.Message, Raw: m}}})
	if err != nil {
		return nil, err
	}
	return refusals[0], nil
}

// sendDifference reports false if the events must still run as they came.
func (f *Front) sendDifference(ctx context.Context, g *gathering) (done bool, err error) {
	plan, err := f.planReload(ctx, g.events)
	if plan == nil || err != nil {
		return false, err
	}
	r, err := f.commitReload(ctx, plan, g.events, plan.Objects, reconcile.Txn{})
	if r == nil {
		return false, err
	}
	errs := f.batch.Errors
	for i, refusal := range r.Errors {
		errs[plan.Origins[i]] = cmp.Or(errs[plan.Origins[i]], refusal)
	}
	for _, m := range plan.Unused {
		if errs[m.Origin], err = f.forwardObject(ctx, m.Raw); err != nil {
			return false, err
		}
	}
	return true, nil
}

// sendAtomically is sendDifference for a reload with bundles in it. All rules change in one bundle.
func (f *Front) sendAtomically(ctx context.Context, g *gathering) (done bool, err error) {
	var contents []*event.Event
	var request ofp.Message
	var unbundled bool
	for i, e := range g.events {
		if inner, commits := g.commits[i]; commits {
			contents, request = append(contents, pointersTo(inner)...), e.Raw
		} else if reload.Takes(e) {
			contents, unbundled = append(contents, e), unbundled || e.Kind == event.Mod
		}
	}
	inOtherVersion := func(e *event.Event) bool { return e.Raw == nil || ofp.Message(e.Raw).Version() != request.Version() }
	if slices.ContainsFunc(contents, inOtherVersion) {
		return false, nil
	}
	control, _ := ofp.ParseBundleControl(request)
	control.Flags = ofp.BundleAtomic | ofp.BundleOrdered
	own := &ownBundle{Front: f, request: control.Encode(request.Version(), request.XID()), contents: contents, unbundled: unbundled}
	done, err = own.reload(ctx)
	if !done || err != nil {
		return false, err
	}
	for i := range g.commits {
		m := ofp.Message(g.events[i].Raw)
		control, _ := ofp.ParseBundleControl(m)
		f.batch.Replies[i] = []ofp.Message{ofp.BundleControl{ID: control.ID, Op: ofp.BundleCommitReply}.Encode(m.Version(), m.XID())}
	}
	return true, nil
}

// runAsTheyCame applies the events of a reload in the controller's order.
func (f *Front) runAsTheyCame(ctx context.Context, g *gathering) error {
	b, packets := &f.batch, g.packets
	var mods []*flow.Mod
	var origins []int
	send := func() error {
		r, err := f.commit(ctx, reconcile.Txn{Mods: mods, InOrder: true})
		for i := 0; i < len(origins) && err == nil; i++ {
			b.Errors[origins[i]] = r.Errors[i]
		}
		mods, origins = nil, nil
		return err
	}
	for i, e := range g.events {
		if e.Kind == event.Mod {
			mods, origins = append(mods, &e.Mod), append(origins, i)
		}
		if e.Kind != event.Message || b.Passed[i] {
			continue
		}
		if err := send(); err != nil {
			return err
		}
		keep := func(reply ofp.Message) { b.Replies[i] = append(b.Replies[i], reply) }
		var err error
		if contents, commits := g.commits[i]; commits {
			b.Errors[i], err = f.commitContents(ctx, nil, e.Raw, contents, keep)
		} else if len(packets) > 0 && packets[0].place == i {
			err = f.passPacket(ctx, g, packets[0])
			packets = packets[1:]
		} else {
			var refusals []*flow.Error
			refusals, err = f.forward(ctx, Passage{Events: []event.Event{*e}, Answer: keep})
			b.Errors[i] = cmp.Or(refusals...)
		}
		if err != nil {
			return err
		}
	}
	return send()
}
