package dispatch

import (
	"context"
	"hash/fnv"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
)

// This file has the way back: what the switch says unasked, and what tailor
// says in the place of a device that does not speak OpenFlow.

// Listen sets the function that gets what the switch sends unasked.
func (d *Dispatcher) Listen(l device.Listener) { d.listener.Store(&l) }

// hear runs on the device's goroutines.
func (d *Dispatcher) hear(from device.Channel, m ofp.Message) {
	if from == nil {
		d.removals.Note(m)
	}
	if l := d.listener.Load(); l != nil {
		(*l)(from, m)
	}
}

// Versions returns the OpenFlow versions that a controller may speak, starting
// with that of the device's own connection.
func (d *Dispatcher) Versions() []ofp.Version {
	if d.responder != nil {
		return []ofp.Version{ofp.V13}
	}
	return d.device.Info().Versions
}

func (d *Dispatcher) newResponder() *responder.Responder {
	id := fnv.New64a()
	id.Write([]byte(d.config.Name))
	return &responder.Responder{DatapathID: id.Sum64(), Description: responder.EmulatedTCAM(d.config.SchemeName()), Capacity: d.config.Capacity, Table: d.Table()}
}

// respond plays a switch without ports: packets go nowhere, and groups and meters are taken on trust.
func (d *Dispatcher) respond(messages []byte, answer func(ofp.Message)) {
	for m := range ofp.Each(messages) {
		switch m.Type() {
		case ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypePacketOut:
		default:
			for _, reply := range d.responder.Answer(m) {
				answer(reply)
			}
		}
	}
}

func (d *Dispatcher) announceRemoved(rules []*flow.Rule, reason uint8) {
	if d.responder == nil {
		return
	}
	l := d.listener.Load()
	for _, r := range rules {
		if m := d.responder.Removed(r, reason); m != nil && l != nil {
			(*l)(nil, m)
		}
	}
}

// remove takes out rules that end without a flow-mod. A switch has done so itself.
func (d *Dispatcher) remove(ctx context.Context, rules []*flow.Rule, reason uint8) error {
	return d.takeOut(ctx, rules, reason, d.responder != nil)
}

// forget takes out rules that the device was found to lack.
func (d *Dispatcher) forget(ctx context.Context, rules []*flow.Rule) error {
	return d.takeOut(ctx, rules, ofp.RemovedDelete, false)
}

func (d *Dispatcher) takeOut(ctx context.Context, rules []*flow.Rule, reason uint8, sendDeletes bool) error {
	if len(rules) == 0 {
		return nil
	}
	d.direct.follow(flow.DeleteStrict, rules)
	if !sendDeletes {
		d.gate.price.follow(flow.DeleteStrict, rules)
	}
	if !sendDeletes && d.renumber != nil {
		d.renumber.Forget(rules)
	}
	d.keepChanges()
	applied, err := d.pipe.Remove(ctx, rules, sendDeletes)
	if err == nil {
		d.take(applied, reason, time.Time{})
	}
	return err
}

// NextExpiry returns when to call Expire, or false if no rule has a hard timeout.
func (d *Dispatcher) NextExpiry() (time.Time, bool) { return d.pipe.NextExpiry() }

// Expire removes the rules whose hard timeout has ended. No event may be waiting.
func (d *Dispatcher) Expire(ctx context.Context, now time.Time) (*Batch, error) {
	d.begin(nil)
	if err := d.remove(ctx, d.pipe.Expired(now), ofp.RemovedHardTimeout); err != nil {
		return nil, err
	}
	return d.finish(), nil
}

// Removals signals that the switch has reported a removal, which [Dispatcher.ForgetRemoved] takes in.
func (d *Dispatcher) Removals() <-chan struct{} { return d.removals.Signal() }

// ForgetRemoved drops the rules that the switch has reported as removed. No event may be waiting.
func (d *Dispatcher) ForgetRemoved(ctx context.Context, _ time.Time) (*Batch, error) {
	d.begin(nil)
	rules, err := d.removals.Take(ctx, d.device, d.Table())
	if err == nil {
		err = d.forget(ctx, rules)
	}
	if err != nil {
		return nil, err
	}
	return d.finish(), nil
}
