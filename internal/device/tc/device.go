package tc

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/must"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/wait"
	"tailor/profiles"
)

// Kind is this kind of device.
var Kind = device.Kind{
	Claims: func(address string) bool { return strings.HasPrefix(address, Prefix) },
	Syntax: Prefix + "DEVICE",
	Check: func(address string) error {
		_, err := ParseAddress(address)
		return err
	},
	Open: func(address string, _ *tls.Config) (device.Endpoint, error) {
		a, err := ParseAddress(address)
		return endpoint{address: a}, err
	},
}

type endpoint struct {
	device.Dialled
	address Address
}

// Connect implements [device.Endpoint].
func (e endpoint) Connect(ctx context.Context, o device.Options) (device.Device, error) {
	return device.Persist(ctx, o, func() (device.Device, error) {
		t, err := openTable(e.address)
		if err != nil {
			return nil, fmt.Errorf("%s%s: %w", Prefix, e.address.Device, err)
		}
		return newIngress(t, cmp.Or(o.Slots.Profile, assumedProfile())), nil
	})
}

// assumedProfile returns the built-in profile, whose costs are only of the right size.
func assumedProfile() *profiles.Profile { return must.Get(profiles.Load("linux-tc")) }

// expiryEvery is how often timeouts are looked at.
const expiryEvery = 250 * time.Millisecond

// An ingress is a table as a [device.Device]. It plays an OpenFlow 1.3 switch, with
// statistics, timeouts and flow-removed messages.
type ingress struct {
	profile  *profiles.Profile
	listener atomic.Pointer[device.Listener]
	life     context.Context
	end      context.CancelCauseFunc
	expiring sync.WaitGroup

	mu        sync.Mutex
	table     *table
	responder responder.Responder
}

func newIngress(t *table, profile *profiles.Profile) *ingress {
	d := &ingress{profile: profile, table: t}
	d.responder = responder.Responder{DatapathID: t.datapathID(), Description: t.description(), Table: &t.rules}
	d.life, d.end = context.WithCancelCause(context.Background())
	d.expiring.Go(func() {
		for wait.Beat(d.life, expiryEvery) {
			_ = d.use(d.expire) // Err reports it
		}
	})
	return d
}

// use runs work alone, and ends the device if it fails. The messages that it returns are announced.
func (d *ingress) use(work func() ([]ofp.Message, error)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.Err(); err != nil {
		return err
	}
	events, err := work()
	if err != nil {
		d.end(fmt.Errorf("%s%s: %w", Prefix, d.table.ingress.name, err))
		return d.Err()
	}
	if listener := d.listener.Load(); listener != nil {
		for _, m := range events {
			(*listener)(nil, m)
		}
	}
	return nil
}

// Traits implements [backends.Backend].
func (d *ingress) Traits() backends.Traits { return backends.Traits{InOrder: true} }

// Info implements [device.Device].
func (d *ingress) Info() device.Info {
	return device.Info{
		Description: d.responder.Description, DatapathID: d.responder.DatapathID, Versions: []ofp.Version{ofp.V13},
		Profile: d.profile, Warning: d.table.warning,
	}
}

// Work implements [device.Device]. What a chip does inside cannot be seen.
func (d *ingress) Work() device.Work { return device.Work{} }

// Apply implements [backends.Backend].
func (d *ingress) Apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	err = d.use(func() (events []ofp.Message, err error) {
		var deleted []reading
		rejected, deleted, err = d.table.apply(ctx, steps)
		for _, r := range deleted {
			events = d.appendRemoved(events, r, ofp.RemovedDelete)
		}
		return events, err
	})
	return rejected, err
}

// Vet returns the reason why Apply is sure to reject a step that leaves the rule New, or nil.
func (d *ingress) Vet(step backends.Step) *flow.Error {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, refusal := d.table.writes(step.New, 0, false)
	return refusal
}

func (d *ingress) expire() (events []ofp.Message, err error) {
	expired, err := d.table.expire(time.Now())
	for _, e := range expired {
		reason := ofp.RemovedIdleTimeout
		if e.hard {
			reason = ofp.RemovedHardTimeout
		}
		events = d.appendRemoved(events, e.reading, reason)
	}
	return events, err
}

func (d *ingress) appendRemoved(events []ofp.Message, r reading, reason uint8) []ofp.Message {
	if m := d.responder.RemovedWith(r.stats(), reason); m != nil {
		return append(events, m)
	}
	return events
}

func (r reading) stats() ofp.FlowStats {
	return ofp.FlowStats{Rule: *r.rule, Duration: r.age, Packets: r.packets, Bytes: r.bytes}
}

// Rules implements [device.Device].
func (d *ingress) Rules(_ context.Context, selectors ...*flow.Mod) (entries []device.Entry, err error) {
	err = d.use(func() ([]ofp.Message, error) {
		readings, err := d.table.readSelected(selectors)
		for _, r := range readings {
			entries = append(entries, device.Entry{Rule: r.rule, Age: r.age, Packets: r.packets, Bytes: r.bytes})
		}
		return nil, err
	})
	return entries, err
}

// Forward implements [device.Device]. Groups, meters, bundles and packet-outs are refused.
func (d *ingress) Forward(_ context.Context, _ device.Channel, messages []byte, answer func(ofp.Message)) error {
	var replies []ofp.Message
	err := d.use(func() ([]ofp.Message, error) {
		for m := range ofp.Each(messages) {
			if err := d.readCountersFor(m); err != nil {
				return nil, err
			}
			if m.Type() != ofp.TypeBarrierRequest && !objects.Deletes(m) { // there is no object to delete
				replies = append(replies, d.responder.Answer(m)...)
			}
		}
		return nil, nil
	})
	for _, reply := range replies {
		answer(reply)
	}
	return err
}

// readCountersFor asks the kernel for what the answer to m needs.
func (d *ingress) readCountersFor(m ofp.Message) error {
	if _, err := ofp.ParseFlowQuery(m); m.Type() != ofp.TypeMultipartRequest || err != nil {
		return nil
	}
	readings, err := d.table.read()
	byRule := make(map[*flow.Rule]reading, len(readings))
	for _, r := range readings {
		byRule[r.rule] = r
	}
	d.responder.Stats = func(r *flow.Rule) ofp.FlowStats { return byRule[r].stats() }
	return err
}

// Open implements [device.Device]. All controllers share the one table.
func (d *ingress) Open(context.Context, ofp.Version, bool) (device.Channel, error) {
	return nil, errors.ErrUnsupported
}

// Listen implements [device.Device].
func (d *ingress) Listen(l device.Listener) { d.listener.Store(&l) }

// Resign implements [device.Device]. The kernel knows no roles.
func (d *ingress) Resign(context.Context) error { return nil }

// Done implements [device.Device].
func (d *ingress) Done() <-chan struct{} { return d.life.Done() }

// Err implements [device.Device].
func (d *ingress) Err() error { return context.Cause(d.life) }

// Close implements [device.Device]. The filters stay.
func (d *ingress) Close() {
	d.end(net.ErrClosed)
	d.expiring.Wait()
	_ = d.table.close() // nothing is buffered
}
