// Package dispatch is the one path between a switch's controllers and its device.
// Everything that names a rule passes it, in both directions:
//
//	flow-mods       Push, Flush ─ pipeline ─┐
//	other messages  Forward ────────────────┼─ renumber ─ gate ─ device
//	events          Listen ◀────────────────┘
//
// A [Dispatcher] belongs to one goroutine, and returns each outcome to its
// caller. serve, replay and emulate all drive one, and so do not know what kind
// of device they have.
package dispatch

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
	"tailor/internal/renumber"
	"tailor/internal/trace"
	"tailor/profiles"
)

// Config says how a dispatcher treats its switch.
type Config struct {
	pipeline.Config
	// Name tells the switch from others. One that has no datapath id gets it from this.
	Name string
	// Renumbered says that the switch may hold priorities that tailor has chosen. Without
	// [pipeline.Config.Renumber], a recovery then puts the controller's back.
	Renumbered bool
	// Tap, if not nil, is shown the steps that the device gets, and those that it rejects.
	Tap func([]backends.Step, []backends.Rejection)
	// Permit, if not nil, is asked before each write. Its error ends the dispatcher.
	Permit func() error
}

// A Dispatcher brings one switch's events to its device. After an error the
// state of the switch is unknown, and the dispatcher must not be used again.
type Dispatcher struct {
	// MergeBarriers lets the barriers that follow share a batch with later mods.
	MergeBarriers bool

	config   Config
	device   device.Device
	passive  bool // the device only stores entries, so tailor does the rest of a switch's work
	priced   bool // the device knows the time of its steps
	gate     gate
	renumber *renumber.Stage // nil if the switch has the controller's priorities
	pipe     *pipeline.Pipeline
	released bool
	// stillRenumbered says why a switch that is not to be renumbered keeps some of tailor's priorities, or is nil.
	stillRenumbered error

	events   []trace.Event // that wait for a flush
	reload   gathering
	turnover turnover
	batch    Batch
	direct   *estimate   // of the controllers' mods, had they gone straight to the switch
	bundled  int         // flow-mods that the batch has sent in bundles
	counted  device.Work // what earlier batches have reported
	borrowed *pipeline.Workspace

	// What the switch holds beside the rules in the pipeline's table.
	objects     *objects.Set
	restored    map[objects.Key]bool // the objects that tailor has put back, and no controller has named since
	bundles     bundles.Open
	drafts      map[bundleID]*draft
	decoder     ofp.Decoder // for what is in bundles
	times       recovery.Times
	offsets     map[flow.Key]device.Offset
	foreign     map[flow.Key]bool // other writers' rules
	heldBack    flow.Table        // wanted rules that could not be restored
	heldBackFor error
	unreadable  int // rules on the switch that tailor does not understand

	doubts    doubts
	removals  *device.Removals
	listener  atomic.Pointer[device.Listener]
	responder *responder.Responder // nil if the device speaks OpenFlow
}

// Connect meets a device, and returns its dispatcher. The caller closes that.
func Connect(ctx context.Context, at device.Endpoint, c Config, o device.Options) (*Dispatcher, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	onOp := o.Slots.OnOp
	o.Slots = c.Slots()
	o.Slots.OnOp, o.Permit = onOp, c.Permit
	dev, err := at.Connect(ctx, o)
	if err != nil {
		return nil, err
	}
	d, err := New(dev, c)
	if err != nil {
		dev.Close()
	}
	return d, err
}

// New returns the dispatcher of a device, whose table it takes to be empty.
func New(dev device.Device, c Config) (*Dispatcher, error) {
	info, traits := dev.Info(), dev.Traits().Implied()
	c.Profile = cmp.Or(c.Profile, info.Profile, profiles.Default())
	c.Capacity = cmp.Or(traits.Capacity, c.Capacity, c.Profile.Capacity)
	c.Exclusive = c.Exclusive || c.Renumber
	d := &Dispatcher{
		MergeBarriers: c.MergeBarriers, config: c, passive: traits.Passive, counted: dev.Work(),
		gate:    gate{Device: dev, permit: c.Permit, tap: c.Tap},
		objects: new(objects.Set), drafts: map[bundleID]*draft{}, times: recovery.Times{},
		offsets: map[flow.Key]device.Offset{}, foreign: map[flow.Key]bool{}, removals: device.NewRemovals(),
	}
	d.device = &d.gate
	if (c.Renumber || c.Renumbered) && !traits.Passive {
		d.renumber = renumber.New(d.device, c.Profile, c.Capacity)
		d.device = d.renumber
	}
	d.priced = d.device.Info().Priced
	if !info.Modelled && !traits.Passive {
		d.direct = newEstimate(c.Profile)
	}
	if driver := c.Profile.Driver; !d.priced && (driver.LeavesHoles() || driver.MovesGroups()) {
		d.gate.price = newEstimate(c.Profile)
	}
	var err error
	d.pipe, err = pipeline.New(c.Config, d.device)
	if err != nil {
		return nil, err
	}
	if len(info.Versions) == 0 {
		d.responder = d.newResponder()
	}
	d.device.Listen(d.hear)
	return d, nil
}

// Device returns the device, for what it says of itself and of its connection.
func (d *Dispatcher) Device() device.Device { return d.device }

// Config returns the settings in effect, with the profile and capacity that the device has brought.
func (d *Dispatcher) Config() Config { return d.config }

func (d *Dispatcher) exclusive() bool { return d.config.Exclusive && !d.released }

// Table returns the switch's rules, without the mods that still wait. It must not be changed.
func (d *Dispatcher) Table() *flow.Table { return d.pipe.Table() }

