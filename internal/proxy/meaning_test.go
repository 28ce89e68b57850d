package proxy_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// twins are two bridges: one is driven directly, and the other through tailor.
type twins struct {
	*chain
	ovs             *testenv.OVS
	tap             *oftest.Tap // between serve and its bridge
	direct, proxied *oftest.Controller
}

func newTwins(t *testing.T, v ofp.Version, settings serve.Settings) *twins {
	w := &twins{ovs: testenv.StartOVS(t)}
	w.direct, w.tap = oftest.Dial(t, w.ovs.AddBridge("direct"), v), oftest.StartTap(t, w.ovs.AddBridge("proxied"))
	w.chain = newChain(t, w.tap.Addr, settings)
	w.proxied = w.control(v)
	return w
}

// send gives both bridges one burst. Their answers must agree byte for byte, and
// their tables with each other and with tailor's copy.
func (w *twins) send(t *testing.T, messages ...ofp.Message) (answers []ofp.Message) {
	t.Helper()
	answers = w.proxied.Sync(messages...)
	equal(t, "answers", dump(answers), dump(w.direct.Sync(messages...)))
	want := table(w.direct)
	equal(t, "table", table(w.proxied), want)
	equal(t, "tailor's copy", w.table(), want)
	return answers
}

func (w *twins) apply(t *testing.T, lines ...string) {
	t.Helper()
	w.send(t, w.direct.Mods(lines...)...)
}

func (w *twins) holds(t *testing.T, want ...string) {
	t.Helper()
	equal(t, "the switch", table(w.proxied), want)
}

func group(command uint16, id uint32) ofp.Message {
	return ofp.GroupMod{Command: command, ID: id}.Encode(ofp.V13, 70)
}

// meter returns a meter-mod whose one band drops what exceeds 1000 packets a second.
func meter(command uint16, id uint32) ofp.Message {
	const packetsPerSecond = 2
	head := ofp.MeterMod{Command: command, Flags: packetsPerSecond, ID: id}.Encode(ofp.V13, 71)
	return head.Reply(ofp.TypeMeterMod, append(head.Body(), 0, 1, 0, 16, 0, 0, 3, 0xe8, 0, 0, 0, 0, 0, 0, 0, 0))
}

func bundle(commit ofp.BundleOp, messages ...ofp.Message) []ofp.Message {
	const id, flags = 9, ofp.BundleAtomic | ofp.BundleOrdered
	all := []ofp.Message{ofp.BundleControl{ID: id, Op: ofp.BundleOpen, Flags: flags}.Encode(ofp.V13, 80)}
	for _, m := range messages {
		all = append(all, must.Get(ofp.BundleAdd{ID: id, Flags: flags, Message: m}.Append(nil)))
	}
	return append(all, ofp.BundleControl{ID: id, Op: commit, Flags: flags}.Encode(ofp.V13, 81))
}

