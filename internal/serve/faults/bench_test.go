//go:build linux

package faults

import (
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// memory returns a line of the process's status, such as VmRSS, in MB.
func (p *process) memory(key string) float64 {
	_, rest, _ := strings.Cut(string(must.Get(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid)))), key+":")
	var kB float64
	must.Get(fmt.Sscan(rest, &kB))
	return kB * 1024 / 1e6
}

// cpu returns the seconds that the process has run.
func (p *process) cpu() float64 {
	var user, system float64
	fields := strings.Fields(string(must.Get(os.ReadFile(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid)))))
	must.Get(fmt.Sscan(fields[13]+" "+fields[14], &user, &system))
	return (user + system) / 100
}

// together calls f for each number below n, 32 at a time.
func together(n int, f func(int)) {
	var g errgroup.Group
	g.SetLimit(32)
	for i := range n {
		g.Go(func() error { f(i); return nil })
	}
	must.Do(g.Wait())
}

// A client publishes to one switch and follows its results.
type client struct {
	b              *testing.B
	conn           *bus.Conn
	name           string
	watch          *bus.Watch
	sent, answered uint64
}

func newClient(b *testing.B, conn *bus.Conn, name string) *client {
	eventually(b, name+" is connected", func() bool {
		st, _ := conn.Status(b.Context(), name)
		return st.Connection == bus.Connected
	})
	return &client{b: b, conn: conn, name: name, watch: must.Get(conn.WatchResults(name))}
}

// send publishes data, and waits until at most ahead messages lack a result.
func (c *client) send(data []byte, ahead uint64) {
	c.sent = must.Get(c.conn.Publish(c.b.Context(), c.name, bus.Message{Data: data}))
	for ; c.answered+ahead < c.sent; c.answered++ {
		if r := must.Get(c.watch.Result(c.b.Context(), c.answered+1)); !r.OK {
			c.b.Errorf("rejected: %+v", r.Errors[0])
		}
	}
}

// churn returns a message that fills a table with ACL rules, and a cycle of
// messages that each delete rules at random and add others.
func churn(resident, perMessage int) (fill []byte, cycle [][]byte) {
	rules, rng := must.Get(workload.Generate("acl", 2*resident, *seed)), rand.New(rand.NewPCG(*seed, 3))
	rng.Shuffle(len(rules), func(i, j int) { rules[i], rules[j] = rules[j], rules[i] })
	line := func(b []byte, c flow.Command, r *flow.Rule) []byte {
		return append(must.Get((&flow.Mod{Command: c, Rule: *r}).AppendText(b)), '\n')
	}
	for _, r := range rules[:resident] {
		fill = line(fill, flow.Add, r)
	}
	cycle = make([][]byte, 2*len(rules)/perMessage)
	for i, r := range rules {
		m := &cycle[2*i/perMessage]
		*m = line(line(*m, flow.DeleteStrict, r), flow.Add, rules[(i+resident)%len(rules)])
	}
	return fill, cycle
}

// BenchmarkTakeover times from the owner's death to the result of a message
// published at that moment, on three NATS servers and Open vSwitch.
func BenchmarkTakeover(b *testing.B) {
	_, urls := startNATS(b, 3, "1GB")
	flags := []string{"--nats=" + urls, "--switch=s1=" + testenv.StartOVS(b).AddBridge("br")}
	all := []*process{serve(b, flags...), serve(b, flags...)}
	c := newClient(b, dial(b, urls), "s1")
	fill, cycle := churn(1000, 100)
	c.send(fill, 0)
	var worst time.Duration
	for i := 0; b.Loop(); i++ {
		b.StopTimer()
		time.Sleep(time.Second + rand.N(time.Second))
		owner := all[0]
		if !owner.owns(must.Get(c.conn.Served(b.Context(), "s1"))) {
			owner = all[1]
		}
		b.StartTimer()
		start := time.Now()
		owner.kill()
		c.send(cycle[i%len(cycle)], 0)
		worst = max(worst, time.Since(start))
		owner.start()
	}
	b.ReportMetric(worst.Seconds(), "worst-s")
}