// Watch shows every plan to w.
func (d *Dispatcher) Watch(w pipeline.Watcher) { d.pipe.Watcher = w }

// Close ends the connection to the device.
func (d *Dispatcher) Close() { d.device.Close() }

// Push takes an event that arrived at the given time, and reports whether the
// caller must now flush. A message is only a fence here: [Dispatcher.Forward] sends it.
func (d *Dispatcher) Push(e *trace.Event, now time.Time) (full bool) {
	if len(d.events) == cap(d.events) {
		d.events = slices.Grow(d.events, len(d.events)+1) // append would grow a large reload in many small steps
	}
	d.events = append(d.events, *e)
	if taken, full := d.gather(e, now); taken {
		return full
	}
	if e.Kind == trace.Mod {
		// If events grows, the pipeline keeps the old copy of the mod, which is as good.
		full = d.pipe.Add(&d.events[len(d.events)-1].Mod, now)
		return full || (d.shortensChurn() && d.turnover.note(&e.Mod))
	}
	d.pipe.Fence(now)
	merges := e.Kind == trace.Barrier && d.MergeBarriers
	return !merges || len(d.events) >= 2*cmp.Or(d.config.Batch, pipeline.DefaultBatch)
}

// Pending returns the number of events that wait for a flush.
func (d *Dispatcher) Pending() int { return len(d.events) }

// Due returns when to call Flush, or false if nothing waits.
func (d *Dispatcher) Due() (time.Time, bool) {
	if d.reload.active {
		return d.reload.last.Add(reloadQuiet), true
	}
	return d.pipe.Due()
}

// Flush applies the events that wait, and returns once the switch has confirmed them.
func (d *Dispatcher) Flush(ctx context.Context, now time.Time) (*Batch, error) {
	b, ordinary := d.begin(d.events), len(d.events)
	g := d.reload
	if g.active {
		ordinary = g.start
	}
	d.events, d.reload, d.turnover = d.events[:0], gathering{}, turnover{}
	if cap(d.events) > largeWindow {
		d.events = nil
	}
	err := d.flushWindow(ctx, b.Events[:ordinary], b.Errors[:ordinary], now)
	if err == nil && ordinary < len(b.Events) {
		err = d.flushReload(ctx, flush{g, b.Events[ordinary:], b.Errors[ordinary:], now})
		b.Replies = make([][]ofp.Message, len(b.Events))
		for i, replies := range g.replies {
			b.Replies[ordinary+i] = replies
		}
	}
	if err == nil {
		err = d.checkRefused(ctx, b)
	}
	if err != nil {
		return nil, err
	}
	b.Rejected = 0
	for i, refusal := range b.Errors {
		if e := &b.Events[i]; refusal != nil && (e.Kind == trace.Mod || e.Refusal != nil) {
			b.Rejected++
		}
	}
	return d.finish(), nil
}

// largeWindow is the most events whose memory is kept for the next window.
const largeWindow = 1 << 14

// flushWindow applies the events whose mods are in the pipeline's window, and leaves their errors in errs.
func (d *Dispatcher) flushWindow(ctx context.Context, events []trace.Event, errs []*flow.Error, now time.Time) error {
	if len(events) == 0 {
		return nil
	}
	caution, relied, err := d.checkBeliefs(ctx, events)
	if err != nil {
		return err
	}
	d.pipe.Caution = caution
	applied, err := d.pipe.Flush(ctx, now)
	if err != nil {
		return err
	}
	d.take(applied, ofp.RemovedDelete, now)
	refusals := applied.Errors
	for i := range events {
		if events[i].Kind != trace.Mod {
			continue
		}
		errs[i], refusals = refusals[0], refusals[1:]
		if errs[i] == nil {
			d.noteAccepted(&events[i].Mod, now)
			d.direct.run(&events[i].Mod)
		}
		if errs[i] == nil && len(relied) > 0 {
			d.keepAges(&events[i].Mod, relied, now)
		}
	}
	return nil
}

// apply sends mods as one hitless batch, and returns their errors.
func (d *Dispatcher) apply(ctx context.Context, mods []*flow.Mod, now time.Time) ([]*flow.Error, error) {
	for _, m := range mods {
		d.doubts.noteMod(m)
	}
	d.keepChanges()
	applied, err := d.pipe.Update(ctx, mods, now)
	if err != nil {
		return nil, err
	}
	d.take(applied, ofp.RemovedDelete, now)
	return applied.Errors, nil
}

// noteAccepted takes account of a mod whose changes are in the table.
func (d *Dispatcher) noteAccepted(m *flow.Mod, now time.Time) {
	d.times.NoteAdd(m, now)
	if len(d.foreign) > 0 && m.Command == flow.Add {
		delete(d.foreign, m.Key())
	}
	if len(d.offsets) > 0 {
		d.followOffsets(m)
	}
	if d.heldBack.Len() > 0 {
		d.updateHeldBack(m)
	}
}

// workspaces are shared by all switches, since few are at work at a time.
var workspaces = sync.Pool{New: func() any { return new(pipeline.Workspace) }}

// Wake borrows the memory that large batches need, until [Dispatcher.Rest]. A
// process with few switches need call neither.
func (d *Dispatcher) Wake() {
	if d.borrowed == nil && len(d.events) == 0 {
		d.borrowed = workspaces.Get().(*pipeline.Workspace)
		d.pipe.Swap(d.borrowed)
	}
}

// Rest returns what Wake has borrowed. No event may be waiting.
func (d *Dispatcher) Rest() {
	if d.borrowed != nil {
		d.pipe.Swap(d.borrowed)
		workspaces.Put(d.borrowed)
		d.borrowed = nil
	}
}
