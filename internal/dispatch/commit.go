package dispatch

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reload"
	"tailor/internal/trace"
)

// This file commits a bundle of tailor's own in the place of a controller's.

// A part is one message of tailor's own bundle, and the controller's event that it stands for.
type part struct {
	mod    *flow.Mod // or nil, for raw
	raw    ofp.Message
	origin int
}

// commit replaces a controller's bundle and commits that. It returns the switch's refusal of the commit.
func (d *Dispatcher) commit(ctx context.Context, on device.Channel, e *trace.Event, answer func(ofp.Message)) (*flow.Error, error) {
	refusal, err := d.discard(ctx, on, e, answer)
	d.followDraft(e, refusal == nil)
	contents := d.bundles.Note(e.Switch, e.Raw, refusal == nil)
	if refusal != nil || err != nil {
		return refusal, err
	}
	return d.commitContents(ctx, on, e.Raw, contents, answer)
}

// discard has the switch drop the bundle that e would commit. If it has done so
// already, the commit goes to it after all, and is refused in its own words.
func (d *Dispatcher) discard(ctx context.Context, on device.Channel, e *trace.Event, answer func(ofp.Message)) (refusal *flow.Error, err error) {
	request := ofp.Message(e.Raw)
	control, _ := ofp.ParseBundleControl(request)
	control.Op = ofp.BundleDiscard
	err = d.send(ctx, on, control.Encode(request.Version(), request.XID()), func(reply ofp.Message) {
		if failure, err := ofp.ParseError(reply); err == nil && reply.XID() == request.XID() {
			refusal = failure.Flow()
		} else if reply.Type() != ofp.TypeBundleControl {
			answer(reply)
		}
	})
	if refusal != nil && err == nil {
		err = d.send(ctx, on, request, answer)
	}
	return refusal, err
}

// commitContents answers a request to commit the given events, whose bundle the switch no longer has.
func (d *Dispatcher) commitContents(ctx context.Context, on device.Channel, request ofp.Message, contents []trace.Event, answer func(ofp.Message)) (*flow.Error, error) {
	now := time.Now()
	var plan *reload.Plan
	var held map[flow.Key]device.Entry
	wipes := slices.ContainsFunc(contents, func(e trace.Event) bool { return reload.Begins(&e) })
	mixed := slices.ContainsFunc(contents, func(e trace.Event) bool { return !reload.Takes(&e) })
	if d.reloads() && wipes && !mixed {
		var err error
		plan, held, err = d.planReload(ctx, contents, now)
		if err != nil {
			return nil, err
		}
	}
	parts := partsOf(contents)
	if plan != nil {
		parts = slices.Concat(objectParts(plan.Objects), ruleParts(plan), objectParts(plan.Unused))
	}
	refusal, err := d.commitParts(ctx, on, request, parts, contents, answer)
	if refusal != nil || err != nil {
		return refusal, err
	}
	d.observeCommitted(contents, true, now)
	if plan != nil {
		d.renew(plan.Renewed, held, now)
	}
	return nil, nil
}

// commitParts has the switch run parts as one bundle, and returns its refusal of that.
func (d *Dispatcher) commitParts(ctx context.Context, on device.Channel, request ofp.Message, parts []part, contents []trace.Event, answer func(ofp.Message)) (refusal *flow.Error, err error) {
	tell := func(reply ofp.Message) {
		if failure, err := ofp.ParseError(reply); err == nil && reply.XID() == request.XID() {
			refusal = cmp.Or(refusal, failure.Flow())
		}
		answer(reply)
	}
	parts, failed, err := d.renumberParts(ctx, parts)
	spoilt := failed != nil
	switch {
	case err != nil:
	case failed != nil:
		control, _ := ofp.ParseBundleControl(request)
		answer(addition(control, &contents[parts[len(parts)-1].origin]).Refuse(ofp.CodeOf(failed)))
		tell(request.Refuse(ofp.BundleMessageFailed))
	default:
		spoilt, err = d.sendBundle(ctx, on, request, parts, contents, tell)
	}
	if err == nil && spoilt && d.renumber != nil {
		if refusal != nil {
			d.renumber.BundleFailed()
		}
		err = d.readopt(ctx, contents)
	}
	return refusal, err
}