// BenchmarkRestart times from starting serve, after a SIGKILL, until a switch
// of 100,000 rules is in step again.
func BenchmarkRestart(b *testing.B) {
	for _, backend := range []string{"tcam", "ovs"} {
		b.Run(backend, func(b *testing.B) {
			address, listen, wire := backend, freeAddress(), new(cable)
			if backend == "ovs" {
				wire = newCable(b, testenv.StartOVS(b).AddBridge("br"))
				address = wire.address
			}
			p := serve(b, "--listen="+listen, "--data="+b.TempDir(), "--switch=s1="+address)
			c := newClient(b, dial(b, listen), "s1")
			for i := range 50 {
				var data []byte
				for n := 2000 * i; n < 2000*(i+1); n++ {
					data = fmt.Appendf(data, "priority=%d,tcp,nw_dst=10.%d.%d.%d,tp_dst=%d actions=output:%d\n", n%1000, n>>16, n>>8&255, n&255, n%500, 1+n%48)
				}
				c.send(data, 0)
			}
			before := wire.flowMods.Load()
			for b.Loop() {
				p.kill()
				p.start()
				eventually(b, "the switch is in step", func() bool {
					st, _ := c.conn.Status(b.Context(), "s1")
					return p.owns(st) && st.Rules == 100_000
				})
			}
			b.ReportMetric(float64(wire.flowMods.Load()-before), "mods-sent")
		})
	}
}

// BenchmarkThousandSwitches churns 1,000 TCAMs of ACL rules through the embedded
// bus, which syncs every message and every result.
func BenchmarkThousandSwitches(b *testing.B) {
	const switches, mods = 1000, 3_000_000
	for _, size := range [][2]int{{100, 100}, {200, 400}, {500, 100}} {
		rules, perMessage := size[0], size[1]
		b.Run(fmt.Sprintf("rules=%d,message=%d", rules, perMessage), func(b *testing.B) {
			listen := freeAddress()
			flags := []string{"--listen=" + listen, "--data=" + b.TempDir(), "--capacity=1000"}
			for i := range switches {
				flags = append(flags, fmt.Sprintf("--switch=s%d=tcam", i))
			}
			p, conn := serve(b, flags...), dial(b, listen)
			fill, cycle := churn(rules, perMessage)
			turns := make(chan *client, switches)
			together(switches, func(i int) {
				c := newClient(b, conn, fmt.Sprint("s", i))
				c.send(fill, 0)
				turns <- c
			})
			before := p.cpu()
			for b.Loop() {
				together(mods/perMessage, func(int) {
					c := <-turns
					c.send(cycle[int(c.sent-1)%len(cycle)], 0)
					turns <- c
				})
			}
			b.ReportMetric((p.cpu()-before)*1e6/float64(b.N*mods), "cpu-µs/mod")
			b.ReportMetric(float64(b.N*mods)/b.Elapsed().Seconds(), "mods/s")
			b.ReportMetric(p.memory("VmHWM"), "peak-MB")
		})
	}
}

// BenchmarkChurn sends one switch 10 million mods, and reports the peak of
// serve's memory in the second and in the last million. The bus is still
// filling its store of results then; -benchtime 3x reports on the third ten
// million, when it is full.
func BenchmarkChurn(b *testing.B) {
	const perMessage = 500
	listen := freeAddress()
	p := serve(b, "--listen="+listen, "--data="+b.TempDir(), "--capacity=4000", "--switch=s1=tcam")
	c := newClient(b, dial(b, listen), "s1")
	fill, cycle := churn(2000, perMessage)
	c.send(fill, 0)
	var peaks [10]float64
	for b.Loop() {
		clear(peaks[:])
		for million := range peaks {
			for i := range 1_000_000 / perMessage {
				c.send(cycle[int(c.sent-1)%len(cycle)], 4)
				if i%50 == 0 {
					peaks[million] = max(peaks[million], p.memory("VmRSS"))
				}
			}
		}
	}
	b.ReportMetric(float64(b.N)*1e7/b.Elapsed().Seconds(), "mods/s")
	b.ReportMetric(peaks[1], "early-MB")
	b.ReportMetric(peaks[9], "late-MB")
}
