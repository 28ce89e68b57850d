// Package frontend speaks OpenFlow for one switch. It makes transactions of what the controllers say,
// commits them, and turns what the switch says into what they expect:
//
//	flow-mods, barriers    window.go, gather.go, reload.go ─┐
//	bundles, reactions     commit.go, forward.go ───────────┼─ reconcile ─ meter.go ─ device
//	time, a new connection upkeep.go, recover.go ───────────┘
//	replies, events        replies.go ◀──────────────────────────────────────────────┘
//
// A [Front] alone decides when to flush. Its caller gives it events by [Front.Take], and calls
// [Front.Tick] when [Front.Due] says. serve and replay both do, whatever kind of device they have.
package frontend

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/pipeline"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
	"tailor/profiles"
)

// Config says how a front end treats its switch.
type Config struct {
	pipeline.Config
	// Name tells the switch from others. One that has no datapath id gets it from this.
	Name string
	// Report is given the outcome of all that is done, in the order of the events. Its error ends the front end.
	Report func(*Batch) error
	// Now is the clock, which must be safe for concurrent use. It is [time.Now] if nil.
	Now func() time.Time
	// Cautious takes the switch straight back to the controller's priorities, without a look at its numbering.
	Cautious bool
	// Audits has the switch compared with the records every few seconds.
	Audits bool

	// Held are the rules with which a modelled device was made.
	Held []*flow.Rule
	// Fit has the priorities that the switch takes, if it has proved fit for renumbering.
	Fit *profiles.Priorities
	// Permit, if not nil, is asked before each write. Its error ends the front end.
	Permit func() error
	// Tap, if not nil, is shown the steps that the device gets, and those that it rejects.
	Tap     func([]backends.Step, []backends.Rejection)
	Watcher reconcile.Watcher
}

// A Sender is where some events come from: a controller's session, a publisher or a trace.
type Sender interface {
	// MergesBarriers reports whether its barriers may share a batch with later mods.
	MergesBarriers() bool
	// MayWrite reports whether its role lets it write to the switch. Only then can a message be put off.
	MayWrite() bool
	// Reacts reports whether Pass takes an add and the packet-outs that follow it.
	Reacts() bool
	// Pass deals with the first of the events, which is a message, and perhaps with some that follow. It returns
	// the refusal of each, or nil. It uses forward to send them to the switch.
	Pass(events []event.Event, forward Forward) ([]*flow.Error, error)
	// Silent reports whether it has sent nothing about rules for so long, where its bytes arrive,
	// and nothing that it has sent is still on its way.
	Silent(time.Duration) bool
}

// A Front belongs to one goroutine. After an error the state of the switch
// is unknown, and only [Front.Switch] and [Front.Close] may still be used.
type Front struct {
	config Config
	device *meter
	rules  *reconcile.Switch
	// responder answers for a device that does not speak OpenFlow, and is nil for one that does.
	responder *responder.Responder
	nicira    bool
	// reloadable says that a wipe on this device is worth gathering. A passive device has a cache for that,
	// and the published schemes are to run as they were described.
	reloadable bool

	window window
	reload *gathering // nil unless one is open
	cut    *cutShort  // the last reload that ended with rules missing
	batch  Batch
	upkeep upkeep
	notes  recovery.Notes // as the recovery has left them
	fed    bool           // a controller has written to the switch
	// warnings are those that have been found once, and hold for as long as the connection.
	warnings []string

	// What the switch holds beside its rules.
	objects  *objects.Set
	restored map[objects.Key]bool // the objects that tailor has put back, and no controller has named since
	bundles  bundles.Open
	drafts   map[bundleID]*draft
	decoder  ofp.Decoder // for what is in bundles

	heard    heard
	listener atomic.Pointer[device.Listener]
}

// Connect meets a device, and returns its front end. The caller closes that.
func Connect(ctx context.Context, at device.Endpoint, c Config, o device.Options) (*Front, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	onOp := o.Slots.OnOp
	o.Slots = c.Slots()
	o.Slots.OnOp, o.Permit, o.Observe = onOp, c.Permit, c.Observe
	dev, err := at.Connect(ctx, o)
	if err != nil {
		return nil, err
	}
	if dev.Info().Modelled {
		c.Held = o.Saved
	}
	f, err := New(ctx, dev, c)
	if err != nil {
		dev.Close()
	}
	return f, err
}

