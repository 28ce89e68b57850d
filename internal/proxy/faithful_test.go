package proxy_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// These are ways in which a controller could tell tailor from its switch, and that the random conversations do not reach.

// interpose stands in front of a switch. toSwitch returns the message to pass on, or nil, and may answer in the
// switch's place. toTailor may change what the switch says.
func interpose(t *testing.T, address string, toSwitch func(m ofp.Message, answer func(ofp.Message)) ofp.Message, toTailor func(ofp.Message) ofp.Message) string {
	front, back := must.Get(ofconn.Open("ptcp:0", nil)), must.Get(ofconn.Open(address, nil))
	t.Cleanup(front.Close)
	background(t, func(ctx context.Context) {
		var pumps sync.WaitGroup
		defer pumps.Wait()
		for near, err := front.Connect(ctx); err == nil; near, err = front.Connect(ctx) {
			far := must.Get(back.Connect(t.Context()))
			hangUp := func() { _, _ = near.Close(), far.Close() }
			context.AfterFunc(ctx, hangUp)
			pump := func(from, to net.Conn, change func(ofp.Message) ofp.Message) {
				defer hangUp()
				in := ofp.NewReader(from)
				for m, err := in.Next(); err == nil; m, err = in.Next() {
					_, _ = to.Write(change(slices.Clone(m)))
				}
			}
			answer := func(m ofp.Message) { _, _ = near.Write(m) }
			pumps.Go(func() { pump(near, far, func(m ofp.Message) ofp.Message { return toSwitch(m, answer) }) })
			pumps.Go(func() { pump(far, near, toTailor) })
		}
	})
	return front.Addr()
}

func unchanged(m ofp.Message) ofp.Message { return m }

func TestLateErrorsReachTheController(t *testing.T) {
	t.Parallel()
	// This switch answers the barrier, and only then finds its table full.
	address := interpose(t, testenv.StartOVS(t).AddBridge("br"), func(m ofp.Message, answer func(ofp.Message)) ofp.Message {
		if m.Type() != ofp.TypeFlowMod {
			return m
		}
		time.AfterFunc(100*time.Millisecond, func() { answer(m.Refuse(ofp.TableFull)) })
		return nil
	}, unchanged)
	for _, lag := range []string{"0", "1000"} {
		settings := serve.Settings{Plan: pipeline.Settings{Profile: testenv.WriteFile(t, "version: 1\nbarrier_lag_ms: "+lag)}}
		chain := newChain(t, address, settings)
		c := chain.control(ofp.V13)
		add := c.Mod(77, "tcp actions=drop")
		answers := c.Sync(add)
		if len(answers) == 0 && lag == "0" {
			answers = append(answers, c.Next())
		}
		equal(t, "with a lag of "+lag, dump(answers), dump([]ofp.Message{add.Refuse(ofp.TableFull)}))
		eventually(t, "the rule is not counted", func() bool { return len(chain.table()) == 0 })
		chain.stop()
	}
}

func TestARefusedOverwriteMayHaveRemovedTheRule(t *testing.T) {
	t.Parallel()
	address := interpose(t, testenv.StartOVS(t).AddBridge("br"), func(m ofp.Message, answer func(ofp.Message)) ofp.Message {
		if mod, err := new(ofp.Decoder).FlowMod(m); err == nil && mod.Actions.String() == "output:9" {
			answer(m.Refuse(ofp.BadOutGroup))
			m[25] = byte(flow.DeleteStrict)
		}
		return m
	}, unchanged)
	chain := newChain(t, address, serve.Settings{})
	c := chain.control(ofp.V13)
	c.Apply("tcp actions=drop")
	if answers := c.Sync(c.Mod(1, "tcp actions=output:9")); len(answers) != 1 || len(chain.table()) != 0 {
		t.Errorf("after %v tailor holds %q", answers, chain.table())
	}
}

