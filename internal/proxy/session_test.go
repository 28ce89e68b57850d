package proxy_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/proxy/relay"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// sharedBus returns the settings of a serve that claims the master's role.
func sharedBus(t *testing.T) serve.Config {
	server := must.Get(bus.Embed(bus.ServerOptions{Listen: "127.0.0.1:0"}))
	t.Cleanup(server.Close)
	return serve.Config{NATS: bus.Options{URL: server.URL()}}
}

// Two controllers take turns as master, and get the same answers whether the
// switch or serve keeps their roles.
func TestRoles(t *testing.T) {
	ovs := testenv.StartOVS(t)
	play := func(a, b *oftest.Controller) []string {
		role := func(r uint32, generation uint64) ofp.Message {
			return ofp.Role{Role: r, Generation: generation}.Encode(ofp.V13, 3)
		}
		answers := slices.Concat(
			a.Sync(role(ofp.RoleNoChange, 0), role(ofp.RolePrimary, 5), a.Mod(4, "tcp,actions=drop")),
			b.Sync(role(ofp.RolePrimary, 4), role(ofp.RolePrimary, 6), b.Mod(5, "udp,actions=drop")),
			a.Sync(a.Mod(6, "delete"), group(ofp.CommandAdd, 1), role(ofp.RoleNoChange, 0), role(ofp.RoleEqual, 0), a.Mod(7, "delete tcp")),
		)
		// Open vSwitch also tells a deposed master so, by an extension of its own.
		answers = slices.DeleteFunc(answers, func(m ofp.Message) bool { return m.Type() == ofp.TypeExperimenter })
		return append(dump(answers), table(a)...)
	}
	direct := ovs.AddBridge("direct")
	want := play(oftest.Dial(t, direct, ofp.V13), oftest.Dial(t, direct, ofp.V13))
	for name, config := range map[string]serve.Config{"passed": {}, "kept": sharedBus(t)} {
		c := startServe(t, config, ovs.AddBridge(name), serve.Settings{})
		c.awaitSwitch()
		equal(t, name, play(c.control(ofp.V13), c.control(ofp.V13)), want)
	}
}

func TestMasterDeposedFromOutside(t *testing.T) {
	address := testenv.StartOVS(t).AddBridge("br")
	proxied := newChain(t, address, serve.Settings{}).control(ofp.V13)
	proxied.Sync(ofp.Role{Role: ofp.RolePrimary, Generation: 1}.Encode(ofp.V13, 1))
	oftest.Dial(t, address, ofp.V13).Sync(ofp.Role{Role: ofp.RolePrimary, Generation: 2}.Encode(ofp.V13, 1))
	proxied.Next() // the switch's notice
	mod := proxied.Mod(2, "tcp,actions=drop")
	equal(t, "answers", dump(proxied.Sync(mod)), dump([]ofp.Message{mod.Refuse(ofp.IsSecondary)}))
}

func TestDeposedMasterIsTold(t *testing.T) {
	c := startServe(t, sharedBus(t), testenv.StartOVS(t).AddBridge("br"), serve.Settings{})
	c.awaitSwitch()
	a, b := c.control(ofp.V14), c.control(ofp.V14)
	a.Sync(ofp.Role{Role: ofp.RolePrimary, Generation: 1}.Encode(ofp.V14, 1))
	b.Sync(ofp.Role{Role: ofp.RolePrimary, Generation: 2}.Encode(ofp.V14, 1))
	equal(t, "role status", dump(a.Sync()), []string{"role-status 051e00180000000000000003000000000000000000000002"})
}

// A switch that dials serve has one connection for all controllers.
func TestSharedConnection(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, v := range []ofp.Version{ofp.V10, ofp.V13} {
		bridge := fmt.Sprint("OpenFlow1", int(v-ofp.V10))
		path := filepath.Join(ovs.Dir, bridge+".serve")
		c := startServe(t, serve.Config{}, "punix:"+path, serve.Settings{})
		ovs.AddBridge(bridge, "protocols="+bridge)
		ovs.Run("ovs-vsctl", "set-controller", bridge, "unix:"+path)
		c.awaitSwitch()
		a, b := c.control(v), c.control(v)
		a.Apply("send_flow_rem,tcp,actions=drop", "udp,actions=drop", "delete tcp")
		equal(t, "table", table(a), []string{"udp actions=drop"})
		// b hears of the removal in the standard format, and nothing of a's answers.
		if m := b.Next(); ofp.Type(m[1]) != ofp.TypeFlowRemoved || len(b.Sync()) != 0 {
			t.Errorf("%v: got %x", v, []byte(m))
		}
		ovs.Run("ovs-vsctl", "add-port", bridge, "p"+bridge, "--", "set", "interface", "p"+bridge, "type=dummy")
		if m := b.Next(); m.Type() != ofp.TypePortStatus {
			t.Errorf("%v: got %v", v, m)
		}
	}
}