var pitfalls = map[string]func(*testing.T, *twins){
	"a wildcard delete and then an add of its match": func(t *testing.T, w *twins) {
		w.apply(t, "in_port=2,actions=drop", "priority=9,in_port=2,tcp,actions=drop", "in_port=3,actions=drop")
		w.apply(t, "delete in_port=2", "in_port=2,actions=output:1")
		w.holds(t, "in_port=2 actions=output:1", "in_port=3 actions=drop")
	},
	"a group or a meter and then its rule": func(t *testing.T, w *twins) {
		mods := w.direct.Mods("tcp,actions=group:1", "udp,actions=meter:1,output:1", "arp,actions=drop")
		equal(t, "errors", dump(w.send(t, mods[2], group(ofp.CommandAdd, 1), mods[0], meter(ofp.CommandAdd, 1), mods[1])), nil)
		w.send(t, group(ofp.CommandAdd, 1), group(ofp.CommandDelete, 1), mods[0], meter(ofp.CommandDelete, 1))
		w.holds(t, "arp actions=drop")
	},
	"delete all and then add": func(t *testing.T, w *twins) {
		w.apply(t, "tcp,actions=drop", "table=1,udp,actions=drop")
		w.apply(t, "delete", "tcp,actions=drop", "table=2,arp,actions=drop")
		w.holds(t, "table=2,arp actions=drop", "tcp actions=drop")
	},
	"adding a live rule again": func(t *testing.T, w *twins) {
		const rule = "send_flow_rem,udp,actions=drop"
		w.send(t, w.direct.Mod(1, rule), oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 1}))
		w.proxied.Sync(ofp.New(ofp.V13, ofp.TypeSetConfig, 1, []byte{0, 0, 0, 128})) // asks for events
		eventually(t, "the packet is counted", func() bool { return w.proxied.Flows()[0].Packets == 1 })
		before := w.tap.FlowMods.Load()
		w.apply(t, rule)
		if sent, packets := w.tap.FlowMods.Load()-before, w.proxied.Flows()[0].Packets; sent > 1 || packets != 1 {
			t.Errorf("%d mods were sent, and the counter is %d", sent, packets)
		}
		// The switch reports removals in order, so this one must be the first.
		w.apply(t, "send_flow_rem,arp,actions=drop", "delete arp")
		eventually(t, "a removal is reported", func() bool { w.proxied.Sync(); return len(w.proxied.Unasked) > 0 })
		if first := must.Get(ofp.ParseFlowRemoved(w.proxied.Unasked[0])); first.Rule.Match.String() != "arp" {
			t.Errorf("removed: %v", first.Rule)
		}
	},
	"adding again with a shorter timeout": func(t *testing.T, w *twins) {
		w.apply(t, "hard_timeout=900,tcp,actions=drop", "send_flow_rem,idle_timeout=900,udp,actions=drop")
		w.apply(t, "hard_timeout=800,tcp,actions=drop")
		w.proxied.Apply("send_flow_rem,idle_timeout=1,udp,actions=drop")
		eventually(t, "tailor follows the timeout", func() bool { return len(w.table()) == 1 })
		w.holds(t, "hard_timeout=800,tcp actions=drop")
	},
	"deleting by masked cookie": func(t *testing.T, w *twins) {
		w.apply(t, "cookie=0xaa01,tcp,actions=drop", "cookie=0xab00,udp,actions=drop")
		w.apply(t, "cookie=0x1aaff,table=1,arp,actions=drop", "delete cookie=0xaa00/0xff00", "cookie=0xaa02,icmp,actions=drop")
		w.holds(t, "cookie=0xaa02,icmp actions=drop", "cookie=0xab00,udp actions=drop")
	},
	"one add too many": func(t *testing.T, w *twins) {
		for _, bridge := range []string{"direct", "proxied"} {
			w.ovs.Run("ovs-vsctl", "--", "--id=@t", "create", "Flow_Table", "flow_limit=3", "--", "set", "bridge", bridge, "flow_tables:7=@t")
		}
		// Hitless order would put the last of these first.
		mods := w.direct.Mods("table=7,priority=1,actions=drop", "table=7,priority=2,actions=drop", "table=7,priority=3,actions=drop", "table=7,priority=4,actions=drop")
		equal(t, "errors", dump(w.send(t, mods...)), dump([]ofp.Message{mods[3].Refuse(ofp.TableFull)}))
	},
	"one transaction id for all": func(t *testing.T, w *twins) {
		mods := w.direct.Mods("priority=1,tcp,actions=group:5", "ip,actions=drop", "priority=2,udp,actions=group:6", "check_overlap,tcp,actions=drop", "delete udp")
		all := slices.Concat(mods, []ofp.Message{
			ofp.New(ofp.V13, ofp.TypeBarrierRequest, 0, nil),
			ofp.New(ofp.V13, ofp.TypeFlowMod, 0, make([]byte, 48)), // has no match
			group(ofp.CommandModify, 8),
			ofp.New(ofp.V13, ofp.TypeGetConfigRequest, 0, nil),
			ofp.New(ofp.V13, ofp.TypeExperimenter, 0, []byte("no vendor")),
			ofp.New(ofp.V13, 200, 0, nil),
			mods[0],
		})
		for _, m := range all {
			m.SetXID(1)
		}
		if answers := w.send(t, all...); len(answers) != 10 {
			t.Errorf("got %v", answers)
		}
	},
	"bundles": func(t *testing.T, w *twins) {
		mods := w.direct.Mods("tcp,actions=drop", "udp,actions=group:2", "delete tcp", "arp,actions=drop", "icmp,actions=group:3")
		w.send(t, slices.Concat(mods[:1], bundle(ofp.BundleCommit, group(ofp.CommandAdd, 2), mods[1], mods[2]))...)
		w.send(t, slices.Concat(bundle(ofp.BundleDiscard, mods[3]), bundle(ofp.BundleCommit, mods[0], mods[4]))...)
		w.holds(t, "udp actions=group:2")
		w.send(t, bundle(ofp.BundleCommit, group(ofp.CommandDelete, 2), mods[3])...)
		w.holds(t, "arp actions=drop")
	},
}

// Behind tailor, the switch runs whatever lies between two barriers backwards.
func TestPitfalls(t *testing.T) {
	for _, exclusive := range []bool{false, true} {
		t.Run(fmt.Sprint("exclusive=", exclusive), func(t *testing.T) {
			w := newTwins(t, ofp.V13, serve.Settings{Exclusive: &exclusive})
			w.tap.Reorder.Store(true)
			for name, test := range pitfalls {
				t.Run(name, func(t *testing.T) {
					w.send(t, w.direct.Mod(1, "delete"))
					w.proxied = w.control(ofp.V13) // which has heard of nothing so far
					test(t, w)
				})
			}
		})
	}
}

func TestOpenFlow10(t *testing.T) {
	w := newTwins(t, ofp.V10, serve.Settings{})
	mods := w.direct.Mods("tcp,actions=mod_vlan_vid:5,output:1", "check_overlap,ip,actions=drop", "udp,actions=enqueue:1:2", "arp,actions=drop")
	const commandAt = 57
	mods[2][commandAt] = 1 // a modify, which adds in OpenFlow 1.0
	if answers := w.send(t, mods...); len(answers) != 1 || !strings.Contains(strings.Join(w.table(), " "), "enqueue") {
		t.Errorf("answers %v, table %q", answers, w.table())
	}
	w.apply(t, "delete ip")
	w.holds(t, "arp actions=drop")
}
