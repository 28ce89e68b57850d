package dispatch

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
	"tailor/internal/reload"
	"tailor/internal/trace"
)

// This file sends what gather.go has gathered.

// A flush is the events of a reload that is being applied, and their outcomes.
type flush struct {
	gathering
	events []trace.Event
	errs   []*flow.Error
	now    time.Time
}

// flushReload applies the events of a reload.
func (d *Dispatcher) flushReload(ctx context.Context, f flush) error {
	for i, refusal := range f.refusals {
		f.errs[i] = refusal
	}
	// The event that has ended the reload may be no part of it.
	n := len(f.events)
	last := &f.events[n-1]
	isFence := last.Kind == trace.Message && n > 1 && !d.MergeBarriers
	mustGoAlone := last.Kind == trace.Mod && !reload.Takes(last)
	if isFence || mustGoAlone {
		n--
	}
	var done bool
	var err error
	whole := f
	f.events = f.events[:n]
	if len(f.commits) > 0 {
		done, err = d.sendAtomically(ctx, f)
	} else {
		done, err = d.sendDifference(ctx, f)
	}
	if !done && err == nil {
		err = d.runAsTheyCame(ctx, f, 0)
	}
	if err == nil && last.Kind == trace.Mod {
		err = d.runAsTheyCame(ctx, whole, n)
	}
	return err
}

// sendDifference reports false if the events must still run as they came.
func (d *Dispatcher) sendDifference(ctx context.Context, f flush) (done bool, err error) {
	before := d.batch.Mods
	defer func() { d.batch.Mods = before }() // they count as what came in, whatever was made of them
	plan, held, err := d.planReload(ctx, f.events, f.now)
	if plan == nil || err != nil {
		return false, err
	}
	errs := make([]*flow.Error, len(f.events))
	created := d.created(plan)
	done, err = d.runReload(ctx, plan, errs, f.now)
	if !done || err != nil {
		return false, cmp.Or(err, d.unmake(ctx, created))
	}
	for i, refusal := range errs {
		f.errs[i] = cmp.Or(f.errs[i], refusal)
		if f.events[i].Kind == trace.Mod {
			before++
		}
	}
	d.noteAllAccepted(f.events, f.errs, f.now)
	d.renew(plan.Renewed, held, f.now)
	return true, nil
}

// sendAtomically is sendDifference for a reload with bundles in it. All rules change in one bundle.
func (d *Dispatcher) sendAtomically(ctx context.Context, f flush) (done bool, err error) {
	var contents []trace.Event
	var request ofp.Message
	for i := range f.events {
		if inner, commits := f.commits[i]; commits {
			contents, request = append(contents, inner...), f.events[i].Raw
		} else if reload.Takes(&f.events[i]) {
			contents = append(contents, f.events[i])
		}
	}
	inOtherVersion := func(e trace.Event) bool { return e.Raw == nil || ofp.Message(e.Raw).Version() != request.Version() }
	if slices.ContainsFunc(contents, inOtherVersion) {
		return false, nil
	}
	plan, held, err := d.planReload(ctx, contents, f.now)
	if plan == nil || err != nil {
		return false, err
	}
	// A switch takes no meter-mod in a bundle.
	isMeter := func(m reload.Message) bool { return m.Raw.Type() == ofp.TypeMeterMod }
	isGroup := func(m reload.Message) bool { return !isMeter(m) }
	without := func(messages []reload.Message, kind func(reload.Message) bool) []reload.Message {
		return slices.DeleteFunc(slices.Clone(messages), kind)
	}
	errs, created := make([]*flow.Error, len(contents)), d.created(plan)
	done, err = d.sendObjects(ctx, without(plan.Objects, isGroup), errs)
	if done {
		control, _ := ofp.ParseBundleControl(request)
		control.Flags = ofp.BundleAtomic | ofp.BundleOrdered
		parts := slices.Concat(objectParts(without(plan.Objects, isMeter)), ruleParts(plan), objectParts(without(plan.Unused, isMeter)))
		var refusal *flow.Error
		refusal, err = d.commitParts(ctx, nil, control.Encode(request.Version(), request.XID()), parts, contents, func(ofp.Message) {})
		done = refusal == nil
	}
	if !done || err != nil {
		return false, cmp.Or(err, d.unmake(ctx, created))
	}
	if _, err := d.sendObjects(ctx, without(plan.Unused, isGroup), errs); err != nil {
		return false, err
	}
	d.observeCommitted(contents, true, f.now)
	d.renew(plan.Renewed, held, f.now)
	for i := range f.commits {
		m := ofp.Message(f.events[i].Raw)
		control, _ := ofp.ParseBundleControl(m)
		f.replies[i] = append(f.replies[i], ofp.BundleControl{ID: control.ID, Op: ofp.BundleCommitReply}.Encode(m.Version(), m.XID()))
	}
	return true, nil
}