// A controller is cut off with the switch. What its bundles did is restored
// like the rest, even if a checkpoint fell in the middle of one.
func TestSwitchRestart(t *testing.T) {
	ovs := testenv.StartOVS(t)
	c := newChain(t, ovs.AddBridge("br"), serve.Settings{})
	controller := c.control(ofp.V13)
	controller.Apply("arp,actions=drop")
	lines := []string{"delete arp"}
	for i := range 4000 {
		lines = append(lines, fmt.Sprintf("tcp,tp_dst=%d,actions=group:1", i))
	}
	all := bundle(ofp.BundleCommit, controller.Mods(lines...)...)
	controller.Sync(append([]ofp.Message{group(ofp.CommandAdd, 1)}, all[:3900]...)...)
	controller.Sync(all[3900:]...)
	want := table(controller)

	ovs.Restart()
	if m := controller.Next(); m != nil {
		t.Errorf("got %v from a switch that is gone", m)
	}
	eventually(t, "the table is back", func() bool { return len(ovs.Dump("br")) == 4000 })
	c.awaitSwitch()
	equal(t, "table", table(c.control(ofp.V13)), want)
}

func TestControllerThatHangsUpLosesNothing(t *testing.T) {
	ovs := testenv.StartOVS(t)
	controller := newChain(t, ovs.AddBridge("br"), serve.Settings{}).control(ofp.V13)
	controller.Send(append(controller.Mods("tcp,actions=drop"), bundle(ofp.BundleCommit, controller.Mod(2, "udp,actions=drop"))...)...)
	controller.Close()
	eventually(t, "both rules arrive", func() bool { return len(ovs.Dump("br")) == 2 })
}

// Of a session that is gone, what sets up the switch counts and the rest does not.
func TestStaleMessages(t *testing.T) {
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	c, direct := newChain(t, address, serve.Settings{}), oftest.Dial(t, address, ofp.V13)
	direct.Sync(ofp.New(ofp.V13, ofp.TypeSetConfig, 1, []byte{0, 0, 0, 128}))
	data := slices.Concat(group(ofp.CommandAdd, 1), direct.Mod(1, "udp,actions=controller,group:1"), oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 1}))
	must.Get(c.bus.Publish(t.Context(), "s1", bus.Message{Session: "gone", Data: data}))
	c.control(ofp.V13).Sync(oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 2}))
	if in := must.Get(ofp.ParsePacketIn(direct.Next())); in.Data[33] != 2 {
		t.Errorf("the first packet-in is %x", in.Data)
	}
}

func TestLostReplyEndsTheSession(t *testing.T) {
	c := newChain(t, testenv.StartOVS(t).AddBridge("br"), serve.Settings{})
	replies := must.Get(c.bus.NATS().SubscribeSync(relay.ReplySubject("s1", "*")))
	controller := c.control(ofp.V13)
	m := must.Get(replies.NextMsgWithContext(t.Context()))
	m.Header.Set(relay.OffsetHeader, "1000000")
	if err := c.bus.NATS().PublishMsg(m); err != nil {
		t.Fatal(err)
	}
	if m := controller.Next(); m != nil {
		t.Errorf("got %v after a gap", m)
	}
}

func TestTCAM(t *testing.T) {
	c := newChain(t, "tcam", serve.Settings{Plan: pipeline.Settings{Capacity: 3}})
	controller := c.control(ofp.V13)
	mods := controller.Mods("send_flow_rem,hard_timeout=1,arp,actions=drop", "send_flow_rem,tcp,actions=group:1", "udp,actions=drop", "icmp,actions=drop")
	answers := controller.Sync(slices.Concat([]ofp.Message{group(ofp.CommandAdd, 1)}, mods, []ofp.Message{group(ofp.CommandDelete, 1)})...)
	equal(t, "answers", dump(answers), dump([]ofp.Message{mods[3].Refuse(ofp.TableFull)}))
	eventually(t, "the timeout is reported", func() bool { controller.Sync(); return len(controller.Unasked) > 1 })
	for _, m := range controller.Unasked {
		want := map[string]uint8{"arp": ofp.RemovedHardTimeout, "tcp": ofp.RemovedGroupDelete}
		if r := must.Get(ofp.ParseFlowRemoved(m)); r.Reason != want[r.Rule.Match.String()] {
			t.Errorf("%s was removed for reason %d", &r.Rule, r.Reason)
		}
	}
	equal(t, "table", table(controller), []string{"udp actions=drop"})
}

func TestTCAMReportsARuleThatLastsLessThanABatch(t *testing.T) {
	controller := newChain(t, "tcam", serve.Settings{}).control(ofp.V13)
	controller.Apply("send_flow_rem,tcp,actions=drop", "delete tcp", "send_flow_rem,tcp,actions=drop", "delete_strict tcp", "tcp,actions=drop")
	if n := len(controller.Unasked); n != 2 {
		t.Errorf("%d rules are reported as removed, want 2", n)
	}
}
