package frontend

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/device/model"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
	"tailor/internal/trace"
	"tailor/profiles"
	"tailor/transform"
)

// A watched device runs one step at a time, and calls after following each.
type watched struct {
	device.Device
	after func()
}

func (w *watched) Apply(ctx context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i := range steps {
		some, err := w.Device.Apply(ctx, steps[i:i+1])
		if err != nil {
			return nil, err
		}
		for _, r := range some {
			rejected = append(rejected, backends.Rejection{Step: i, Err: r.Err})
		}
		w.after()
	}
	return rejected, nil
}

// A policy is an ACL over sixteen destinations, whose first line wins. Each line has its own cookie.
type policy struct {
	*rand.Rand
	lines  []flow.Rule
	cookie uint64
}

const destinations = 16

func destination(i int) [4]byte { return [4]byte{10, 0, 0, byte(i)} }

// edit inserts, removes or moves a few lines, and returns the table of the result.
func (p *policy) edit() *flow.Table {
	for range 1 + p.IntN(4) {
		p.cookie++
		line := flowtest.Mod(fmt.Sprintf("cookie=%d,ip,nw_dst=10.0.0.%d/255.255.255.%d actions=controller", p.cookie, p.IntN(16), 240+(p.IntN(16)|p.IntN(16)))).Rule
		if at := p.IntN(len(p.lines) + 1); at < len(p.lines) && (len(p.lines) > 25 || p.IntN(3) == 0) {
			line = p.lines[at]
			p.lines = slices.Delete(p.lines, at, at+1)
			if p.IntN(2) == 0 {
				continue
			}
		}
		p.lines = slices.Insert(p.lines, p.IntN(len(p.lines)+1), line)
	}
	t := new(flow.Table)
	for i, r := range p.lines {
		r.Priority = uint16(1000 - i)
		t.Commit(flow.Change{New: &r})
	}
	return t
}

func meets(t *flow.Table, i int) uint64 {
	if r := t.Lookup(0, must.Get(flow.ParseMatch(fmt.Sprint("ip,nw_dst=10.0.0.", i)))); r != nil {
		return r.Cookie
	}
	return 0
}

// checkHitless changes a policy again and again, by its difference or by a reload, and at
// last releases the switch. lookUp returns the cookie of the rule that a packet meets there.
func checkHitless(t *testing.T, dev device.Device, c pipeline.Config, seed uint64, lookUp func(destination int) uint64) {
	old, next := new(flow.Table), new(flow.Table)
	check := func() {
		for i := range destinations {
			if got := lookUp(i); got != meets(old, i) && got != meets(next, i) {
				t.Fatalf("seed %d: a packet to %d meets rule %d, between %d and %d", seed, i, got, meets(old, i), meets(next, i))
			}
		}
	}
	d := newRig(t, &watched{dev, check}, Config{Config: c})
	p := &policy{Rand: rand.New(rand.NewPCG(seed, 0))}
	for round := range 25 {
		next = p.edit()
		mods := transform.Diff(old, next, ofp.SameActions)
		if round%2 == 0 {
			mods = append([]*flow.Mod{flowtest.Mod("delete ip")}, transform.Diff(new(flow.Table), next, ofp.SameActions)...)
		}
		var events []trace.Event
		for _, m := range mods {
			events = append(events, trace.Event{Mod: *m})
		}
		d.play(events...)
		if slices.ContainsFunc(d.batches, func(b Batch) bool { return b.Rejected > 0 }) {
			t.Fatalf("seed %d: %+v", seed, d.batches)
		}
		old = next
		check()
	}
	must.Do(d.Release(t.Context()))
	held := new(flow.Table)
	for _, e := range must.Get(dev.Rules(t.Context())) {
		held.Commit(flow.Change{New: e.Rule})
	}
	if left := transform.Diff(held, next, ofp.SameActions); len(left) > 0 {
		t.Errorf("seed %d: the released switch still needs\n%s", seed, flowtest.Text(left))
	}
}

func driverProfile(driver profiles.Driver) *profiles.Profile {
	p := profiles.Default()
	p.Driver = driver
	return p
}

var drivers = []profiles.Driver{profiles.Shift, profiles.Groups, profiles.Holes, profiles.GroupHoles}

func TestReloadsAndRenumberingAreHitless(t *testing.T) {
	for seed := range uint64(40) {
		c := pipeline.Config{Exclusive: true, Renumber: seed%5 > 0, Profile: driverProfile(drivers[seed%4]), Capacity: 80, WholeBatches: true}
		sw := must.Get(model.NewStock(c.Profile, c.Capacity, nil))
		var held *flow.Table
		checkHitless(t, sw, c, seed, func(i int) uint64 {
			if i == 0 {
				held = new(flow.Table)
				for r := range sw.All() {
					held.Commit(flow.Change{New: r})
				}
			}
			return meets(held, i)
		})
	}
}

func TestPacketsInOpenVSwitchMeetTheirOldOrNewRule(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for i, driver := range drivers[:3] {
		address := ovs.AddBridge(string(driver))
		endpoint := must.Get(kinds.Open(address, nil))
		defer endpoint.Close()
		sw := must.Get(endpoint.Connect(t.Context(), device.Options{}))
		defer sw.Close()
		c := oftest.Dial(t, address, ofp.V13)
		c.Sync(ofp.New(ofp.V13, ofp.TypeSetConfig, 1, []byte{0, 0, 0xff, 0xff}))
		marker := ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: 1, Actions: ofp.Output(ofp.V13, ofp.PortController), Data: make([]byte, 60)}
		var cookies [destinations]uint64
		config := pipeline.Config{Renumber: true, Profile: driverProfile(driver), Capacity: 64, WholeBatches: true}
		checkHitless(t, sw, config, uint64(i), func(i int) uint64 {
			if i > 0 {
				return cookies[i]
			}
			clear(cookies[:])
			for to := range destinations {
				c.Send(oftest.Probe(ofp.V13, destination(to)))
			}
			c.Send(marker.Encode(ofp.V13, 1))
			for in := nextPacketIn(c); len(in.Data) != len(marker.Data); in = nextPacketIn(c) {
				cookies[in.Data[33]] = in.Cookie
			}
			return cookies[0]
		})
	}
}

// nextPacketIn passes over the removals of the rules with which tailor examines a switch.
func nextPacketIn(c *oftest.Controller) ofp.PacketIn {
	for {
		if m := c.Next(); m.Type() != ofp.TypeFlowRemoved {
			return must.Get(ofp.ParsePacketIn(m))
		}
	}
}

// BenchmarkUnchangedReload wipes 100,000 rules and sends them again.
func BenchmarkUnchangedReload(b *testing.B) {
	w := must.Get(workload.New("acl", workload.Spec{Scenario: "cold", Capacity: 105_300, Seed: 1}))
	profile := must.Get(profiles.Load("open-vswitch"))
	events := []trace.Event{mod("delete")}
	var rules []*flow.Rule
	for i := range w.Mods[:100_000] {
		events, rules = append(events, trace.Event{Mod: w.Mods[i]}), append(rules, &w.Mods[i].Rule)
	}
	d := newRig(b, must.Get(model.NewStock(profile, 0, rules)), Config{Config: pipeline.Config{Exclusive: true, Profile: profile}, Held: rules})
	b.ReportAllocs()
	for b.Loop() {
		d.play(events...)
		if batch := d.batches[0]; batch.Sent != 0 || batch.Mods != len(events) {
			b.Fatalf("%d of %d mods were sent", batch.Sent, batch.Mods)
		}
	}
}
