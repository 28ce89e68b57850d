package trace

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/testenv"
	"tailor/internal/textfile"
)

// script has every command, and keys whose printed form differs from flow text.
const script = `
add table=1,priority=5,cookie=0x7,idle_timeout=3000,hard_timeout=4000,send_flow_rem,tcp,tp_dst=80 actions=output:2
add table=1,priority=6,cookie=0x8,udp,dl_vlan=7,nw_dst=10.0.0.0/8 actions=resubmit(,2)
add priority=1,arp actions=output:2
add table=2,priority=1,arp actions=output:2
add table=2,priority=9,ip actions=output:3
add table=3,ipv6,ipv6_dst=2001:db8::/32 actions=LOCAL
add actions=drop
modify_strict table=1,cookie=0x7/0xff,priority=5,tcp,tp_dst=80 actions=output:9
modify_strict table=2,priority=9,ip actions=output:4
delete table=0,out_port=2
delete_strict table=3,priority=1,ipv6,ipv6_dst=2001:db8::/32
`

// sameTable fails unless the mods in text leave the rules that br0 has.
func sameTable(t *testing.T, ovs *testenv.OVS, text string) {
	t.Helper()
	if diff := ovs.Diff("br0", testenv.WriteFile(t, readClean(t, text).table())); diff != "" {
		t.Errorf("the tables differ:\n%s", diff)
	}
}

func TestDebugLogLeavesTheSwitchsTable(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br0")
	ovs.Run("ovs-appctl", "vlog/set", "vconn:file:dbg")
	ovs.Run("ovs-appctl", "vlog/disable-rate-limit", "vconn")
	mods := testenv.WriteFile(t, script)
	for _, options := range []string{"-OOpenFlow10", "-OOpenFlow13", "-OOpenFlow13 --bundle", "-OOpenFlow15 --bundle"} {
		ovs.Run("ovs-ofctl", "del-flows", "br0")
		ovs.Run("ovs-ofctl", append(strings.Fields(options), "add-flows", "br0", mods)...)
		refused := testenv.WriteFile(t, "delete\nadd actions=group:404")
		if ovs.Command("ovs-ofctl", "-OOpenFlow14", "--bundle", "add-flows", "br0", refused).Run() == nil {
			t.Fatal("the switch took a rule for a missing group")
		}
		ovs.Run("ovs-appctl", "vlog/reopen") // flushes the log
		sameTable(t, ovs, slurp(t, filepath.Join(ovs.Dir, "ovs-vswitchd.log")))
	}
}

func TestEveryFormOfDump(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br0")
	ovs.Run("ovs-vsctl", "--id=@a", "create", "flow_table", "name=acl", "--", "--id=@b", "create", "flow_table", `name="my table"`,
		"--", "set", "bridge", "br0", "flow_tables:1=@a", "flow_tables:3=@b")
	ovs.Ofctl("add-flows", "br0", testenv.WriteFile(t, script+"priority=3 actions=goto_table:3\npriority=4,ip actions=ct(table=1)"))
	for _, options := range []string{"-OOpenFlow13", "-OOpenFlow15 --names", "-OOpenFlow13 --names --no-stats", "-OOpenFlow13 --rsort --color=always"} {
		sameTable(t, ovs, ovs.Run("ovs-ofctl", append(strings.Fields(options), "dump-flows", "br0")...))
	}
	var names string
	for line := range strings.Lines(ovs.Ofctl("dump-table-features", "br0")) {
		if strings.Contains(line, `("`) {
			names += line
		}
	}
	if res := readClean(t, ovs.Ofctl("--names", "--rsort", "dump-flows", "br0")+names); res.warnings != nil {
		t.Errorf("with the tables' numbers at hand: %q", res.warnings)
	}
	sameTable(t, ovs, names+ovs.Ofctl("--names", "--rsort", "dump-flows", "br0"))
	if got, want := len(readClean(t, ovs.Run("ovs-appctl", "bridge/dump-flows", "br0")).events), len(ovs.Dump("br0")); got != want {
		t.Errorf("ovs-appctl's dump has %d rules, want %d", got, want)
	}
}