// New returns the front end of a device. Unless that holds just [Config.Held], it must recover before any other use.
func New(ctx context.Context, dev device.Device, c Config) (_ *Front, err error) {
	info := dev.Info()
	c.Profile = cmp.Or(c.Profile, info.Profile, profiles.Default())
	c.Batch, c.ReloadWait = cmp.Or(c.Batch, pipeline.DefaultBatch), cmp.Or(c.ReloadWait, pipeline.DefaultReloadWait)
	if c.Now == nil {
		c.Now = time.Now
	}
	f := &Front{config: c, device: newMeter(dev, c), objects: new(objects.Set), drafts: map[bundleID]*draft{}}
	f.nicira, f.reloadable = info.Nicira, !dev.Traits().Implied().Passive && c.Folds() && c.Batch != 1
	f.heard.signal = make(chan struct{}, 1)
	f.upkeep.nextAudit = c.Now().Add(auditEvery)
	o := reconcile.Options{Held: c.Held, Since: c.Now(), Dialect: dialect(info), Inert: len(info.Versions) == 0, Fit: c.Fit, Watcher: c.Watcher}
	if !o.Inert {
		o.Examiner = examiner{f}
	}
	if c.Renumber {
		o.Capacities, err = f.Capacities(ctx)
	}
	if err == nil {
		f.rules, err = reconcile.New(f.device, c.Config, o)
	}
	if err != nil {
		return nil, err
	}
	f.config.Config = f.rules.Config()
	if o.Inert {
		f.responder = f.newResponder()
	}
	dev.Listen(f.hear)
	return f, nil
}

// Device returns the device, for what it says of itself and of its connection.
func (f *Front) Device() device.Device { return f.device }

// Capacities asks the device for the sizes of its tables, if it can tell.
func (f *Front) Capacities(ctx context.Context) (map[uint8]int, error) {
	sized, ok := f.device.Device.(interface {
		Capacities(context.Context) (map[uint8]int, error)
	})
	if !ok {
		return nil, nil
	}
	return sized.Capacities(ctx)
}

// Switch returns the reconciler, to be read.
func (f *Front) Switch() *reconcile.Switch { return f.rules }

// Close ends the connection to the device.
func (f *Front) Close() { f.device.Close() }

// Take deals with events that have just arrived. Some may wait for later ones, and must not change until they are reported.
func (f *Front) Take(ctx context.Context, from Sender, events []event.Event) error {
	now := f.config.Now()
	for i := 0; i < len(events) && f.nicira; i++ {
		Imply(&events[i])
	}
	if f.isReaction(from, events) {
		taken, err := f.pass(ctx, from, events)
		if err != nil {
			return err
		}
		events = events[taken:]
	}
	for len(events) > 0 {
		e, taken := &events[0], 1
		var err error
		switch {
		case f.beginsReload(from, e):
			err = f.beginReload(ctx, now)
			taken = 0
		case f.reload != nil:
			taken, err = f.gather(ctx, from, events, now)
		case e.Kind == event.Message && e.Raw != nil:
			taken, err = f.pass(ctx, from, events)
		case f.window.add(e, from, &f.config, now):
			err = f.flush(ctx)
		}
		if err != nil {
			return err
		}
		events = events[taken:]
	}
	return nil
}

// Idle reports whether every event has been reported.
func (f *Front) Idle() bool { return len(f.window.events) == 0 && f.reload == nil }

// Reloading reports whether rules have been wiped and are still awaited.
func (f *Front) Reloading() bool { return f.reload != nil && f.reload.awaits() }

// Settle says that no more is coming for now. It flushes, unless that would cut a reload short.
func (f *Front) Settle(ctx context.Context) error {
	if f.Reloading() {
		return nil
	}
	return f.flush(ctx)
}

// Due returns when to call Tick, or false if there is no need.
func (f *Front) Due() (time.Time, bool) {
	switch {
	case f.reload != nil:
		return f.reload.due(f.config.ReloadWait), true
	case len(f.window.events) > 0:
		return f.window.due(), true
	}
	return f.nextUpkeep()
}

// Woken signals that Tick is due for something that the switch has said.
func (f *Front) Woken() <-chan struct{} { return f.heard.signal }

// Tick does what is due. more says that further events are waiting, so that a window need not close yet.
func (f *Front) Tick(ctx context.Context, more bool) error {
	if cause := f.heard.panicked.Load(); cause != nil {
		panic(*cause)
	}
	now := f.config.Now()
	due, _ := f.Due()
	switch {
	case f.Idle() || now.Before(due):
	case f.reload != nil:
		// The events that wait may be the reload's. But a flood of others must not keep it open.
		if !more || now.Sub(f.reload.last) >= 2*f.config.ReloadWait {
			return f.awaitSilence(ctx, now)
		}
	case !more:
		if err := f.flush(ctx); err != nil {
			return err
		}
	}
	if f.reload != nil {
		return nil
	}
	return f.keepUp(ctx, now, more)
}

// Warnings says what an operator should know of the switch.
func (f *Front) Warnings() []string {
	all := append(f.rules.Warnings(), f.warnings...)
	for _, warning := range []string{f.device.Info().Warning, f.device.contradiction} {
		if warning != "" {
			all = append(all, warning)
		}
	}
	return all
}
