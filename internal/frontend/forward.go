package frontend

import (
	"bytes"
	"context"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
)

// A Passage is messages that go to the switch without a barrier between them.
type Passage struct {
	// On is the connection, or nil for the device's own.
	On     device.Channel
	Events []event.Event
	// Answer, if not nil, gets each reply and error.
	Answer func(ofp.Message)
	// Again says that an earlier owner may have sent the one message already. It is then no refusal
	// that the object to be added exists, if tailor does not know of it: this very message has made it.
	Again bool
}

// A Forward sends a passage, and returns the refusal of each event once the switch has dealt with them.
type Forward func(Passage) ([]*flow.Error, error)

func (f *Front) forwarder(ctx context.Context) Forward {
	return func(p Passage) ([]*flow.Error, error) { return f.forward(ctx, p) }
}

// pass lets a sender deal with its next messages, after all that came before them.
func (f *Front) pass(ctx context.Context, from Sender, events []event.Event) (taken int, err error) {
	if err := f.flush(ctx); err != nil {
		return 0, err
	}
	b := f.begin(nil)
	refusals, err := from.Pass(events, f.forwarder(ctx))
	if err != nil {
		return 0, err
	}
	b.Events, b.Errors, b.Passed = pointersTo(events[:len(refusals)]), append(b.Errors, refusals...), make(map[int]bool, len(refusals))
	for i := range refusals {
		b.Passed[i] = true
		// The switch shows nothing of a bundle that has ended with its session, so a recovery could take it for committed.
		if _, err := ofp.ParseBundleControl(events[i].Raw); err == nil && refusals[i] != nil && refusals[i].Code == Stale {
			b.Unrecorded = true
		}
	}
	return len(refusals), f.report()
}

// isReaction reports whether the events are the add of a new rule and packet-outs, and nothing could be done for
// that add. They may then go at once, with a barrier in between, which spares the packet a wait for that barrier's reply.
func (f *Front) isReaction(from Sender, events []event.Event) bool {
	if len(events) < 2 || events[0].Kind != event.Mod || !f.Idle() {
		return false
	}
	m := &events[0].Mod
	isOther := func(e event.Event) bool { return e.Raw == nil || ofp.Message(e.Raw).Type() != ofp.TypePacketOut }
	translates := f.rules.Renumbers() || f.responder != nil || f.config.Profile.BarrierLag > 0
	return !translates && !slices.ContainsFunc(events[1:], isOther) && from.Reacts() &&
		m.Command == flow.Add && ofp.Version(m.Version) >= ofp.V13 && f.rules.Table().Get(m.Key()) == nil
}

func (f *Front) forward(ctx context.Context, p Passage) ([]*flow.Error, error) {
	if p.Answer == nil {
		p.Answer = func(ofp.Message) {}
	}
	first := &p.Events[0]
	if control, err := ofp.ParseBundleControl(first.Raw); err == nil && control.Op == ofp.BundleCommit && f.responder == nil {
		refusal, err := f.commitBundle(ctx, p)
		return []*flow.Error{refusal}, err
	}
	if ofp.MonitorsFlows(first.Raw) && f.rules.Renumbers() { // it would show every move
		refusal := ofp.Message(first.Raw).Refuse(ofp.BadMultipart)
		p.Answer(refusal)
		return append(make([]*flow.Error, 0, len(p.Events)), refusalIn(refusal))[:len(p.Events)], nil
	}
	var t reconcile.Txn
	for i := range p.Events {
		if e := &p.Events[i]; e.Kind == event.Message {
			lessons := recovery.LessonsOf(e.Raw)
			t.Shared.Join(lessons.Shared)
			t.Evicting.Join(lessons.Evicting)
		}
	}
	errs := make([]*flow.Error, len(p.Events))
	var err error
	if first.Kind == event.Mod {
		t.Mods = []*flow.Mod{&first.Mod}
		t.Via = func(ctx context.Context, steps []backends.Step, _ []int) (*backends.Rejection, error) {
			f.device.count(steps, nil)
			if err := f.exchange(ctx, p, errs); err != nil || errs[0] == nil {
				return nil, err
			}
			return &backends.Rejection{Err: errs[0]}, nil
		}
	}
	if t.Via != nil || t.Lessons != (reconcile.Lessons{}) {
		_, err = f.commit(ctx, t)
	}
	if err == nil && t.Via == nil {
		err = f.exchange(ctx, p, errs)
	}
	for i := 0; i < len(p.Events) && err == nil; i++ {
		if e := &p.Events[i]; e.Kind == event.Message {
			err = f.observe(ctx, e, errs[i] == nil)
		}
	}
	return errs, err
}