// created returns the deletes of the objects that a plan makes, and that the switch does not have yet.
func (d *Dispatcher) created(plan *reload.Plan) (deletes []reload.Message) {
	for _, m := range slices.Backward(plan.Objects) {
		if keys, adds := objects.Keys(m.Raw); adds {
			deletes = append(deletes, reload.Message{Raw: objects.Deletion(keys[0], m.Raw.Version())})
		}
	}
	return deletes
}

// unmake takes back objects that a plan has made, so that the controller's own adds of them can succeed.
func (d *Dispatcher) unmake(ctx context.Context, deletes []reload.Message) error {
	made := slices.DeleteFunc(deletes, func(m reload.Message) bool {
		keys, _ := objects.Keys(m.Raw)
		return !d.objects.Has(keys[0])
	})
	_, err := d.sendObjects(ctx, made, make([]*flow.Error, 1))
	return err
}

func (d *Dispatcher) noteAllAccepted(events []trace.Event, errs []*flow.Error, now time.Time) {
	for i := range events {
		if e := &events[i]; e.Kind == trace.Mod && errs[i] == nil {
			d.noteAccepted(&e.Mod, now)
			d.direct.run(&e.Mod)
		}
	}
}

// planReload returns the plan, or nil if the events must run as they came, and the entries that it relies on.
func (d *Dispatcher) planReload(ctx context.Context, events []trace.Event, now time.Time) (*reload.Plan, map[flow.Key]device.Entry, error) {
	var selectors []*flow.Mod
	taken, adds, wipesObjects := 0, 0, false
	for i := range events {
		e := &events[i]
		if !reload.Takes(e) {
			continue
		}
		taken++
		wipesObjects = wipesObjects || e.Kind == trace.Message
		if e.Kind != trace.Mod {
			continue
		}
		d.doubts.noteMod(&e.Mod)
		switch {
		case d.doubts.evicting.Has(e.Mod.Table) && e.Mod.Command == flow.Add, d.heldBack.Len() > 0:
			return nil, nil, nil
		case e.Mod.Command == flow.Add:
			adds++
		case e.Mod.Command == flow.Delete:
			selectors = append(selectors, &flow.Mod{Rule: flow.Rule{Match: e.Mod.Match, Table: e.Mod.Table}})
		}
	}
	if taken < 2 {
		return nil, nil, nil
	}
	const fewSelectors = 64
	readdsStrictly := adds > 0 && slices.ContainsFunc(events, deletesStrictly)
	if wipesObjects || readdsStrictly || len(selectors) > fewSelectors {
		selectors = nil
	}
	held, unreadable, err := d.refresh(ctx, selectors, now)
	if err != nil || unreadable {
		return nil, nil, err
	}
	if known, err := d.knowsObjects(ctx, events); err != nil || !known {
		return nil, nil, err
	}
	plan, _ := reload.Make(reload.Switch{
		Table: d.Table(), Objects: d.objects, Profile: d.config.Profile, Capacity: d.config.Capacity,
		Accepts: func(m *flow.Mod) bool { return d.accepts(m, held[m.Key()].Rule) },
		Keeps:   func(m *flow.Mod) bool { return keeps(d.Versions()[0], held[m.Key()].Rule, m) },
	}, events)
	return plan, held, nil
}

// knowsObjects asks the switch for its groups and its meters, if the events add any. A
// plan leaves out the wipe of those, so it must know just what that would have removed.
func (d *Dispatcher) knowsObjects(ctx context.Context, events []trace.Event) (bool, error) {
	for _, kind := range []ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod} {
		adds := func(e trace.Event) bool {
			return e.Kind == trace.Message && objects.AddsGroupOrMeter(e.Raw) && ofp.Message(e.Raw).Type() == kind
		}
		if !slices.ContainsFunc(events, adds) {
			continue
		}
		if same, err := d.refreshObjects(ctx, kind); err != nil || !same {
			return false, err
		}
	}
	return true, nil
}

func deletesStrictly(e trace.Event) bool {
	return e.Kind == trace.Mod && e.Mod.Command == flow.DeleteStrict
}

