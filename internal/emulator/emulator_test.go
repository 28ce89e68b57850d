package emulator

import (
	"fmt"
	"math"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func stockConfig(kind profiles.Kind) Config {
	return Config{Config: pipeline.Config{Scheme: "plain", Profile: &profiles.Profile{
		Cost:         profiles.Cost{Add: 1.1, Modify: 2, Overwrite: 3, Delete: 0.5, Move: 0.146, WildcardDelete: 0.25},
		Displacement: profiles.Displacement{Kind: kind},
	}}}
}

func start(t *testing.T, c Config) *Emulator {
	t.Helper()
	e, err := New(c)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := e.Close(); err != nil {
			t.Error(err)
		}
	})
	return e
}

// simulate runs a test against a switch on a simulated clock.
func simulate(t *testing.T, c Config, test func(*testing.T, *oftest.Controller)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		go start(t, c).ServeConn(t.Context(), far)
		test(t, oftest.Control(t, near, ofp.V13))
	})
}

func milliseconds(c *oftest.Controller, lines ...string) float64 {
	began := time.Now()
	c.Apply(lines...)
	return time.Since(began).Seconds() * 1000
}

func ascending(n int) (lines []string) {
	for i := range n {
		lines = append(lines, fmt.Sprintf("priority=%d,ip,nw_dst=10.0.0.%d,actions=drop", i+1, i))
	}
	return lines
}

func TestDelaysFollowTheProfile(t *testing.T) {
	const n, shifts = 100, 100 * 99 / 2 * 0.146
	for kind, moves := range map[profiles.Kind][2]float64{
		profiles.None: {0, 0}, profiles.Lower: {shifts, 0}, profiles.Higher: {0, shifts}, profiles.Both: {shifts, shifts},
	} {
		simulate(t, stockConfig(kind), func(t *testing.T, c *oftest.Controller) {
			takes := func(want float64, lines ...string) {
				if got := milliseconds(c, lines...); math.Abs(got-want) > 0.001 {
					t.Errorf("%s: %s and so on took %.3f ms, want %.3f", kind, lines[0], got, want)
				}
			}
			adds := ascending(n)
			takes(n*1.1+moves[0], adds...)
			takes(2, "modify_strict "+adds[7])
			takes(3, adds[7])
			takes(0.5, "delete_strict priority=8,ip,nw_dst=10.0.0.7")
			takes((n-1)*0.25, "delete")
			slices.Reverse(adds)
			takes(n*1.1+moves[1], adds...)
		})
	}
}

// The table holds four priorities of five rules each, and the third priority loses a rule.
func TestDelaysFollowTheDriver(t *testing.T) {
	for driver, moves := range map[profiles.Driver]struct{ delete, first, second float64 }{
		profiles.Shift:      {0, 19, 19},
		profiles.Groups:     {1, 4, 4},
		profiles.Holes:      {0, 10, 19},
		profiles.GroupHoles: {0, 2, 4},
	} {
		config := stockConfig(profiles.Lower)
		config.Profile.Driver, config.Profile.Variant.Hole = driver, profiles.FirstHole
		simulate(t, config, func(t *testing.T, c *oftest.Controller) {
			for i := range 20 {
				c.Apply(fmt.Sprintf("priority=%d,ip,nw_dst=10.0.0.%d,actions=drop", 4-i/5, i))
			}
			takes := func(fixed, moves float64, line string) {
				if got, want := milliseconds(c, line), fixed+moves*0.146; math.Abs(got-want) > 0.001 {
					t.Errorf("%s: %s took %.3f ms, want %.3f", driver, line, got, want)
				}
			}
			takes(0.5, moves.delete, "delete_strict priority=2,ip,nw_dst=10.0.0.12")
			takes(1.1, moves.first, "priority=9,tcp,actions=drop")
			takes(1.1, moves.second, "priority=9,udp,actions=drop")
		})
	}
}

func TestJitterIsSeeded(t *testing.T) {
	var times []float64
	for _, seed := range []uint64{1, 1, 2} {
		config := stockConfig(profiles.None)
		config.Jitter, config.Seed = 0.2, seed
		simulate(t, config, func(_ *testing.T, c *oftest.Controller) { times = append(times, milliseconds(c, ascending(200)...)) })
	}
	if times[0] != times[1] || times[0] == times[2] || math.Abs(times[0]/220-1) > 0.05 {
		t.Errorf("seeds 1, 1 and 2 gave %v ms for a mean of 220", times)
	}
}