func TestAnUnreadableRuleDoesNoHarm(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	ovs.Ofctl("add-flow", "br", "table=5,ip,ip_dscp=46,actions=drop")
	ethType, vlan := []byte{0x80, 0, 0x0a, 2, 8, 0}, []byte{0x80, 0, 0x0c, 2, 0x10, 1}
	address = interpose(t, address, func(m ofp.Message, _ func(ofp.Message)) ofp.Message { return m }, func(m ofp.Message) ofp.Message {
		return bytes.ReplaceAll(m, ethType, vlan) // so ip_dscp lacks its prerequisite
	})
	newChain(t, address, serve.Settings{Exclusive: new(true)}).control(ofp.V13).Apply("arp actions=drop", "delete table=5", "rarp actions=drop")
	equal(t, "the switch", ovs.Dump("br"), []string{"arp actions=drop", "rarp actions=drop"})
}

func TestAFlushedTableIsNoticed(t *testing.T) {
	t.Parallel()
	ovs, config := testenv.StartOVS(t), serve.Config{Data: t.TempDir()}
	address, settings := ovs.AddBridge("br"), serve.Settings{Exclusive: new(true)}
	chain := startServe(t, config, address, settings)
	chain.awaitSwitch()
	c := chain.control(ofp.V13)
	c.Apply("tcp actions=drop", "udp actions=drop", "idle_timeout=1,arp actions=drop")
	ovs.Ofctl("del-flows", "br", "ip")
	c.Apply("tcp actions=drop")
	eventually(t, "the status counts what is there", func() bool { return must.Get(chain.bus.Status(t.Context(), "s1")).Rules == 1 })
	chain.stop()
	startServe(t, config, address, settings).awaitSwitch()
	equal(t, "the switch", ovs.Dump("br"), []string{"tcp actions=drop"})
}

func TestAFlushedGroupStaysGone(t *testing.T) {
	t.Parallel()
	ovs, config := testenv.StartOVS(t), serve.Config{Data: t.TempDir()}
	address := ovs.AddBridge("br")
	chain := startServe(t, config, address, serve.Settings{})
	chain.awaitSwitch()
	c := chain.control(ofp.V13)
	c.Sync(ofp.GroupMod{Command: ofp.CommandAdd, ID: 1}.Encode(ofp.V13, 1))
	c.Apply("ip actions=group:1")
	ovs.Ofctl("del-groups", "br")
	chain.stop()
	startServe(t, config, address, serve.Settings{}).awaitSwitch()
	equal(t, "the switch's objects", oftest.Dial(t, address, ofp.V13).Objects(), nil)
}

func TestARestartedSwitchGetsAllBack(t *testing.T) {
	t.Parallel()
	ovs, config := testenv.StartOVS(t), serve.Config{Data: t.TempDir()}
	tap := oftest.StartTap(t, ovs.AddBridge("br"))
	chain := startServe(t, config, tap.Addr, serve.Settings{})
	chain.awaitSwitch()
	front := chain.proxy("ptcp:0", false)
	ofctl := func(version string, args ...string) {
		ovs.Run("ovs-ofctl", append([]string{"-O", version}, args...)...)
	}
	ofctl("OpenFlow13", "add-tlv-map", front, "{class=0x102,type=0x80,len=4}->tun_metadata0")
	ofctl("OpenFlow13", "--may-create", "mod-group", front, "group_id=1,type=all,bucket=output:1")
	ofctl("OpenFlow15", "add-group", front, "group_id=2,type=select,bucket=actions=group:1")
	ofctl("OpenFlow15", "add-meter", front, "meter=1,pktps,band=type=drop,rate=10")
	ofctl("OpenFlow15", "add-flow", front, "priority=9,tun_metadata0=5,actions=meter:1,set_field:0x8/0xffffffff->tun_metadata0,group:2")
	ofctl("OpenFlow10", "add-flow", front, "priority=8,in_port=1,dl_vlan=0xffff,actions=output:2")
	ofctl("OpenFlow13", "add-flow", front, "priority=7,vlan_tci=0x3000/0x3000,actions=output:2")
	state := func() []string { return append(ovs.Dump("br"), oftest.Dial(t, tap.Addr, ofp.V15).Objects()...) }
	want := state()

	chain.stop()
	ovs.Restart()
	chain = startServe(t, config, tap.Addr, serve.Settings{Exclusive: new(true)})
	chain.awaitSwitch()
	equal(t, "the switch", state(), want)
	front = chain.proxy("ptcp:0", false)
	ofctl("OpenFlow13", "add-group", front, "group_id=1,type=all,bucket=output:2")
	ofctl("OpenFlow13", "add-tlv-map", front, "{class=0x102,type=0x80,len=4}->tun_metadata0")

	chain.stop()
	sent := tap.FlowMods.Load()
	chain = startServe(t, config, tap.Addr, serve.Settings{Exclusive: new(true)})
	chain.awaitSwitch()
	if n := tap.FlowMods.Load() - sent; n != 0 {
		t.Errorf("%d rules were written again, though the switch only spells them otherwise", n)
	}
	ofctl("OpenFlow10", "--strict", "del-flows", chain.proxy("ptcp:0", false), "priority=8,in_port=1,dl_vlan=0xffff")
	if left := ovs.Dump("br"); len(left) != 2 {
		t.Errorf("a strict delete has left %q", left)
	}
}