// accepts reports whether the switch is known to accept an add. held is its rule with that key, or nil.
func (d *Dispatcher) accepts(m *flow.Mod, held *flow.Rule) bool {
	return d.pipe.Vouches(m) || (held != nil && ofp.Reports(d.Versions()[0], held, &m.Rule))
}

// keeps reports whether the switch's entry is just as the add m would leave it.
func keeps(v ofp.Version, held *flow.Rule, m *flow.Mod) bool {
	hasFlags := ofp.Version(m.Version) != ofp.V10 && v != ofp.V10
	return recovery.Same(v, held, &m.Rule) && (!hasFlags || held.Flags&steeringFlags == m.Flags&steeringFlags)
}

// runReload sends a plan. It is not sure of the errors if the switch has refused an object or found a table full.
func (d *Dispatcher) runReload(ctx context.Context, plan *reload.Plan, errs []*flow.Error, now time.Time) (sure bool, err error) {
	sure, err = d.sendObjects(ctx, plan.Objects, errs)
	parts := []struct {
		steps   []reload.Step
		caution pipeline.Caution
	}{
		{plan.First, pipeline.Caution{KeepOrder: true}},
		{plan.Difference, pipeline.Caution{Shared: true}},
		{plan.Replaced, pipeline.Caution{KeepOrder: true}},
		{plan.Last, pipeline.Caution{KeepOrder: true}},
	}
	for _, part := range parts {
		if sure && err == nil {
			sure, err = d.sendSteps(ctx, part.steps, part.caution, errs, now)
		}
	}
	if !sure || err != nil {
		return false, err
	}
	// The controller had deleted the rule that a refused add was to overwrite.
	var stale []reload.Step
	for _, step := range plan.Overwrites {
		if r := d.Table().Get(step.Mod.Key()); r != nil && errs[step.Origin] != nil {
			deletion := &flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}
			stale = append(stale, reload.Step{Mod: deletion, Origin: step.Origin})
		}
	}
	if _, err := d.sendSteps(ctx, stale, pipeline.Caution{Shared: true}, errs, now); err != nil {
		return false, err
	}
	return d.sendObjects(ctx, plan.Unused, errs)
}

func (d *Dispatcher) sendSteps(ctx context.Context, steps []reload.Step, c pipeline.Caution, errs []*flow.Error, now time.Time) (sure bool, err error) {
	if len(steps) == 0 {
		return true, nil
	}
	mods := make([]*flow.Mod, len(steps))
	for i, step := range steps {
		mods[i] = step.Mod
	}
	d.pipe.Caution = c
	refusals, err := d.apply(ctx, mods, now)
	sure = true
	for i, refusal := range refusals {
		if refusal != nil {
			errs[steps[i].Origin], sure = refusal, sure && refusal.Code != flow.TableFull
		}
	}
	return sure, err
}

func (d *Dispatcher) sendObjects(ctx context.Context, messages []reload.Message, errs []*flow.Error) (accepted bool, err error) {
	for _, m := range messages {
		outcome := make([]*flow.Error, 1)
		err := d.forward(ctx, nil, []trace.Event{{Kind: trace.Message, Raw: m.Raw}}, outcome, func(ofp.Message) {})
		if err != nil || outcome[0] != nil {
			errs[m.Origin] = outcome[0]
			return false, err
		}
	}
	return true, nil
}

// runAsTheyCame applies the events of a reload, from the given one on, in the controller's order.
func (d *Dispatcher) runAsTheyCame(ctx context.Context, f flush, from int) error {
	var steps []reload.Step
	send := func() error {
		_, err := d.sendSteps(ctx, steps, pipeline.Caution{Shared: true, KeepOrder: true}, f.errs, f.now)
		for _, step := range steps {
			if f.errs[step.Origin] == nil {
				d.noteAccepted(step.Mod, f.now)
				d.direct.run(step.Mod)
			}
		}
		steps = nil
		return err
	}
	for i := from; i < len(f.events); i++ {
		e := &f.events[i]
		contents, commits := f.commits[i]
		if e.Kind == trace.Mod {
			steps = append(steps, reload.Step{Mod: &e.Mod, Origin: i})
		}
		if e.Kind != trace.Message || (!commits && !reload.Takes(e)) {
			continue
		}
		keep := func(reply ofp.Message) { f.replies[i] = append(f.replies[i], reply) }
		err := send()
		if err == nil && commits {
			f.errs[i], err = d.commitContents(ctx, nil, e.Raw, contents, keep)
		} else if err == nil {
			err = d.forward(ctx, nil, f.events[i:i+1], f.errs[i:i+1], keep)
		}
		if err != nil {
			return err
		}
	}
	return send()
}