func TestEarlyBarriers(t *testing.T) {
	config := stockConfig(profiles.None)
	config.Profile.BarrierLag = 40
	simulate(t, config, func(t *testing.T, c *oftest.Controller) {
		c.Apply("ip,actions=goto_table:3", "table=3,udp,nw_dst=198.18.0.1,actions=controller")
		for _, step := range []struct {
			wait    time.Duration
			answers int
		}{{39 * time.Millisecond, 0}, {time.Millisecond, 1}} {
			time.Sleep(step.wait)
			c.Sync(oftest.Probe(ofp.V13, [4]byte{198, 18, 0, 1}), oftest.Probe(ofp.V13, [4]byte{198, 18, 0, 2}))
			if len(c.Unasked) != step.answers {
				t.Fatalf("%v more: %d packet-ins, want %d", step.wait, len(c.Unasked), step.answers)
			}
		}
	})
}

func TestRulesTimeOut(t *testing.T) {
	simulate(t, stockConfig(profiles.None), func(t *testing.T, c *oftest.Controller) {
		c.Apply("send_flow_rem,idle_timeout=2,tcp,actions=drop", "send_flow_rem,hard_timeout=5,udp,actions=drop",
			"hard_timeout=1,arp,actions=drop", "send_flow_rem,icmp,actions=drop", "delete icmp")
		time.Sleep(10 * time.Second)
		if left := c.Flows(); len(left) != 0 {
			t.Errorf("left: %v", left)
		}
		if got, want := removals(c), []string{"icmp 2 0s", "tcp 0 2s", "udp 1 5s"}; !slices.Equal(got, want) {
			t.Errorf("removed %q, want %q", got, want)
		}
	})
}

func TestModifyRestartsOnlyTheHardTimeout(t *testing.T) {
	simulate(t, stockConfig(profiles.None), func(t *testing.T, c *oftest.Controller) {
		const again = "send_flow_rem,idle_timeout=6,arp,actions=drop"
		c.Apply("send_flow_rem,idle_timeout=4,tcp,actions=drop", "send_flow_rem,hard_timeout=5,udp,actions=drop", again)
		time.Sleep(3 * time.Second)
		c.Apply("modify ip,actions=output:1", again)
		time.Sleep(10 * time.Second)
		c.Sync()
		if got, want := removals(c), []string{"tcp 0 4s", "udp 1 8s", "arp 0 6s"}; !slices.Equal(got, want) {
			t.Errorf("removed %q, want %q", got, want)
		}
	})
}

// removals returns the match, the reason and the age in each flow-removed message.
func removals(c *oftest.Controller) (all []string) {
	for _, m := range c.Unasked {
		r, _ := ofp.ParseFlowRemoved(m)
		all = append(all, fmt.Sprint(r.Rule.Match, " ", r.Reason, " ", r.Duration.Round(time.Second)))
	}
	return all
}

func TestPagedRequestIsAnsweredOnce(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, c *oftest.Controller) {
		last := ofp.MultipartRequest(ofp.V13, 1, ofp.MultipartTableFeatures, nil)
		page := slices.Clone(last)
		page[ofp.HeaderLen+3] = 1 // more follow
		if got := c.Sync(page, last); len(got) != 1 {
			t.Errorf("got %v", got)
		}
	})
}

func TestErrors(t *testing.T) {
	for _, scheme := range []string{"plain", "tailor"} {
		config := stockConfig(profiles.None)
		config.Scheme, config.Capacity = scheme, 2
		simulate(t, config, func(t *testing.T, c *oftest.Controller) {
			secondary := ofp.Role{Role: ofp.RoleSecondary}.Encode(ofp.V13, 7)
			var got []string
			for _, m := range c.Sync(append(c.Mods(append(ascending(3), "actions=group:1")...),
				ofp.New(ofp.V13, ofp.TypeFlowMod, 5, []byte{1}), ofp.GroupMod{Command: ofp.CommandModify}.Encode(ofp.V13, 6), secondary, c.Mod(8, "delete"))...) {
				if m.Type() == ofp.TypeError {
					got = append(got, fmt.Sprint(m.XID(), " ", oftest.Code(m)))
				}
			}
			want := []string{"3 flow_mod_failed/table_full", "4 bad_action/bad_out_group", "5 bad_request/bad_len", "6 group_mod_failed/unknown_group", "8 bad_request/is_slave"}
			if !slices.Equal(got, want) || len(c.Flows()) != 2 {
				t.Errorf("%s: got %q, want %q", scheme, got, want)
			}
		})
	}
}