func TestWhatAMissingRuleShadowsIsHeldBack(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	ovs.Ofctl("add-group", "br", "group_id=1,type=all") // behind tailor's back, so it cannot restore this
	chain := newChain(t, address, serve.Settings{})
	chain.control(ofp.V13).Apply("priority=9,tcp actions=group:1", "priority=5,ip actions=output:1", "priority=5,arp actions=output:1")
	ovs.Restart()
	eventually(t, "the status says so", func() bool {
		status := must.Get(chain.bus.Status(t.Context(), "s1"))
		return status.HeldBack == 2 && strings.Contains(status.Warning, "priority=9,tcp")
	})
	equal(t, "the switch", ovs.Dump("br"), []string{"priority=5,arp actions=output:1"})
	ovs.Ofctl("add-group", "br", "group_id=1,type=all")
	eventually(t, "the rules are restored", func() bool { return len(ovs.Dump("br")) == 3 })
}

func TestGenerationsLastAndAreHandedBack(t *testing.T) {
	t.Parallel()
	address := testenv.StartOVS(t).AddBridge("br")
	outside := must.Get(bus.Embed(bus.ServerOptions{Listen: "127.0.0.1:0"}))
	t.Cleanup(outside.Close)
	claim := func(c *oftest.Controller, generation uint64) ofp.Type {
		return c.Sync(ofp.Role{Role: ofp.RolePrimary, Generation: generation}.Encode(ofp.V13, 1))[0].Type()
	}
	for _, step := range []struct {
		generation uint64
		want       ofp.Type
	}{{7, ofp.TypeRoleReply}, {6, ofp.TypeError}} {
		chain := startServe(t, serve.Config{NATS: bus.Options{URL: outside.URL()}}, address, serve.Settings{})
		chain.awaitSwitch()
		if got := claim(chain.control(ofp.V13), step.generation); got != step.want {
			t.Errorf("generation %d gets a %v", step.generation, got)
		}
		chain.stop()
	}
	if got := claim(oftest.Dial(t, address, ofp.V13), 0); got != ofp.TypeRoleReply {
		t.Errorf("without tailor, generation 0 gets a %v", got)
	}
}

// dialledBy makes a bridge dial a serve of its own.
func dialledBy(t *testing.T, ovs *testenv.OVS, version string) *chain {
	ovs.AddBridge("br", "protocols="+version, "other-config:disable-in-band=true")
	path := filepath.Join(ovs.Dir, "serve")
	chain := startServe(t, serve.Config{}, "punix:"+path, serve.Settings{})
	ovs.Run("ovs-vsctl", "set-controller", "br", "unix:"+path)
	chain.awaitSwitch()
	return chain
}

