package tc

import (
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
)

// The tests in this file run the tailor command in the guest.

const guestBus = "127.0.0.1:4222"

// startServe serves the lab as s1, until kill is called or the test ends.
func startServe(tb testing.TB, data string, flags ...string) (kill func()) {
	cmd := exec.Command("tailor", append([]string{"serve", "--log-level=warn", "--data=" + data, "--switch=s1=" + labAddress}, flags...)...)
	cmd.Stderr = os.Stderr
	must.Do(cmd.Start())
	kill = sync.OnceFunc(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	tb.Cleanup(kill)
	return kill
}

func connectBus(tb testing.TB) (conn *bus.Conn) {
	testenv.Eventually(tb, "serve listens", func() bool {
		conn, _ = bus.Dial(bus.Options{URL: guestBus})
		return conn != nil
	})
	tb.Cleanup(conn.Close)
	return conn
}

// publish enters mods in want, and returns a function that waits until they are applied.
func publish(tb testing.TB, conn *bus.Conn, want *flow.Table, mods string) (await func()) {
	for _, m := range flowtest.Mods(mods) {
		must.Do(want.Apply(m))
	}
	seq := must.Get(conn.Publish(tb.Context(), "s1", bus.Message{Data: []byte(mods)}))
	return func() {
		tb.Helper()
		testenv.Eventually(tb, "the mods are applied", func() bool {
			st, _ := conn.Status(tb.Context(), "s1")
			return st.Connection == bus.Connected && st.Position >= seq
		})
		var got flow.Table
		for _, m := range flowtest.Mods(string(must.Get(conn.Dump(tb.Context(), "s1")).Text)) {
			must.Do(got.Apply(m))
		}
		checkSame(tb, "tailor dump has", &got, want)
	}
}

// classBench returns the first rules of the ACL, with actions that tell neighbours apart, or "" if the guest has none.
func classBench(rules int) string {
	all, _, err := workload.ReadRules(guestACL)
	if err != nil {
		return ""
	}
	var text strings.Builder
	for i := range rules {
		r := all[i*len(all)/rules]
		fmt.Fprintf(&text, "priority=%d,%v actions=%s\n", rules-i, r.Match, []string{"drop", "output:1", "output:2"}[i%3])
	}
	return text.String()
}

func TestKernelBehindServe(t *testing.T) {
	for _, flag := range []string{"--no-renumber", "--renumber"} {
		t.Run(flag, func(t *testing.T) {
			lab, want, rng, data := newLab(t), new(flow.Table), rand.New(rand.NewPCG(1, 5)), t.TempDir()
			kill := startServe(t, data, flag)
			conn := connectBus(t)
			for round := range 6 {
				await := publish(t, conn, want, randomTrace(rng, 30))
				if round == 3 {
					kill()
					kill = startServe(t, data, flag)
				}
				await()
				lab.check(want, packetsFor(rng, want, 100))
			}
			if acl := classBench(300); acl != "" {
				publish(t, conn, want, "delete\n"+acl)()
				lab.check(want, packetsFor(rng, want, 300))
				prefs := len(regexp.MustCompile(`(?m)flower chain 0 *$`).FindAllString(filters(t), -1))
				if shared := prefs < 100; shared != (flag == "--renumber") {
					t.Errorf("300 rules have %d priorities", prefs)
				}
			}
		})
	}
}

func TestKernelReplayAndProfile(t *testing.T) {
	lab, want := newLab(t), new(flow.Table)
	rng := rand.New(rand.NewPCG(1, 6))
	before, after := randomTrace(rng, 30), "priority=9,tcp,tp_dst=80 actions=drop\npriority=1 actions=output:1\n"
	run(t, before, "tailor", "replay", "-", "--switch", labAddress)
	run(t, "", "tailor", "replay", "--to", testenv.WriteFile(t, after), "--switch", labAddress, "--renumber")
	for _, m := range flowtest.Mods(after) {
		must.Do(want.Apply(m))
	}
	lab.check(want, packetsFor(rng, want, 50))

	rules := filters(t)
	contains(t, run(t, "", "tailor", "profile", labAddress, "--quick", "--force", "--max-rules=256", "-o", "-"), "name: linux-tc")
	if strings.Count(filters(t), "handle") != strings.Count(rules, "handle") {
		t.Errorf("the profiler has left\n%s", filters(t))
	}

	unprivileged := exec.Command("tailor", "replay", "-", "--switch", labAddress)
	unprivileged.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534}}
	out, _ := unprivileged.CombinedOutput()
	contains(t, string(out), "CAP_NET_ADMIN")
}