// addition returns the message with which a controller has put an event in its bundle.
func addition(bundle ofp.BundleControl, e *trace.Event) ofp.Message {
	m, _ := ofp.BundleAdd{ID: bundle.ID, Flags: bundle.Flags, Message: e.Raw}.Append(nil) // it did fit
	return m
}

func partsOf(contents []trace.Event) []part {
	parts := make([]part, len(contents))
	for i := range contents {
		parts[i] = part{raw: contents[i].Raw, origin: i}
		if contents[i].Kind == trace.Mod {
			parts[i].mod = &contents[i].Mod
		}
	}
	return parts
}

func objectParts(messages []reload.Message) (parts []part) {
	for _, m := range messages {
		parts = append(parts, part{raw: m.Raw, origin: m.Origin})
	}
	return parts
}

func ruleParts(plan *reload.Plan) (parts []part) {
	for _, step := range slices.Concat(plan.First, plan.Last, plan.Difference, plan.Replaced) {
		parts = append(parts, part{mod: step.Mod, origin: step.Origin})
	}
	// A bundle fails with its first error, so it keeps the controller's order.
	slices.SortStableFunc(parts, func(a, b part) int { return a.origin - b.origin })
	return parts
}

// renumberParts gives the mods the switch's priorities. If one is refused, it is the last part.
func (d *Dispatcher) renumberParts(ctx context.Context, parts []part) (renumbered []part, refusal *flow.Error, err error) {
	if d.renumber == nil {
		return parts, nil, nil
	}
	var mods []*flow.Mod
	for _, p := range parts {
		if p.mod != nil {
			mods = append(mods, p.mod)
		} else if err := d.leaveAloneFor(ctx, p.raw); err != nil {
			return nil, nil, err
		}
	}
	sent, refusal, err := d.renumber.Bundle(ctx, mods)
	if err != nil {
		return nil, nil, err
	}
	for _, p := range parts {
		switch {
		case p.mod == nil:
			renumbered = append(renumbered, p)
		case refusal != nil && len(sent) == 1:
			return append(renumbered, p), refusal, nil
		default:
			for _, m := range sent[0] {
				renumbered = append(renumbered, part{mod: m, origin: p.origin})
			}
			sent = sent[1:]
		}
	}
	return renumbered, nil, nil
}

// sendBundle commits parts in the place of a request, and reports whether the switch refused
// anything. An error for a part is told as the answer to the controller's own message.
func (d *Dispatcher) sendBundle(ctx context.Context, on device.Channel, request ofp.Message, parts []part, contents []trace.Event, tell func(ofp.Message)) (spoilt bool, err error) {
	control, _ := ofp.ParseBundleControl(request)
	encoder := ofp.Encoder{Version: request.Version()}
	first := request.XID() + 2 // the open has the id in between
	control.Op = ofp.BundleOpen
	out := []byte(control.Encode(request.Version(), first-1))
	for i, p := range parts {
		inner := slices.Clone(p.raw)
		if p.mod != nil {
			d.bundled++
			d.gate.price.run(p.mod)
			inner, err = encoder.AppendFlowMod(nil, 0, p.mod)
		}
		if err == nil {
			inner.SetXID(first + uint32(i))
			out, err = ofp.BundleAdd{ID: control.ID, Flags: control.Flags, Message: inner}.Append(out)
		}
		if err != nil {
			tell(addition(control, &contents[p.origin]).Refuse(ofp.CodeOf(err)))
			tell(request.Refuse(ofp.BundleMessageFailed))
			return true, nil
		}
	}
	err = d.send(ctx, on, append(out, request...), func(reply ofp.Message) {
		isError := reply.Type() == ofp.TypeError
		spoilt = spoilt || isError
		switch i := reply.XID() - first; {
		case isError && i < uint32(len(parts)):
			own := &contents[parts[i].origin]
			quoted := addition(control, own)
			if e, _ := ofp.ParseError(reply); len(e.Data) >= ofp.HeaderLen && e.Data[1] != quoted[1] {
				quoted = own.Raw // this switch quotes the message within
			}
			restated, _ := ofp.Restate(reply, quoted)
			tell(restated)
		case reply.XID() != first-1:
			tell(reply)
		}
	})
	return spoilt, err
}
