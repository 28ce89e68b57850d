package colue

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// A lab is a bridge for each switch of a topology, with hosts' ports.
type lab struct {
	*testenv.OVS
	t     *testing.T
	ports map[string]outcome // by the datapath's number
}

// newLab joins the bridges with patch ports, which ofproto/trace follows, or
// with sockets, over which packets really travel.
func newLab(t *testing.T, topology *Topology, patch bool) *lab {
	l := &lab{testenv.StartOVS(t), t, map[string]outcome{}}
	args := []string{"--timeout=60", "set", "Open_vSwitch", ".", "other_config:vlan-limit=2"}
	port := func(bridge, name string, number uint32, settings ...string) {
		args = append(args, "--", "add-port", bridge, name, "--", "set", "interface", name, fmt.Sprint("ofport_request=", number))
		args = append(args, settings...)
	}
	for _, s := range topology.Switches {
		l.AddBridge(s.Name)
		for _, n := range []uint32{1, 2, 3, hostPort} {
			name := fmt.Sprint(s.Name, "-h", n)
			port(s.Name, name, n, "type=dummy", "options:tx_pcap="+filepath.Join(l.Dir, name+".pcap"))
		}
		for peer, n := range s.Ports {
			switch {
			case patch:
				port(s.Name, s.Name+"-"+peer, n, "type=patch", "options:peer="+peer+"-"+s.Name)
			case s.Name < peer:
				port(s.Name, s.Name+"-"+peer, n, "type=dummy", "options:pstream=punix:"+filepath.Join(l.Dir, s.Name+peer))
			default:
				port(s.Name, s.Name+"-"+peer, n, "type=dummy", "options:stream=unix:"+filepath.Join(l.Dir, peer+s.Name))
			}
		}
	}
	l.Run("ovs-vsctl", args...)
	for _, m := range regexp.MustCompile(`(\w+)-h(\d) \d+/(\d+):`).FindAllStringSubmatch(l.Run("ovs-appctl", "dpif/show"), -1) {
		l.ports[m[3]] = outcome{m[1], "output:" + m[2]}
	}
	return l
}

func (l *lab) load(p *Placement) {
	dir := l.t.TempDir()
	if err := p.WriteTables(dir); err != nil {
		l.t.Fatal(err)
	}
	for _, n := range p.nodes {
		l.Ofctl("del-flows", n.Name)
		l.Ofctl("add-flows", n.Name, TableFile(dir, n.Name))
	}
}

func (l *lab) carryOut(plan Plan) {
	for _, stage := range plan.Stages {
		for name, mods := range stage {
			var text strings.Builder
			for _, mod := range mods {
				fmt.Fprintln(&text, &mod)
			}
			l.Ofctl("add-flows", name, testenv.WriteFile(l.t, text.String()))
		}
	}
}

// trace tells what the bridges do with a packet. Unless they only send it out
// of a host's port, untagged, the outcome holds the datapath's actions.
func (l *lab) trace(bridge, packet string) outcome {
	_, actions, _ := strings.Cut(l.Run("ovs-appctl", "ofproto/trace", bridge, packet), "Datapath actions: ")
	actions = strings.TrimSpace(actions)
	if o, ok := l.ports[actions]; ok {
		return o
	}
	return outcome{actions: actions}
}

// text is the probe for ofproto/trace, which reads tp_src as TCP's.
func (pr probe) text() string {
	text := pr.packet.String()
	if strings.HasPrefix(text, "udp") {
		return strings.ReplaceAll(text, "tp_", "udp_")
	}
	return text
}

func (l *lab) check(rng *rand.Rand, t *Topology, policy *flow.Table, probes int) {
	l.t.Helper()
	rules, seen := policy.Sorted(), map[outcome]bool{}
	for i := range probes {
		pr := randomProbe(rng, t.Paths[i%len(t.Paths)], rules)
		got, want := l.trace(pr.ingress, pr.text()), pr.expect(t, policy)
		if got != want {
			l.t.Fatalf("%v: got %v, want %v\n%s", pr, got, want, l.Run("ovs-appctl", "ofproto/trace", pr.ingress, pr.text()))
		}
		seen[got] = true
	}
	if len(seen) < 3 {
		l.t.Errorf("the probes met only %v", slices.Collect(maps.Keys(seen)))
	}
}

func TestOpenVSwitchChain(t *testing.T) {
	topology := place(t, nil, Line(4, roomy), Full).Topology() // with its ports
	l := newLab(t, topology, true)
	sets := []string{"acl1_1k", "fw1_1k"}
	if *long {
		sets = slices.Concat(smallSets, largeSets)
	}
	for _, set := range sets {
		rng := rand.New(rand.NewPCG(4, 4))
		c := newChurn(rng, classBench(t, set))
		p := place(t, adds(c.in), topology, Full)
		l.load(p)
		l.check(rng, topology, c.policy, 50)
		before := p.Tables()
		must.Get(p.Update(c.batch(200)))
		l.carryOut(p.Plan(before))
		l.check(rng, topology, c.policy, 50)
	}
}

