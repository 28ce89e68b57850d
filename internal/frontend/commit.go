package frontend

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
	"tailor/internal/reload"
)

// This file commits a controller's bundle, or one of tailor's own in its place.

// commitBundle answers a request to commit, and returns the switch's refusal of it.
func (f *Front) commitBundle(ctx context.Context, p Passage) (refusal *flow.Error, err error) {
	e := &p.Events[0]
	if !f.rebuilds(e) { // the switch has the whole bundle, and runs it as it is
		f.followDraft(e, false)
		own := &ownBundle{Front: f, on: p.On, request: e.Raw, contents: pointersTo(f.bundles.Note(e.Switch, e.Raw, true)), asItIs: true}
		return own.run(ctx, p.Answer)
	}
	contents, refusal, err := f.discard(ctx, p)
	if refusal != nil || err != nil {
		return refusal, err
	}
	return f.commitContents(ctx, p.On, e.Raw, contents, p.Answer)
}

// putOff takes a commit into the reload.
func (f *Front) putOff(ctx context.Context, from Sender, events []event.Event, now time.Time) (taken int, err error) {
	g, place := f.reload, len(f.reload.events)
	refusals, err := from.Pass(events[:1], func(p Passage) ([]*flow.Error, error) {
		contents, refusal, err := f.discard(ctx, p)
		if refusal == nil {
			g.commits[place] = contents
		}
		return []*flow.Error{refusal}, err
	})
	if err != nil {
		return 0, err
	}
	if _, isPutOff := g.commits[place]; !isPutOff {
		g.passed[place] = refusals[0]
	}
	for i := range g.commits[place] {
		f.noteInReload(&g.commits[place][i])
	}
	g.hold(from, &events[0])
	g.asks = true
	return 1, f.noteActivity(ctx, now)
}

// discard has the switch drop the bundle that a passage would commit, and returns its contents. If the
// switch has done so already, the commit goes to it after all, and is refused in its own words.
func (f *Front) discard(ctx context.Context, p Passage) (contents []event.Event, refusal *flow.Error, err error) {
	e := &p.Events[0]
	request := ofp.Message(e.Raw)
	control, _ := ofp.ParseBundleControl(request)
	if draft := f.drafts[bundleID{e.Switch, control.ID}]; draft != nil {
		f.device.sent += draft.mods // they count as sent, though they never run
	}
	control.Op = ofp.BundleDiscard
	err = f.send(ctx, p.On, control.Encode(request.Version(), request.XID()), func(reply ofp.Message) {
		if failure := refusalIn(reply); failure != nil && reply.XID() == request.XID() {
			refusal = failure
		} else if reply.Type() != ofp.TypeBundleControl {
			p.Answer(reply)
		}
	})
	if refusal != nil && err == nil {
		err = f.send(ctx, p.On, request, p.Answer)
	}
	f.followDraft(e, refusal == nil)
	return f.bundles.Note(e.Switch, e.Raw, refusal == nil), refusal, err
}

// commitContents answers a request to commit the given events, whose bundle the switch no longer has.
func (f *Front) commitContents(ctx context.Context, on device.Channel, request ofp.Message, contents []event.Event, answer func(ofp.Message)) (*flow.Error, error) {
	own := &ownBundle{Front: f, on: on, request: request, contents: pointersTo(contents)}
	mixed := slices.ContainsFunc(own.contents, func(e *event.Event) bool { return !reload.Takes(e) || isMeter(e.Raw) })
	if f.reloads() && slices.ContainsFunc(own.contents, reload.Begins) && !mixed {
		if done, err := own.reload(ctx); done || err != nil {
			own.tell(answer)
			return nil, err
		}
	}
	return own.run(ctx, answer)
}

func isMeter(m ofp.Message) bool { return m.Type() == ofp.TypeMeterMod }

