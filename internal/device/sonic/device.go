package sonic

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/device"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/textfile"
	"tailor/internal/wait"
	"tailor/profiles"
)

// Kind is one ACL as a device for flow-mods.
var Kind = device.Kind{
	Claims: Claims,
	Syntax: scheme + "[:SOCKET],table=NAME",
	Check: func(address string) error {
		_, err := flowAddress(address)
		return err
	},
	Open: func(address string, _ *tls.Config) (device.Endpoint, error) {
		a, err := flowAddress(address)
		return endpoint{address: a}, err
	},
}

func flowAddress(text string) (Address, error) {
	a, err := ParseAddress(text)
	if err == nil && a.Table == "" {
		err = fmt.Errorf("address %.200q: flow-mods go to one ACL; add its name, as in %s,table=DATAACL", text, scheme)
	}
	return a, err
}

// FindTable returns a table of the switch, or an error that suggests another.
func FindTable(config *acl.Config, name string) (*acl.Table, error) {
	switch {
	case config.Tables[name] != nil:
		return config.Tables[name], nil
	case len(config.Tables) == 0:
		return nil, errors.New(`the switch has no ACL table; create one with "config acl add table"`)
	}
	return nil, fmt.Errorf("the switch has no ACL table %.80q; %s", name, textfile.Suggest(name, slices.Collect(maps.Keys(config.Tables))))
}

func flowTable(config *acl.Config, name string) (*acl.Table, error) {
	t, err := FindTable(config, name)
	if err == nil && t.ControlPlane() {
		return nil, fmt.Errorf("%s is a control-plane table, which takes no flow-mods; give it an ACL file with tailor apply", name)
	}
	return t, err
}

func asRefusal(err error) *flow.Error {
	if refusal, ok := errors.AsType[*flow.Error](err); ok {
		return refusal
	}
	return unsupported("%v", err)
}

type endpoint struct {
	device.Dialled
	address Address
}

// Connect implements [device.Endpoint].
func (e endpoint) Connect(ctx context.Context, o device.Options) (device.Device, error) {
	return device.Persist(ctx, o, func() (device.Device, error) {
		db, err := Dial(ctx, e.address.Socket)
		if err != nil {
			return nil, err
		}
		d := &aclDevice{db: db, profile: o.Slots.Profile}
		d.flows = flows{translator: translator{Address: e.address}, sw: NewSwitch(db, o.Timeout)}
		if err := d.flows.load(ctx); err != nil {
			db.Close()
			return nil, err
		}
		d.start()
		return d, nil
	})
}

// AssumedProfile has the time that the virtual switch took over a rule. tailor profile measures a chip's own.
func AssumedProfile() *profiles.Profile {
	p := profiles.Default()
	p.Name, p.Source = "sonic", "assumed"
	p.Driver, p.Displacement = "", profiles.Displacement{Kind: profiles.None}
	p.Cost = profiles.Cost{Add: 8, Modify: 16, Overwrite: 16, Delete: 8}
	return p
}

// An aclDevice plays an OpenFlow 1.3 switch of one table, with statistics, hard timeouts and flow-removed messages.
type aclDevice struct {
	db       *Redis
	profile  *profiles.Profile
	warning  string
	listener atomic.Pointer[device.Listener]
	life     context.Context
	end      context.CancelCauseFunc
	watching sync.WaitGroup

	mu        sync.Mutex
	flows     flows
	claimed   bool
	responder responder.Responder
}

func (d *aclDevice) start() {
	if d.profile == nil {
		d.profile = AssumedProfile()
	}
	table := d.flows.Table
	if d.flows.foreign > 0 {
		d.warning = fmt.Sprintf("%s holds %d rules of other writers, which stay and may win over a controller's.", table, d.flows.foreign)
	}
	d.responder = responder.Responder{
		DatapathID:  uint64(crc32.ChecksumIEEE([]byte(d.flows.Socket + "," + table))),
		Description: ofp.Desc{Manufacturer: "SONiC", Hardware: "ACL of type " + d.flows.table.Type, Software: "orchagent"},
		Table:       &d.flows.rules,
	}
	d.life, d.end = context.WithCancelCause(context.Background())
	d.watching.Go(func() {
		for wait.Beat(d.life, time.Second/2) {
			_ = d.use(d.expire) // Err reports it
		}
	})
}

// use runs work alone, and ends the device if it fails. The messages that it returns are announced.
func (d *aclDevice) use(work func() ([]ofp.Message, error)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.Err(); err != nil {
		return err
	}
	events, err := work()
	if err != nil {
		d.end(err)
		return d.Err()
	}
	if listener := d.listener.Load(); listener != nil {
		for _, m := range events {
			(*listener)(nil, m)
		}
	}
	return nil
}