// Here switches are ingress, transit and egress at once, matches overlap, and
// some packets match no rule.
func TestOpenVSwitchTangle(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 5))
	c := newChurn(rng, denseRules(rng, 40))
	p := place(t, adds(c.in), tangle(rng, 16, roomy), Full)
	l := newLab(t, p.Topology(), true)
	l.load(p)
	for range 2 {
		l.check(rng, p.Topology(), c.policy, 64)
		before := p.Tables()
		if err := p.Reroute(tangle(rng, 16, roomy), c.batch(15)); err != nil {
			t.Fatal(err)
		}
		l.carryOut(p.Plan(before))
	}
	l.check(rng, p.Topology(), c.policy, 64)
}

func TestOpenVSwitchEdges(t *testing.T) {
	p := place(t, parseMods("priority=0,ip actions=output:1\npriority=65535,udp actions=output:2"), parseTopology(`
switches: {s1: {capacity: 1, ports: {s2: 7}}, s2: {capacity: 1}, s3: {capacity: 0}}
paths: [{via: [s1, s2, s3], match: "in_port=9"}, {via: [s1, s2], match: "ip,nw_dst=10.0.0.0/8"}]`), Full)
	l := newLab(t, p.Topology(), true)
	l.load(p)
	for _, test := range []struct {
		bridge, packet string
		want           outcome
	}{
		{"s1", "in_port=9,tcp,nw_dst=10.0.0.1", outcome{"s3", "output:1"}},
		{"s1", "in_port=3,udp,nw_dst=10.0.0.1", outcome{"s2", "output:2"}},
		{"s1", "in_port=3,udp,nw_dst=11.0.0.1", dropped},            // no path
		{"s1", "in_port=9,arp", dropped},                            // no rule
		{"s1", "in_port=9,dl_vlan=32,tcp,nw_dst=10.0.0.1", dropped}, // tagged, from outside
		{"s1", "in_port=7,tcp,nw_dst=10.0.0.1", dropped},            // bare, on a link
		{"s2", "in_port=101,dl_vlan=32,tcp,nw_dst=10.0.0.1", dropped},
	} {
		if got := l.trace(test.bridge, test.packet); got != test.want {
			t.Errorf("%s at %s: got %v, want %v", test.packet, test.bridge, got, test.want)
		}
	}
}

// Over patch ports a tag never becomes bytes. Here it does, with every bit in
// use, and each packet must come out as it went in.
func TestOpenVSwitchOverRealLinks(t *testing.T) {
	rng := rand.New(rand.NewPCG(6, 6))
	c := newChurn(rng, denseRules(rng, 100))
	p := place(t, adds(c.in), Line(4, roomy), Full)
	p.routes[0].label = 0b101011
	l := newLab(t, p.Topology(), false)
	l.load(p)
	l.await("the links", func() bool {
		return strings.Count(l.Run("ovs-appctl", "netdev-dummy/conn-state"), ": connected") == 3
	})
	want := map[string][][]byte{}
	for range 40 {
		pr := randomProbe(rng, p.routes[0].Path, c.in)
		frame := pr.frame()
		l.Run("ovs-appctl", "netdev-dummy/receive", "s1-h9", hex.EncodeToString(frame))
		if o := pr.expect(p.Topology(), c.policy); o != dropped {
			port := strings.Replace(o.actions, "output:", "s4-h", 1)
			want[port] = append(want[port], frame)
		}
	}
	if len(want) != 3 {
		t.Fatalf("the probes should reach 3 ports, not %d", len(want))
	}
	for port, frames := range want {
		l.await("the packets for "+port, func() bool {
			capture, _ := os.ReadFile(filepath.Join(l.Dir, port+".pcap"))
			const fileHeader, recordHeader = 24, 16
			return len(capture) == fileHeader+len(frames)*(recordHeader+len(frames[0])) &&
				!slices.ContainsFunc(frames, func(f []byte) bool { return !bytes.Contains(capture, f) })
		})
	}
}

// frame returns a TCP or UDP probe as bytes, without checksums.
func (pr probe) frame() []byte {
	get := func(name string) []byte {
		value, _ := pr.packet.Get(flow.FieldByName(name))
		return value
	}
	return slices.Concat(
		[]byte{2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2, 8, 0},
		[]byte{0x45, 0, 0, 60, 0, 0, 0, 0, 64}, get("nw_proto"), []byte{0, 0}, get("nw_src"), get("nw_dst"),
		get("tp_src"), get("tp_dst"), []byte{0, 40, 0, 0, 0, 0, 0, 0, 0x50}, make([]byte, 27))
}

func (l *lab) await(what string, done func() bool) {
	l.t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			l.t.Fatalf("gave up waiting for %s", what)
		}
	}
}
