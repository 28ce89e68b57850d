package proxy_test

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// varying matches what differs between any two bridges or runs.
var varying = regexp.MustCompile(`(duration|idle_age|hard_age)[=:][0-9.]+s?,? ?|dpid:\w+|addr:[\w:]+|LOCAL\(\w+\)|\d+-\d+-\d+T\S+`)

func TestOvsOfctl(t *testing.T) {
	ovs := testenv.StartOVS(t)
	direct := ovs.AddBridge("direct")
	c := newChain(t, ovs.AddBridge("proxied"), serve.Settings{})
	proxied := c.proxy("ptcp:0", false)
	file := testenv.WriteFile(t, "table=3,priority=5,ip,actions=output:1\ndelete table=3\ntable=3,reg2=9,actions=resubmit(,4)\nmodify table=3,actions=output:3")
	commands := [][]string{
		{"show"}, {"dump-desc"}, {"get-frags"}, {"dump-table-features"},
		{"add-flow", "priority=7,cookie=5,tcp,tp_dst=80,actions=mod_vlan_vid:3,output:1"},
		{"add-flow", "table=1,reg0=1,actions=load:2->NXM_NX_REG1[],learn(table=9,NXM_OF_ETH_DST[]=NXM_OF_ETH_SRC[])"},
		{"add-flow", "priority=7,check_overlap,ip,actions=drop"},
		{"add-flow", "table=254,actions=drop"},
		{"add-flow", "arp,actions=group:4"},
		{"add-group", "group_id=4,type=all,bucket=output:1"},
		{"add-flow", "arp,actions=group:4"},
		{"add-flows", file}, {"dump-groups"}, {"dump-aggregate"},
		{"mod-flows", "udp,actions=output:2"},
		{"mod-flows", "tcp,actions=output:2"},
		{"del-groups"},
		{"del-flows", "table=1"},
		{"del-flows", "cookie=5/-1"},
		{"packet-out", "in_port=controller packet=0200000000020200000000011234 actions=output:1"},
		{"replace-flows", testenv.WriteFile(t, "icmp,actions=drop\ntable=2,icmp,actions=output:4")},
		{"--bundle add-flows", file},
		{"del-flows"},
	}
	for _, version := range []string{"OpenFlow10", "OpenFlow13", "OpenFlow15"} {
		run := func(address string, command ...string) []string {
			args := slices.Concat([]string{"-O", version}, strings.Fields(command[0]), []string{address}, command[1:])
			out, err := ovs.Command("ovs-ofctl", args...).CombinedOutput()
			lines := strings.Split(fmt.Sprint(varying.ReplaceAllString(string(out), ""), err), "\n")
			slices.Sort(lines)
			return lines
		}
		for _, command := range commands {
			what := version + " " + strings.Join(command, " ")
			equal(t, what, run(proxied, command...), run(direct, command...))
			if strings.Contains(command[0], "-flow") {
				want := run(direct, "--no-stats dump-flows")
				equal(t, "after "+what, run(proxied, "--no-stats dump-flows"), want)
				if copied := c.table(); len(copied) != len(want)-1 { // the last line is the exit status
					t.Errorf("after %s, tailor's copy is %q for %q", what, copied, want)
				}
			}
		}
	}
}

// A host is a port of a bridge that packets can be fed into.
type host struct {
	ovs    *testenv.OVS
	bridge string
	port   int
}

func (h host) name() string { return fmt.Sprint(h.bridge, "-", h.port) }

func (h host) sendTo(other host) {
	h.ovs.Run("ovs-appctl", "netdev-dummy/receive", h.name(), fmt.Sprintf("eth(src=02:00:00:00:00:0%d,dst=02:00:00:00:00:0%d),eth_type(0x1234)", h.port, other.port))
}

func (h host) await(t *testing.T, packets int) {
	t.Helper()
	eventually(t, fmt.Sprintf("%s has had %d packets", h.name(), packets), func() bool {
		stats := h.ovs.Run("ovs-ofctl", "-O", "OpenFlow10,OpenFlow13", "dump-ports", h.bridge, fmt.Sprint(h.port))
		return strings.Contains(stats, fmt.Sprintf("tx pkts=%d,", packets))
	})
}

func TestLearningSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	free := must.Get(net.Listen("tcp", "127.0.0.1:0")) // os-ken takes port 0 for its default
	socket := free.Addr().String()
	_, port, _ := net.SplitHostPort(socket)
	_ = free.Close()
	controller := ovs.Command("osken-manager", "--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", port, "testdata/learning_switch.py")
	controller.Env, controller.Stderr = append(controller.Env, "PYTHONDONTWRITEBYTECODE=1"), t.Output()
	if err := controller.Start(); err != nil {
		t.Fatal(err)
	}
	defer func() { _, _ = controller.Process.Kill(), controller.Wait() }()
	eventually(t, "the controller listens", func() bool {
		conn, err := net.Dial("tcp", socket)
		return err == nil && conn.Close() == nil
	})

	for _, version := range []string{"OpenFlow10", "OpenFlow13"} {
		tables := map[string][]string{}
		for _, way := range []string{"direct", "dials", "hears"} {
			bridge := way + version[len(version)-2:]
			address := ovs.AddBridge(bridge, "protocols="+version, "other-config:disable-in-band=true")
			a, b, c := host{ovs, bridge, 1}, host{ovs, bridge, 2}, host{ovs, bridge, 3}
			for _, h := range []host{a, b, c} {
				ovs.Run("ovs-vsctl", "add-port", bridge, h.name(), "--", "set", "interface", h.name(), "type=dummy", fmt.Sprint("ofport_request=", h.port))
			}
			switch way {
			case "direct":
				ovs.Run("ovs-vsctl", "set-controller", bridge, "tcp:"+socket)
			case "dials":
				newChain(t, address, serve.Settings{}).proxy("tcp:"+socket, false)
			case "hears":
				path := filepath.Join(ovs.Dir, bridge+".serve")
				chain := startServe(t, serve.Config{}, "punix:"+path, serve.Settings{})
				ovs.Run("ovs-vsctl", "set-controller", bridge, "unix:"+path)
				chain.proxy("tcp:"+socket, false)
			}
			rules := func() []string {
				return slices.Sorted(strings.Lines(ovs.Run("ovs-ofctl", "-O", version, "--no-stats", "--no-names", "dump-flows", bridge)))
			}
			eventually(t, bridge+" has its first rule", func() bool { return len(rules()) == 1 })
			a.sendTo(b) // flooded
			b.await(t, 1)
			b.sendTo(a)
			a.await(t, 1)
			a.sendTo(b)
			b.await(t, 2)
			c.await(t, 1)
			tables[way] = rules()
			if len(tables[way]) != 3 {
				t.Errorf("%s learnt %q", bridge, tables[way])
			}
			equal(t, bridge, tables[way], tables["direct"])
		}
	}
}
