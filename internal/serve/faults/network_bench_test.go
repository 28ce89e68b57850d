//go:build linux

package faults

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/testing/testenv"
)

func median(times []time.Duration) float64 {
	slices.Sort(times)
	return times[len(times)/2].Seconds() * 1000
}

const roundsInTurn = 100

// A reactor is a controller that answers each packet-in with a flow-mod and a packet-out.
// That packet comes back to it as the next packet-in.
type reactor struct {
	*oftest.Controller
	rounds int
}

func (r *reactor) round() time.Duration {
	r.rounds++
	mod := r.Mod(1, fmt.Sprintf("tcp,tp_dst=%d,actions=output:%d", r.rounds%roundsInTurn, 1+r.rounds%7))
	both := slices.Concat(mod, oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 1}))
	start := time.Now()
	r.Send(both)
	for r.Next().Type() != ofp.TypePacketIn {
		continue
	}
	return time.Since(start)
}

// BenchmarkReactiveLoop times from one packet-in to the next, directly and through serve, in turns.
// The controller pauses between rounds, or it does not.
func BenchmarkReactiveLoop(b *testing.B) {
	at := must.Get(ofconn.Open("ptcp:0", nil))
	defer at.Close()
	attend := func() *reactor {
		c := oftest.Control(b, must.Get(at.Connect(b.Context())), ofp.V13)
		c.Apply("priority=0,actions=controller")
		return &reactor{Controller: c}
	}
	n := newNetwork(b, "--controller="+at.Addr())
	n.addBridge("proxied", 1)
	proxied := attend()
	n.accept = at.Addr()
	n.addBridge("direct", 2)
	direct := attend()
	for _, pause := range []time.Duration{0, 2 * time.Millisecond} {
		b.Run(fmt.Sprint("pause=", pause), func(b *testing.B) {
			var times [2][]time.Duration
			for b.Loop() {
				for i, r := range []*reactor{direct, proxied} {
					for range roundsInTurn {
						times[i] = append(times[i], r.round())
						time.Sleep(pause)
					}
					r.Apply("delete tcp") // so that each round learns a new flow
				}
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(median(times[0]), "direct-ms")
			b.ReportMetric(median(times[1]), "proxied-ms")
			b.ReportMetric(median(times[1])/median(times[0]), "times-direct")
		})
	}
}

// BenchmarkSend adds 50,000 rules with tailor send and with ovs-ofctl --bundle, in turns.
func BenchmarkSend(b *testing.B) {
	var text strings.Builder
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(50_000) {
		fmt.Fprintf(&text, "priority=%d,ip,nw_dst=10.%d.%d.0/24,actions=output:%d\n", 1+i%1000, i>>8, i&255, 1+i%8)
	}
	rules, wipe := testenv.WriteFile(b, text.String()), testenv.WriteFile(b, "delete")
	n := newNetwork(b)
	n.addBridge("served", 1)
	n.ovs.AddBridge("direct")
	n.await(nameOf(1), bus.Connected)
	var times [2][]time.Duration
	for b.Loop() {
		for i, add := range []func(){
			func() { n.ovs.Ofctl("--bundle", "add-flows", "direct", rules) },
			func() { must.Get(n.tailor("send", nameOf(1), rules)) },
		} {
			start := time.Now()
			add()
			times[i] = append(times[i], time.Since(start))
			n.ovs.Ofctl("del-flows", "direct")
			must.Get(n.tailor("send", nameOf(1), wipe))
			time.Sleep(time.Second) // the switch frees its rules in the background
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(times[0]), "ofctl-ms")
	b.ReportMetric(median(times[1])/median(times[0]), "send/ofctl")
}

// BenchmarkBridges points 200 bridges at one serve, and times until os-ken has given each its first rule.
// Then it points them at os-ken itself.
func BenchmarkBridges(b *testing.B) {
	const bridges, idle = 200, 20 * time.Second
	for b.Loop() {
		port := testenv.FreePort()
		app := filepath.Join(testenv.Root(), "internal/proxy/testdata/learning_switch.py")
		spawn(b, []string{"PYTHONDONTWRITEBYTECODE=1"}, testenv.Program(b, "osken-manager"), "--ofp-listen-host=127.0.0.1", "--ofp-tcp-listen-port="+port, app)
		n := newNetwork(b, "--controller=tcp:127.0.0.1:"+port)
		forEach := func(command string) {
			var args []string
			for i := range bridges {
				args = append(args, strings.Fields(strings.NewReplacer("BRIDGE", fmt.Sprint("br", i), "DPID", nameOf(i+1)).Replace(command))...)
			}
			n.ovs.Run("ovs-vsctl", args...)
		}
		forEach("-- add-br BRIDGE -- set bridge BRIDGE datapath_type=dummy fail_mode=secure other-config:disable-in-band=true other-config:datapath-id=DPID")
		time.Sleep(2 * time.Second) // os-ken starts
		rules := func() (count int) {
			_, rest, _ := strings.Cut(n.ovs.Run("ovs-appctl", "memory/show"), "rules:")
			must.Get(fmt.Sscan(rest, &count))
			return count
		}
		builtIn := rules()
		program := func(controller string) float64 {
			start := time.Now()
			forEach("-- set-controller BRIDGE " + controller)
			eventually(b, "each bridge has its rule", func() bool {
				time.Sleep(100 * time.Millisecond)
				return rules() >= builtIn+bridges
			})
			return time.Since(start).Seconds()
		}
		b.ReportMetric(program(n.accept), "programmed-s")
		time.Sleep(idle / 2)
		before := n.serve.cpu()
		time.Sleep(idle)
		b.ReportMetric((n.serve.cpu()-before)/idle.Seconds()*100, "idle-%core")
		b.ReportMetric(n.serve.memory("VmHWM"), "peak-MB")
		forEach("-- del-controller BRIDGE") // which empties the tables
		b.ReportMetric(program("tcp:127.0.0.1:"+port), "direct-s")
	}
	b.ReportMetric(0, "ns/op")
}