func TestKernelReportsAnIdleRule(t *testing.T) {
	lab, want := newLab(t), new(flow.Table)
	d := newIngress(openLab(t, ""), assumedProfile())
	defer d.Close()
	events := make(chan ofp.Message, 1)
	d.Listen(func(_ device.Channel, m ofp.Message) { events <- m })
	mod := flowtest.Mod("send_flow_rem,idle_timeout=2,udp actions=drop")
	must.Do(want.Apply(mod))
	must.Get(d.Apply(t.Context(), []backends.Step{{Mod: mod}}))
	lab.check(want, []packet{randomPacket(rand.New(rand.NewPCG(1, 7)), mod.Match)})
	report := must.Get(ofp.ParseFlowRemoved(<-events))
	if report.Reason != ofp.RemovedIdleTimeout || report.Packets != 1 || filters(t) != "" {
		t.Errorf("got %+v, and the filters %q", report, filters(t))
	}
}

// tcBatch returns the commands that give tc the rules with their own priorities.
func tcBatch(rules []*flow.Mod) string {
	var text strings.Builder
	for _, m := range rules {
		fmt.Fprintf(&text, "filter add dev sw ingress pref %d protocol ip flower skip_hw", prefOf(m.Priority))
		for _, item := range strings.Split(m.Match.String(), ",") {
			name, value, _ := strings.Cut(item, "=")
			key := map[string]string{"nw_src": "src_ip", "nw_dst": "dst_ip", "tp_src": "src_port", "tp_dst": "dst_port", "nw_proto": "ip_proto", "tcp_flags": "tcp_flags"}[name]
			if name == "tcp" || name == "udp" || name == "icmp" {
				key, value = "ip_proto", name
			}
			if port, mask, masked := strings.Cut(value, "/"); masked && strings.HasSuffix(key, "port") {
				value = fmt.Sprintf("%d/%s", must.Get(strconv.ParseUint(port, 0, 16)), mask)
			} else if name == "nw_proto" {
				value = fmt.Sprintf("%x", must.Get(strconv.Atoi(value)))
			} else if name == "tcp_flags" {
				bits, mask := m.Match.Get(flow.FieldByName(name))
				value = fmt.Sprintf("%#x/%#x", bits, mask)
			}
			if key != "" {
				fmt.Fprintf(&text, " %s %s", key, value)
			}
		}
		text.WriteString(" action drop\n")
	}
	return text.String()
}

// BenchmarkLoad loads 2,000 ClassBench rules by tc -batch and by tailor, process start included,
// and then times packets that match none. The ways take turns, and the figures are medians.
func BenchmarkLoad(b *testing.B) {
	lab := newLab(b)
	acl := regexp.MustCompile(`output:\d`).ReplaceAllString(classBench(2000), "drop")
	if acl == "" {
		b.Skip("the guest has no ClassBench ACL")
	}
	commands, file := tcBatch(flowtest.Mods(acl)), testenv.WriteFile(b, acl)
	stray := randomPacket(rand.New(rand.NewPCG(1, 8)), flowtest.Mod("ip,vlan_tci=0,nw_proto=89 actions=drop").Match).frame() // "protocol ip" would pass over a tagged one
	ways := []struct {
		name string
		load func()
	}{
		{"tc", func() { run(b, commands, "tc", "-batch", "-") }},
		{"tailor", func() { run(b, "", "tailor", "replay", file, "--switch", labAddress) }},
		{"renumber", func() { run(b, "", "tailor", "replay", file, "--switch", labAddress, "--renumber") }},
	}
	const packets = 200
	milliseconds := map[string][]float64{}
	for b.Loop() {
		for _, way := range ways {
			run(b, "", "tc", "qdisc", "add", "dev", "sw", "clsact")
			start := time.Now()
			way.load()
			loaded := time.Now()
			for range packets {
				must.Get(syscall.Write(lab.sender, stray))
			}
			load, packet := way.name+"-ms/load", way.name+"-ms/packet"
			milliseconds[load] = append(milliseconds[load], 1000*loaded.Sub(start).Seconds())
			milliseconds[packet] = append(milliseconds[packet], 1000*time.Since(loaded).Seconds()/packets)
			run(b, "", "tc", "qdisc", "del", "dev", "sw", "clsact")
		}
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range milliseconds {
		slices.Sort(values)
		b.ReportMetric(values[len(values)/2], unit)
	}
}