func TestSnoop(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br0")
	socket := filepath.Join(ovs.Dir, "c")
	listener, err := net.Listen("unix", socket)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	ovs.Run("ovs-vsctl", "set-controller", "br0", "unix:"+socket)
	controller, err := listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer controller.Close()
	_, _ = controller.Write(ofp.Hello(ofp.V13))

	snoop := ovs.Command("ovs-ofctl", "-OOpenFlow13", "--timestamp", "snoop", "br0")
	printed := new(syncBuffer)
	snoop.Stdout, snoop.Stderr = printed, printed
	if err := snoop.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _ = snoop.Process.Kill(); _ = snoop.Wait() }()
	await := func(xid uint32) { // sends barriers until one shows
		for deadline := time.Now().Add(time.Minute); !strings.Contains(printed.String(), fmt.Sprintf("REPLY (OF1.3) (xid=%#x):\n", xid)); time.Sleep(20 * time.Millisecond) {
			_, _ = controller.Write(ofp.New(ofp.V13, ofp.TypeBarrierRequest, xid, nil))
			if time.Now().After(deadline) {
				t.Fatalf("snoop printed only %q", printed)
			}
		}
	}
	await(0x100)
	for line := range strings.Lines(strings.TrimSpace(script)) {
		_, _ = controller.Write(wire(t, line))
	}
	await(0x200)
	sameTable(t, ovs, printed.String())
}

type syncBuffer struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (s *syncBuffer) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.b.Write(p)
}

func (s *syncBuffer) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.b.String()
}

// What Open vSwitch prints of a binary trace must read as the trace itself does.
func TestPrintedAndBinaryAgree(t *testing.T) {
	ofctl := testenv.Program(t, "ovs-ofctl")
	unzipped, err := textfile.Decompress(bufio.NewReader(strings.NewReader(slurp(t, testenv.Data(t, "streams/faucet_of13.bin.gz")))))
	if err != nil {
		t.Fatal(err)
	}
	raw, _ := io.ReadAll(unzipped)
	for path, command := range map[string]string{
		testenv.WriteFile(t, string(raw)):                     "ofp-parse",
		testenv.Data(t, "captures/of10_s4810.pcap"):           "ofp-parse-pcap",
		testenv.Data(t, "captures/of10_oftr_cap_single.pcap"): "ofp-parse-pcap",
	} {
		printed, err := exec.Command(ofctl, command, path).Output()
		if err != nil {
			t.Fatal(err)
		}
		got, want := readClean(t, string(printed)).events, readClean(t, slurp(t, path)).events
		if len(got) != len(want) {
			t.Fatalf("%s: %d events in print, %d in binary", path, len(got), len(want))
		}
		for i, g := range got {
			w := want[i]
			if g.Kind != w.Kind || g.Switch != w.Switch || g.Mod.Command != w.Mod.Command || g.Mod.Key() != w.Mod.Key() ||
				(g.Mod.Command == flow.Add && !g.Mod.Equal(&w.Mod.Rule)) {
				t.Fatalf("%s, event %d:\nprinted %s\nbinary  %s", path, i, describe(g), describe(w))
			}
		}
	}
}

func TestFiltersLoadInOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br0")
	filters := slurp(t, "testdata/filters.classbench")
	ovs.Ofctl("add-flows", "br0", testenv.WriteFile(t, readClean(t, filters).table()))
	if got, want := readClean(t, ovs.Ofctl("dump-flows", "br0")).table(), readClean(t, filters).table(); got != want {
		t.Errorf("the switch has\n%swant\n%s", got, want)
	}
}

// sendWithRyu is a Python program that prints the flow-mods which ofctl_rest
// sends for the requests on its standard input.
const sendWithRyu = `
import ast, sys
from os_ken.lib import ofctl_v1_3
from os_ken.ofproto import ofproto_protocol
class Switch(ofproto_protocol.ProtocolDesc):
    id = 1
    def set_xid(self, m): m.set_xid(1)
    def send_msg(self, m): m.serialize(); sys.stdout.buffer.write(m.buf)
for line in sys.stdin:
    body = ast.literal_eval(line)
    command = ['add', 'modify', 'modify_strict', 'delete', 'delete_strict'].index(body.get('command', 'add'))
    ofctl_v1_3.mod_flow_entry(Switch(4), body, command)
`