// expire waits until the device has a listener or has written. One that only reads, as for a plan, changes nothing.
func (d *aclDevice) expire() ([]ofp.Message, error) {
	if err := d.db.Ping(d.life); err != nil {
		return nil, err
	}
	if onlyReads := !d.claimed && d.listener.Load() == nil; onlyReads {
		return nil, nil
	}
	// This also claims the table for a server that has had nothing to write yet.
	_, events, err := d.run(d.life, d.flows.expired(time.Now()), ofp.RemovedHardTimeout)
	return events, err
}

func (d *aclDevice) run(ctx context.Context, steps []backends.Step, reason uint8) (_ []backends.Rejection, events []ofp.Message, err error) {
	if !d.claimed {
		if err := d.db.Claim(ctx, d.flows.Table); err != nil {
			return nil, nil, err
		}
		d.claimed = true
	}
	b := batch{flows: &d.flows}
	err = b.run(ctx, steps)
	for _, e := range b.removed {
		if m := d.responder.RemovedWith(ofp.FlowStats{Rule: *e.Old, Duration: time.Since(e.added)}, reason); m != nil {
			events = append(events, m)
		}
	}
	return b.rejected, events, err
}

// Traits implements [backends.Backend].
func (d *aclDevice) Traits() backends.Traits { return backends.Traits{InOrder: true} }

// Info implements [device.Device].
func (d *aclDevice) Info() device.Info {
	return device.Info{
		Description: d.responder.Description, DatapathID: d.responder.DatapathID,
		Versions: []ofp.Version{ofp.V13}, Profile: d.profile, Warning: d.warning,
	}
}

// OthersRules counts the rules of the ACL that are no flow's, and that Rules leaves out.
func (d *aclDevice) OthersRules() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.flows.foreign
}

// Work implements [device.Device]. What a chip does inside cannot be seen.
func (d *aclDevice) Work() device.Work { return device.Work{} }

// Apply implements [backends.Backend].
func (d *aclDevice) Apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, err error) {
	err = d.use(func() (events []ofp.Message, err error) {
		rejected, events, err = d.run(ctx, steps, ofp.RemovedDelete)
		return events, err
	})
	return rejected, err
}

// Vet returns the reason why Apply is sure to reject a step that leaves the rule New, or nil.
func (d *aclDevice) Vet(step backends.Step) *flow.Error {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, refusal := d.flows.hashOf(step.New)
	return refusal
}

// Rules implements [device.Device].
func (d *aclDevice) Rules(ctx context.Context, selectors ...*flow.Mod) (entries []device.Entry, err error) {
	err = d.use(func() ([]ofp.Message, error) {
		if err := d.flows.load(ctx); err != nil {
			return nil, err
		}
		err := d.readCounters(ctx)
		for r := range d.flows.rules.All() {
			s := d.responder.Stats(r)
			entries = append(entries, device.Entry{Rule: r, Age: s.Duration, Packets: s.Packets, Bytes: s.Bytes})
		}
		return nil, err
	})
	return device.Select(entries, selectors), err
}

func (d *aclDevice) readCounters(ctx context.Context) error {
	counts, err := d.db.counts(ctx, d.flows.Table)
	d.responder.Stats = func(r *flow.Rule) ofp.FlowStats {
		h := d.flows.held[r.Key()]
		return ofp.FlowStats{Rule: *r, Duration: time.Since(h.added), Packets: counts[h.name].packets, Bytes: counts[h.name].bytes}
	}
	return err
}

// Forward implements [device.Device]. Groups, meters, bundles and packet-outs are refused.
func (d *aclDevice) Forward(ctx context.Context, _ device.Channel, messages []byte, answer func(ofp.Message)) error {
	var replies []ofp.Message
	err := d.use(func() ([]ofp.Message, error) {
		for m := range ofp.Each(messages) {
			if m.Type() == ofp.TypeMultipartRequest {
				if err := d.readCounters(ctx); err != nil {
					return nil, err
				}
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

// Open implements [device.Device]. All controllers share the one table.
func (d *aclDevice) Open(context.Context, ofp.Version, bool) (device.Channel, error) {
	return nil, errors.ErrUnsupported
}

// Listen implements [device.Device].
func (d *aclDevice) Listen(l device.Listener) { d.listener.Store(&l) }

// Resign implements [device.Device]. Redis knows no roles.
func (d *aclDevice) Resign(context.Context) error { return nil }

// Done implements [device.Device].
func (d *aclDevice) Done() <-chan struct{} { return d.life.Done() }

// Err implements [device.Device].
func (d *aclDevice) Err() error { return context.Cause(d.life) }

// Close implements [device.Device]. The rules stay.
func (d *aclDevice) Close() {
	d.end(net.ErrClosed)
	d.watching.Wait()
	d.db.Close()
}
