package conversation

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/proxy"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

// A mode is one way to insert tailor.
type mode struct {
	name     string
	settings serve.Settings
	driver   profiles.Driver
	slots    int // in each table
}

// A rig is two bridges of one Open vSwitch, one of them behind tailor.
type rig struct {
	*testing.T
	mode
	ovs              *testenv.OVS
	direct, tailored string // the bridges' addresses
	front            string // the proxy's
	url              string
	bus              *bus.Conn
	stopServe        func()
	generation       uint64
}

func newRig(t *testing.T, m mode) *rig {
	r := &rig{T: t, mode: m, ovs: testenv.StartOVS(t)}
	r.direct, r.tailored = r.addBridge("direct"), r.addBridge("tailored")
	r.ovs.Run("ovs-appctl", "time/stop")
	server := must.Get(bus.Embed(bus.ServerOptions{Listen: "127.0.0.1:0"}))
	t.Cleanup(server.Close)
	r.url = server.URL()
	r.bus = must.Get(bus.Dial(bus.Options{URL: r.url}))
	t.Cleanup(r.bus.Close)
	r.settings.Plan.Capacity = m.slots
	r.settings.ReloadWait = 10 * time.Millisecond // each script begins with a wipe, and awaits its barrier
	if m.driver != "" {
		r.settings.Plan.Profile = testenv.WriteFile(t, "version: 1\ncost_ms: {add: 1, delete: 2, move: 0.1}\ndriver: "+string(m.driver))
	}
	r.startServe()
	t.Cleanup(func() { r.stopServe() })
	p := proxy.Proxy{Switch: "s1", Bus: r.bus, Controller: must.Get(ofconn.Open("ptcp:0", nil)), Log: zerolog.New(zerolog.NewTestWriter(t)).Level(zerolog.WarnLevel)}
	t.Cleanup(p.Controller.Close)
	t.Cleanup(background(p.Run))
	r.front = p.Controller.Addr()
	return r
}

func background(f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	return func() { cancel(); running.Wait() }
}

func (r *rig) addBridge(name string) string {
	var settings []string
	for table := range tables {
		settings = append(settings, fmt.Sprintf("flow_tables:%d=@t%[1]d", table))
	}
	for table := range tables {
		settings = append(settings, "--", fmt.Sprint("--id=@t", table), "create", "Flow_Table", fmt.Sprint("flow_limit=", r.slots))
	}
	return r.ovs.AddBridge(name, settings...)
}

func (r *rig) startServe() {
	config := serve.Config{NATS: bus.Options{URL: r.url}, Lease: time.Minute, Switches: map[string]serve.Switch{"s1": {Address: r.tailored, Settings: r.settings}}}
	server := must.Get(serve.Open(r.Context(), config, zerolog.New(zerolog.NewTestWriter(r)).Level(zerolog.WarnLevel)))
	r.stopServe = background(func(ctx context.Context) { must.Do(server.Run(ctx)); server.Close() })
	r.await(bus.Connected)
}

func (r *rig) await(state string) {
	testenv.Eventually(r, "the switch is "+state, func() bool {
		status, err := r.bus.Status(r.Context(), "s1")
		return err == nil && status.Connection == state
	})
}

// A pair is one controller's two connections: the direct one, and the one through tailor.
type pair [2]*oftest.Controller

func (r *rig) connect(v ofp.Version) pair {
	p := pair{oftest.Dial(r, r.direct, v), oftest.Dial(r, r.front, v)}
	for _, c := range p {
		c.Sync(ofp.New(v, ofp.TypeSetConfig, 1, []byte{0, 0, 0xff, 0xff})) // so that events come
	}
	return p
}

func (p pair) close() {
	for _, c := range p {
		c.Close()
	}
}

func (r *rig) wipe() {
	p := r.connect(ofp.V14)
	defer p.close()
	for _, c := range p {
		c.Apply("delete")
		c.Sync(append(oftest.ClearObjects(ofp.V14), ofp.New(ofp.V14, ofp.TypeTableMod, 1, []byte{evictingTable, 0, 0, 0, 0, 0, 0, 0}))...)
		awaitEvents(c)
	}
}

// awaitEvents returns once the removals and packet-ins that the switch owes have come.
// They come late, but in order, so it causes one more of each and waits for those.
func awaitEvents(c *oftest.Controller) {
	const marker = "cookie=0x5e,priority=1,dl_src=02:00:00:00:00:5e"
	table := "table=9,"
	if c.Version() == ofp.V10 {
		return // it has no table to spare
	}
	frame := append(make([]byte, 59), 0x5e)
	out := ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: 1, Actions: ofp.Output(c.Version(), ofp.PortController), Data: frame}.Encode(c.Version(), 1)
	isMarker := func(m ofp.Message) bool {
		removal, err := ofp.ParseFlowRemoved(m)
		return (err == nil && removal.Rule.Cookie == 0x5e) || bytes.HasSuffix(m, frame)
	}
	c.Sync(append(c.Mods(table+"send_flow_rem,"+marker+" actions=drop", "delete_strict "+table+strings.TrimPrefix(marker, "cookie=0x5e,")), out)...)
	for markers := 0; markers < 2; {
		before := len(c.Unasked)
		c.Unasked = slices.DeleteFunc(c.Unasked, isMarker)
		markers += before - len(c.Unasked)
		if markers < 2 {
			c.Unasked = append(c.Unasked, c.Next())
		}
	}
}