// An ownBundle carries a transaction to the switch in the place of a request to commit.
type ownBundle struct {
	*Front
	on       device.Channel
	request  ofp.Message
	contents []*event.Event
	asItIs   bool // the switch has the contents already
	// unbundled says that some mods among the contents came outside of any bundle, so that the switch has not seen them.
	unbundled bool

	// origins has the content behind each mod of the transaction, and others the messages to send beside its steps.
	origins []int
	others  []reload.Message
	// rulesLast puts all steps after the messages that make objects, and before those that delete them.
	rulesLast bool
	answers   []ofp.Message // to the last attempt
	refusal   *flow.Error
}

func (b *ownBundle) tell(answer func(ofp.Message)) {
	for _, m := range b.answers {
		answer(m)
	}
}

// run commits the contents in their order.
func (b *ownBundle) run(ctx context.Context, answer func(ofp.Message)) (*flow.Error, error) {
	t := reconcile.Txn{Via: b.carry}
	b.origins, b.others, b.rulesLast = nil, nil, false
	for i, e := range b.contents {
		if e.Kind == event.Mod {
			t.Mods, b.origins = append(t.Mods, &e.Mod), append(b.origins, i)
			continue
		}
		b.others = append(b.others, reload.Message{Raw: e.Raw, Origin: i})
		lessons := recovery.LessonsOf(e.Raw)
		t.Shared.Join(lessons.Shared)
		t.Evicting.Join(lessons.Evicting)
	}
	_, err := b.commit(ctx, t)
	if err == nil && len(t.Mods) == 0 {
		_, err = b.carry(ctx, nil, nil)
	}
	if err != nil {
		return nil, err
	}
	b.tell(answer)
	if b.refusal != nil {
		return b.refusal, nil
	}
	return nil, b.noteOthers(ctx)
}

// reload commits only the net effect of the contents. It reports false if they must still run as they came.
func (b *ownBundle) reload(ctx context.Context) (done bool, err error) {
	plan, err := b.planReload(ctx, b.contents)
	if plan == nil || err != nil {
		return false, err
	}
	// A switch takes no meter-mod in a bundle.
	split := func(all []reload.Message) (groups, meters []reload.Message) {
		for _, m := range all {
			if isMeter(m.Raw) {
				meters = append(meters, m)
			} else {
				groups = append(groups, m)
			}
		}
		return groups, meters
	}
	groups, meters := split(plan.Objects)
	unusedGroups, unusedMeters := split(plan.Unused)
	b.origins, b.others, b.rulesLast = plan.Origins, slices.Concat(groups, unusedGroups), true
	r, err := b.commitReload(ctx, plan, b.contents, meters, reconcile.Txn{Via: b.carry, Vetted: !b.unbundled && plan.HasObjects})
	if r == nil {
		return false, err
	}
	for _, m := range unusedMeters {
		if _, err := b.forwardObject(ctx, m.Raw); err != nil {
			return false, err
		}
	}
	return true, b.noteOthers(ctx)
}

// noteOthers takes in the messages beside the mods, once they have had their effect.
func (b *ownBundle) noteOthers(ctx context.Context) error {
	t := reconcile.Txn{Kind: reconcile.Removal}
	for _, m := range b.others {
		b.objects.Note(m.Raw)
		if objects.Deletes(m.Raw) { // a later mod may have added an orphan again, so the switch is asked
			t.ObjectsGone, t.Suspects = true, append(t.Suspects, objects.Orphans(b.rules.Table(), m.Raw)...)
			t.Gone = append(t.Gone, objects.Orphans(b.rules.HeldBack(), m.Raw)...)
		}
	}
	if !t.ObjectsGone {
		return nil
	}
	_, err := b.commit(ctx, t)
	return err
}

// A part is one message of tailor's own bundle, and the controller's event that it stands for.
type part struct {
	mod    *flow.Mod // or nil, for raw
	raw    ofp.Message
	origin int
	step   int
}