const ryuRequests = `{"match": {"in_port": "LOCAL", "dl_vlan": 5, "vlan_pcp": 3, "metadata": "0x10/0xf0", "tunnel_id": 7}, "actions": []}
{"priority": "0x10", "table_id": 2, "cookie": 9, "flags": 3, "hard_timeout": 5, "match": {"dl_vlan": "0x1000/0x1000"}, "actions": [{"type": "POP_VLAN"}]}
{"match": {"vlan_vid": "0x0000"}, "actions": [{"type": "PUSH_VLAN", "ethertype": 33024}, {"type": "SET_FIELD", "field": "vlan_vid", "value": 4102}]}
{"match": {"dl_type": 2048, "nw_proto": 17, "nw_src": "10.1.2.3/8", "tp_dst": 53, "ip_dscp": 46, "ip_ecn": 1}, "actions": [{"type": "DEC_NW_TTL"}, {"type": "SET_FIELD", "field": "udp_dst", "value": 54}, {"type": "SET_NW_TTL", "nw_ttl": 9}]}
{"match": {"eth_type": 2048, "ip_proto": 1, "icmpv4_type": 8, "icmpv4_code": 0}, "actions": [{"type": "OUTPUT", "port": "CONTROLLER", "max_len": 128}, {"type": "OUTPUT", "port": 4294967291}]}
{"match": {"eth_type": 0x86dd, "ip_proto": 58, "icmpv6_type": 135, "ipv6_nd_target": "fe80::1", "ipv6_flabel": 3, "ipv6_src": "2001:db8::/32"}, "actions": [{"type": "GROUP", "group_id": 4}]}
{"match": {"dl_type": 2054, "nw_dst": "10.0.0.0/255.0.255.0", "arp_op": 1, "dl_dst": "01:00:00:00:00:00/01:00:00:00:00:00"}, "actions": [{"type": "SET_QUEUE", "queue_id": 2}, {"type": "OUTPUT", "port": "CONTROLLER"}]}
{"match": {"eth_type": 34887, "mpls_label": 5, "mpls_bos": 1}, "actions": [{"type": "GOTO_TABLE", "table_id": 3}, {"type": "WRITE_METADATA", "metadata": 1, "metadata_mask": 3}, {"type": "POP_MPLS", "ethertype": 2048}, {"type": "METER", "meter_id": 1}, {"type": "WRITE_ACTIONS", "actions": [{"type": "OUTPUT", "port": 2}]}, {"type": "CLEAR_ACTIONS"}]}
{"match": {"dl_vlan": 0x64, "eth_type": 34525, "ip_proto": 6, "tcp_dst": 22}, "actions": [{"type": "GOTO_TABLE", "table_id": "MAX"}]}
{"table_id": "MAX", "match": {"vlan_vid": 0x0}, "actions": []}
{'command': 'modify', 'cookie': 1, 'cookie_mask': 3, 'match': {'in_port': 1}, 'actions': [{'type': 'OUTPUT', 'port': 2}]}
{"command": "delete", "cookie": 5, "out_port": 2, "out_group": "ANY"}
{"command": "delete", "table_id": "ALL", "out_port": "OFPP_CONTROLLER", "out_group": 4}
{"command": "delete_strict", "match": {"in_port": 1}, "buffer_id": "NO_BUFFER"}
`

func TestJSONMeansWhatRyuSends(t *testing.T) {
	const python = "/usr/bin/python3" // the one that system packages install for
	if exec.Command(python, "-c", "import os_ken").Run() != nil {
		testenv.Missing(t, "python3-os-ken")
	}
	ryu := exec.Command(python, "-c", sendWithRyu)
	ryu.Stdin = strings.NewReader(ryuRequests)
	sent, err := ryu.Output()
	if err != nil {
		t.Fatal(err)
	}
	got, want := readClean(t, ryuRequests).events, readClean(t, string(sent)).events
	if len(got) != len(want) {
		t.Fatalf("%d mods, want %d", len(got), len(want))
	}
	for i := range got {
		g, w := got[i].Mod, want[i].Mod
		sameActions := ofp.Canonical(ofp.V13, &g.Rule) == ofp.Canonical(ofp.V13, &w.Rule)
		w.Actions = g.Actions
		if !sameActions || g.String() != w.String() {
			t.Errorf("got  %s\nRyu: %s", &got[i].Mod, &want[i].Mod)
		}
	}
}
