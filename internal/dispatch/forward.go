package dispatch

import (
	"bytes"
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// Forward sends the switch messages other than flow-mods, and returns when it has
// dealt with them. They go without a barrier between them, on the given channel
// or, if that is nil, on the device's own connection. answer gets each reply and
// error. No event may be waiting for a flush.
func (d *Dispatcher) Forward(ctx context.Context, on device.Channel, events []trace.Event, answer func(ofp.Message)) (*Batch, error) {
	b := d.begin(events)
	if err := d.forward(ctx, on, events, b.Errors, answer); err != nil {
		return nil, err
	}
	return d.finish(), nil
}

// IsReaction reports whether the events are the add of a new rule and packet-outs, and the
// pipeline could do nothing for that add. [Dispatcher.Forward] may then send them at once,
// with a barrier in between, which spares the packet a wait for that barrier's reply.
func (d *Dispatcher) IsReaction(events []trace.Event) bool {
	translates := d.renumber != nil || d.responder != nil || d.heldBack.Len() > 0
	startsWithMod := len(events) >= 2 && events[0].Kind == trace.Mod
	if translates || !startsWithMod || d.config.Profile.BarrierLag > 0 {
		return false
	}
	m := &events[0].Mod
	isNewRule := m.Command == flow.Add && ofp.Version(m.Version) >= ofp.V13 && d.Table().Get(m.Key()) == nil
	return isNewRule && !slices.ContainsFunc(events[1:], func(e trace.Event) bool { return ofp.Message(e.Raw).Type() != ofp.TypePacketOut })
}

func (d *Dispatcher) forward(ctx context.Context, on device.Channel, events []trace.Event, errs []*flow.Error, answer func(ofp.Message)) error {
	if d.rebuilds(&events[0]) {
		var err error
		errs[0], err = d.commit(ctx, on, &events[0], answer)
		return err
	}
	var messages []byte
	for i := range events {
		m := ofp.Message(events[i].Raw)
		if err := d.leaveAloneFor(ctx, m); err != nil {
			return err
		}
		if !d.withholds(&events[i]) {
			messages = append(messages, d.overRestored(m)...)
		}
		if events[i].Kind == trace.Mod { // a switch may reorder what no barrier separates
			messages = append(messages, ofp.New(m.Version(), ofp.TypeBarrierRequest, 0, nil)...)
		}
	}
	isReaction := events[0].Kind == trace.Mod
	err := d.send(ctx, on, messages, func(reply ofp.Message) {
		if isReaction && reply.Type() == ofp.TypeBarrierReply {
			return
		}
		if refusal, err := ofp.ParseError(reply); err == nil {
			if i, ok := culprit(events, errs, reply); ok {
				errs[i] = refusal.Flow()
			}
		}
		answer(d.corrected(events[0].Raw, reply))
	})
	if err != nil {
		return err
	}
	for i := range events {
		if err := d.observe(ctx, &events[i], errs[i] == nil); err != nil {
			return err
		}
	}
	return nil
}

// send passes messages to the device, or answers in its place.
func (d *Dispatcher) send(ctx context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	if d.responder != nil {
		d.respond(messages, answer)
		return nil
	}
	if len(messages) == 0 {
		return nil
	}
	return d.device.Forward(ctx, on, messages, answer)
}

// overRestored turns the add of an object that tailor has restored into messages
// that replace it. The controller has seen the switch restart, and expects no such object.
func (d *Dispatcher) overRestored(m ofp.Message) []byte {
	if len(d.restored) == 0 {
		return m
	}
	keys, _ := objects.Keys(m)
	restored := len(keys) > 0
	for _, key := range keys {
		restored = restored && (d.restored[key] || !d.objects.Has(key))
		delete(d.restored, key)
	}
	if !restored {
		return m
	}
	return slices.Concat(d.objects.Overwrite(m)...)
}

// culprit returns the first event without a refusal that an error message
// quotes. A controller may give all its messages one transaction id, so that
// decides only if the quote is of no help.
func culprit(events []trace.Event, errs []*flow.Error, reply ofp.Message) (index int, ok bool) {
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
	// A commit fails with the error of a message in its bundle.
	failsCommit := ofp.Message(events[0].Raw).Type() == ofp.TypeBundleControl && errs[0] == nil
	return index, ok || failsCommit
}

// observe makes tailor's copy follow a message that the switch has dealt with.
func (d *Dispatcher) observe(ctx context.Context, e *trace.Event, accepted bool) error {
	if e.Kind == trace.Mod {
		d.observeReaction(&e.Mod, accepted)
		return nil
	}
	d.followDraft(e, accepted)
	d.observeCommitted(d.bundles.Note(e.Switch, e.Raw, accepted), false, time.Now())
	if !accepted {
		return nil
	}
	reason := ofp.RemovedDelete
	if ofp.Message(e.Raw).Type() == ofp.TypeGroupMod {
		reason = ofp.RemovedGroupDelete
	}
	return d.remove(ctx, d.observeMessage(e.Raw), reason)
}

func (d *Dispatcher) observeReaction(add *flow.Mod, accepted bool) {
	if accepted {
		d.observeMod(add, false, time.Now())
		return
	}
	d.batch.Mods++
	d.batch.Rejected++
}

// observeCommitted takes events that have had their effect in a bundle. rebuilt says that the bundle was tailor's own.
func (d *Dispatcher) observeCommitted(events []trace.Event, rebuilt bool, now time.Time) {
	var orphans []*flow.Rule
	for i := range events {
		e := &events[i]
		if e.Kind == trace.Mod {
			d.observeMod(&e.Mod, rebuilt, now)
			continue
		}
		for _, r := range d.observeMessage(e.Raw) {
			d.follow(d.pipe.Observe(&flow.Mod{Command: flow.DeleteStrict, Rule: *r}, now), now)
			orphans = append(orphans, r)
		}
	}
	if d.renumber != nil { // it has seen the bundle's mods, which may have added an orphan again
		d.renumber.Forget(slices.DeleteFunc(orphans, func(r *flow.Rule) bool { return d.Table().Get(r.Key()) != nil }))
	}
}

// observeMod takes a mod that has had its effect without the pipeline, as in a bundle.
func (d *Dispatcher) observeMod(m *flow.Mod, rebuilt bool, now time.Time) {
	d.doubts.noteMod(m)
	d.follow(d.pipe.Observe(m, now), now)
	d.noteAccepted(m, now)
	d.direct.run(m)
	d.batch.Mods++
	if !rebuilt {
		d.bundled++
		d.gate.price.run(m)
	}
}

// observeMessage takes any other accepted message, and returns the rules that go with the objects that it deletes.
func (d *Dispatcher) observeMessage(m ofp.Message) []*flow.Rule {
	d.doubts.noteMessage(m)
	d.objects.Note(m)
	if !objects.Deletes(m) {
		return nil
	}
	d.pipe.Distrust()
	for _, r := range objects.Orphans(&d.heldBack, m) {
		d.heldBack.Commit(flow.Change{Old: r})
	}
	return objects.Orphans(d.Table(), m)
}

// Repeat sends a message that an earlier owner may have sent already, and
// returns the switch's refusal. It is none that the object to be added exists,
// if tailor does not know of it: this very message has made it.
func (d *Dispatcher) Repeat(ctx context.Context, e *trace.Event) (*Batch, error) {
	b := d.begin([]trace.Event{*e})
	if err := d.repeat(ctx, b.Events, b.Errors); err != nil {
		return nil, err
	}
	return d.finish(), nil
}

func (d *Dispatcher) repeat(ctx context.Context, event []trace.Event, errs []*flow.Error) error {
	exists := false
	err := d.forward(ctx, nil, event, errs, func(reply ofp.Message) { exists = exists || objects.Exists(reply) })
	keys, _ := objects.Keys(event[0].Raw)
	if exists && !slices.ContainsFunc(keys, d.objects.Has) {
		errs[0] = nil
		d.objects.Note(event[0].Raw)
	}
	return err
}

// Lasting reports whether a message sets something up on the switch. Unlike a
// packet-out or a request, it then means the same however late it comes.
func Lasting(e *trace.Event) bool {
	switch ofp.Message(e.Raw).Type() {
	case ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypeTLVTableMod, ofp.TypePortMod, ofp.TypeTableMod:
		return true
	case ofp.TypeSetConfig:
		return e.Switch == "" // part of a controller's belongs to its connection
	}
	return false
}