// carry implements [reconcile.Carrier].
func (b *ownBundle) carry(ctx context.Context, steps []backends.Step, origins []int) (*backends.Rejection, error) {
	b.answers, b.refusal = nil, nil
	var parts []part
	if !b.asItIs {
		parts = b.parts(steps, origins)
	}
	var rejection *backends.Rejection
	note := func(reply ofp.Message, culprit int) {
		b.answers = append(b.answers, reply)
		refusal := refusalIn(reply)
		if refusal == nil {
			return
		}
		rejection = cmp.Or(rejection, &backends.Rejection{Step: culprit, Err: refusal})
		if b.asItIs || reply.XID() == b.request.XID() {
			b.refusal = cmp.Or(b.refusal, refusal)
		}
	}
	if err := b.sendParts(ctx, parts, note); err != nil {
		return nil, err
	}
	if rejection != nil {
		b.refusal = cmp.Or(b.refusal, rejection.Err)
		b.device.sent += len(steps)
		return rejection, nil
	}
	b.device.count(steps, nil)
	return nil, nil
}

func (b *ownBundle) parts(steps []backends.Step, origins []int) (parts []part) {
	for _, m := range b.others {
		parts = append(parts, part{raw: m.Raw, origin: m.Origin})
	}
	for i, step := range steps {
		parts = append(parts, part{mod: step.Mod, origin: b.origins[origins[i]], step: i})
	}
	place := func(p part) int {
		switch {
		case !b.rulesLast:
			return p.origin
		case p.mod != nil:
			return 1
		case objects.Deletes(p.raw):
			return 2
		}
		return 0
	}
	slices.SortStableFunc(parts, func(x, y part) int { return place(x) - place(y) })
	return parts
}

// addition returns the message with which a controller has put an event in its bundle.
func addition(bundle ofp.BundleControl, e *event.Event) ofp.Message {
	m, _ := ofp.BundleAdd{ID: bundle.ID, Flags: bundle.Flags, Message: e.Raw}.Append(nil) // it did fit
	return m
}

// sendParts fills a bundle and commits it. An error for a part is noted as the answer to the controller's own message.
func (b *ownBundle) sendParts(ctx context.Context, parts []part, note func(reply ofp.Message, step int)) error {
	request := b.request
	if b.asItIs {
		return b.send(ctx, b.on, request, func(reply ofp.Message) { note(reply, 0) })
	}
	control, _ := ofp.ParseBundleControl(request)
	encoder := ofp.Encoder{Version: request.Version()}
	first := request.XID() + 2 // the open has the id in between
	control.Op = ofp.BundleOpen
	out := []byte(control.Encode(request.Version(), first-1))
	for i, p := range parts {
		inner := slices.Clone(p.raw)
		var err error
		if p.mod != nil {
			inner, err = encoder.AppendFlowMod(nil, 0, p.mod)
		}
		if err == nil {
			inner.SetXID(first + uint32(i))
			out, err = ofp.BundleAdd{ID: control.ID, Flags: control.Flags, Message: inner}.Append(out)
		}
		if err != nil {
			note(addition(control, b.contents[p.origin]).Refuse(ofp.CodeOf(err)), p.step)
			note(request.Refuse(ofp.BundleMessageFailed), p.step)
			return nil
		}
	}
	answer := func(reply ofp.Message) {
		switch i := reply.XID() - first; {
		case reply.Type() == ofp.TypeError && i < uint32(len(parts)):
			own := b.contents[parts[i].origin]
			quoted := addition(control, own)
			if e, _ := ofp.ParseError(reply); len(e.Data) >= ofp.HeaderLen && e.Data[1] != quoted[1] {
				quoted = own.Raw // this switch quotes the message within
			}
			restated, _ := ofp.Restate(reply, quoted)
			note(restated, parts[i].step)
		case reply.XID() != first-1:
			note(reply, 0)
		}
	}
	// The commit waits until all is in: a switch that refuses an addition would commit the rest without it.
	if err := b.send(ctx, b.on, out, answer); err != nil {
		return err
	}
	if len(b.answers) == 0 {
		return b.send(ctx, b.on, request, answer)
	}
	control.Op = ofp.BundleDiscard
	note(request.Refuse(ofp.BundleMessageFailed), 0)
	return b.send(ctx, b.on, control.Encode(request.Version(), first-1), func(ofp.Message) {})
}