// exchange sends a passage's messages, and leaves their refusals in errs.
func (f *Front) exchange(ctx context.Context, p Passage, errs []*flow.Error) error {
	var messages []byte
	for i := range p.Events {
		e := &p.Events[i]
		if !f.withholds(e) {
			messages = append(messages, f.overRestored(e.Raw)...)
		}
		if e.Kind == event.Mod { // a switch may reorder what no barrier separates
			messages = append(messages, ofp.New(ofp.Message(e.Raw).Version(), ofp.TypeBarrierRequest, 0, nil)...)
		}
	}
	correct, err := f.corrector(ctx, p.Events[0].Raw)
	if err != nil {
		return err
	}
	return f.send(ctx, p.On, messages, func(reply ofp.Message) {
		if p.Events[0].Kind == event.Mod && reply.Type() == ofp.TypeBarrierReply {
			return
		}
		if refusal := refusalIn(reply); refusal != nil && (!p.Again || !f.madeBefore(p.Events[0].Raw, reply)) {
			if i, ok := culprit(p.Events, errs, reply); ok {
				errs[i] = refusal
			}
		}
		p.Answer(correct(reply))
	})
}

func (f *Front) madeBefore(add, reply ofp.Message) bool {
	keys, _ := objects.Keys(add)
	return objects.Exists(reply) && !slices.ContainsFunc(keys, f.objects.Has)
}

func refusalIn(reply ofp.Message) *flow.Error {
	if reply.Type() != ofp.TypeError {
		return nil
	}
	e, err := ofp.ParseError(reply)
	if err != nil {
		return nil
	}
	return e.Flow()
}

// send passes messages to the device, or answers in its place.
func (f *Front) send(ctx context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	if f.responder != nil {
		f.respond(messages, answer)
		return nil
	}
	if len(messages) == 0 {
		return nil
	}
	return f.device.Forward(ctx, on, messages, answer)
}

// overRestored turns the add of an object that tailor has restored into messages
// that replace it. The controller has seen the switch restart, and expects no such object.
func (f *Front) overRestored(m ofp.Message) []byte {
	if len(f.restored) == 0 {
		return m
	}
	keys, _ := objects.Keys(m)
	restored := len(keys) > 0
	for _, key := range keys {
		restored = restored && (f.restored[key] || !f.objects.Has(key))
		delete(f.restored, key)
	}
	if !restored {
		return m
	}
	return slices.Concat(f.objects.Overwrite(m)...)
}

// culprit returns the first event without a refusal that an error message
// quotes. A controller may give all its messages one transaction id, so that
// decides only if the quote is of no help.
func culprit(events []event.Event, errs []*flow.Error, reply ofp.Message) (index int, ok bool) {
	e, _ := ofp.ParseError(reply)
	for i := range events {
		m := ofp.Message(events[i].Raw)
		if errs[i] != nil || m.XID() != reply.XID() {
			continue
		}
		if len(e.Data) >= ofp.HeaderLen && bytes.Contains(m, e.Data) { // it may quote the message within a bundle-add
			return i, true
		}
		if !ok {
			index, ok = i, true
		}
	}
	return index, ok
}

// observe follows a message that the switch has dealt with.
func (f *Front) observe(ctx context.Context, e *event.Event, accepted bool) error {
	f.followDraft(e, accepted)
	f.bundles.Note(e.Switch, e.Raw, accepted)
	if !accepted {
		return nil
	}
	f.objects.Note(e.Raw)
	if !objects.Deletes(e.Raw) {
		return nil
	}
	lessons := reconcile.Lessons{ObjectsGone: true, GroupsGone: ofp.Message(e.Raw).Type() == ofp.TypeGroupMod}
	orphans := slices.Concat(objects.Orphans(f.rules.Table(), e.Raw), objects.Orphans(f.rules.HeldBack(), e.Raw))
	_, err := f.commit(ctx, reconcile.Txn{Kind: reconcile.Removal, Gone: orphans, Lessons: lessons})
	return err
}