func TestEachSessionOnASharedConnectionHasItsOwnMasks(t *testing.T) {
	t.Parallel()
	chain := dialledBy(t, testenv.StartOVS(t), "OpenFlow13")
	slave, deaf := chain.control(ofp.V13), chain.control(ofp.V13)
	masks := must.Get(binary.Append(nil, binary.BigEndian, [6]uint32{3, 3, 7, 7, 15, 15}))
	slave.Sync(ofp.Role{Role: ofp.RoleSecondary}.Encode(ofp.V13, 1), ofp.New(ofp.V13, ofp.TypeSetAsync, 2, masks))
	deaf.Sync(ofp.New(ofp.V13, ofp.TypeSetAsync, 2, make([]byte, len(masks))))
	deaf.Apply("ip actions=controller")
	deaf.Sync(oftest.Probe(ofp.V13, [4]byte{}))
	if m := slave.Next(); m.Type() != ofp.TypePacketIn {
		t.Errorf("the slave gets %v", m)
	}
	deaf.Sync()
	if got := slave.Sync(ofp.New(ofp.V13, ofp.TypeGetAsyncRequest, 3, nil))[0].Body(); !bytes.Equal(got, masks) || len(deaf.Unasked) > 0 {
		t.Errorf("the slave's masks are %x, and the other has had %v", got, deaf.Unasked)
	}
}

func TestRemovalInOpenFlow10KeepsItsMatch(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	var matches [2]string
	for i, c := range []*oftest.Controller{oftest.Dial(t, ovs.AddBridge("direct"), ofp.V10), dialledBy(t, ovs, "OpenFlow10").control(ofp.V10)} {
		c.Sync(ofp.New(ofp.V10, ofp.TypeSetConfig, 1, []byte{0, 0, 0, 128}))
		c.Apply("send_flow_rem,dl_vlan=0xffff,tcp actions=drop")
		c.Send(c.Mod(1, "delete"))
		matches[i] = fmt.Sprintf("%x", c.Next().Body()[:40])
	}
	equal(t, "the match", matches[1:], matches[:1])
}

func TestEventsComeWithoutPacketData(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	listener := must.Get(ofconn.Open("ptcp:0", nil))
	defer listener.Close()
	newChain(t, ovs.AddBridge("br"), serve.Settings{}).proxy(listener.Addr(), false)
	c := oftest.Control(t, must.Get(listener.Connect(t.Context())), ofp.V13)
	config := c.Sync(ofp.New(ofp.V13, ofp.TypeSetConfig, 1, make([]byte, 4)), ofp.New(ofp.V13, ofp.TypeGetConfigRequest, 2, nil))[0].Body()
	ovs.Run("ovs-vsctl", "add-port", "br", "p", "--", "set", "interface", "p", "type=dummy")
	if m := c.Next(); m.Type() != ofp.TypePortStatus || !bytes.Equal(config, make([]byte, 4)) {
		t.Errorf("the controller reads the configuration %x, and gets %v", config, m)
	}
	if got := oftest.Code(c.Sync(ofp.New(ofp.V10, ofp.TypeEchoRequest, 3, nil))[0]); got != ofp.BadVersion {
		t.Errorf("an echo of another version gets %v", got)
	}
}

func TestMessagesRespectASmallPayloadLimit(t *testing.T) {
	t.Parallel()
	outside := must.Get(server.NewServer(&server.Options{Host: "127.0.0.1", Port: -1, JetStream: true, StoreDir: t.TempDir(), MaxPayload: 16 << 10, NoSigs: true}))
	outside.Start()
	t.Cleanup(func() { outside.Shutdown(); outside.WaitForShutdown() })
	outside.ReadyForConnections(time.Minute)
	chain := startServe(t, serve.Config{NATS: bus.Options{URL: outside.ClientURL()}}, testenv.StartOVS(t).AddBridge("br"), serve.Settings{})
	chain.awaitSwitch()
	var lines []string
	for i := range 2000 {
		lines = append(lines, fmt.Sprintf("in_port=%d actions=drop", i+1))
	}
	c := chain.control(ofp.V13)
	c.Apply(lines...)
	if n := len(c.Flows()); n != len(lines) {
		t.Errorf("the controller reads %d rules", n)
	}
}