func TestRulesGoWithTheirGroup(t *testing.T) {
	simulate(t, Config{}, func(t *testing.T, c *oftest.Controller) {
		c.Sync(ofp.GroupMod{ID: 1}.Encode(ofp.V13, 1), ofp.MeterMod{ID: 1}.Encode(ofp.V13, 2))
		c.Apply("send_flow_rem,arp,actions=drop", "delete arp", "send_flow_rem,tcp,actions=group:1", "udp,actions=meter:1")
		c.Sync(ofp.GroupMod{Command: ofp.CommandDelete, ID: ofp.AllGroups}.Encode(ofp.V13, 3))
		if left := c.Flows(); len(left) != 1 || !slices.Equal(removals(c), []string{"arp 2 0s", "tcp 3 0s"}) {
			t.Errorf("left %v, and reported %q", left, removals(c))
		}
	})
}

func TestOvsOfctl(t *testing.T) {
	program := testenv.Program(t, "ovs-ofctl")
	address, err := start(t, Config{Config: pipeline.Config{Profile: &profiles.Profile{}}}).Listen("ptcp:0", nil)
	if err != nil {
		t.Fatal(err)
	}
	ofctl := func(command string, args ...string) string {
		out, err := exec.Command(program, append([]string{"-O", "OpenFlow13", command, address}, args...)...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", command, err, out)
		}
		return string(out)
	}
	var rules []string
	for i := range 1500 { // more than a page
		rules = append(rules, fmt.Sprintf("table=%d,cookie=%d,tcp,tp_dst=%d,actions=set_field:10.0.0.1->ip_dst,output:2", i%2, i%3, i))
	}
	file := testenv.WriteFile(t, strings.Join(rules, "\n"))
	ofctl("add-flows", file)
	ofctl("diff-flows", file)
	ofctl("del-flows", "cookie=1/-1")
	ofctl("mod-flows", "tcp,tp_dst=2,actions=drop")
	for want, got := range map[string]string{
		"flow_count=1000":         ofctl("dump-aggregate"),
		"tp_dst=2 actions=drop":   ofctl("dump-flows", "tcp,tp_dst=2"),
		"active=500":              ofctl("dump-tables"),
		"dpid:0000000000000001":   ofctl("show"),
		"Hardware: emulated TCAM": ofctl("dump-desc"),
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, got)
		}
	}
}

func FuzzHeaders(f *testing.F) {
	out, _ := ofp.ParsePacketOut(oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 1}))
	f.Add(out.Data)
	port, _ := flow.ParseMatch("in_port=1")
	f.Fuzz(func(t *testing.T, frame []byte) {
		if m := headers(1, frame); !port.Covers(&m) || m.Check() != nil {
			t.Errorf("%x gives %v", frame, m)
		}
	})
}

func TestEachTableFollowsItsOwnProfile(t *testing.T) {
	config := stockConfig(profiles.Lower)
	config.Capacity = 3
	config.Profile.Priorities = profiles.Priorities{Min: 1, Max: 100}
	config.Profile.Tables = map[uint8]profiles.Table{
		1: {Capacity: new(2), Cost: map[string]float64{"add": 7, "move": 0, "wildcard_delete": 4}},
		2: {Capacity: new(5)},
	}
	simulate(t, config, func(t *testing.T, c *oftest.Controller) {
		if got := milliseconds(c, "table=1,priority=1,ip,actions=drop", "delete table=1"); math.Abs(got-11) > 0.001 {
			t.Errorf("an add and a delete in table 1 took %.3f ms, want 11", got)
		}
		for table, capacity := range []int{3, 2, 5} {
			adds := ascending(6)
			for i := range adds {
				adds[i] = fmt.Sprintf("table=%d,%s", table, adds[i])
			}
			if refused := len(c.Sync(c.Mods(adds...)...)); refused != 6-capacity {
				t.Errorf("table %d of %d entries refused %d of 6 adds", table, capacity, refused)
			}
		}
		for priority, refused := range map[int]int{0: 1, 1: 0, 100: 0, 101: 1} {
			if got := c.Sync(c.Mod(1, fmt.Sprintf("table=3,priority=%d,actions=drop", priority))); len(got) != refused {
				t.Errorf("priority %d met %v", priority, got)
			}
		}
	})
}
