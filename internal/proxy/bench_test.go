package proxy_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/bus"
	"tailor/internal/emulator"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

// Each benchmark times tailor and the direct way in turns, and reports both.

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func percentile(times []time.Duration, p int) float64 {
	slices.Sort(times)
	return times[(len(times)-1)*p/100].Seconds() * 1000
}

func accepted(b *testing.B, answers []ofp.Message) {
	if len(answers) > 0 {
		b.Fatal(oftest.Code(answers[0]))
	}
}

// routes returns n rules, in random order of the given number of priorities.
func routes(n, priorities int) (lines []string) {
	for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(n) {
		lines = append(lines, fmt.Sprintf("priority=%d,ip,nw_dst=10.%d.%d.0/24,actions=output:%d", 1+i%priorities, i>>8, i&255, 1+i%8))
	}
	return lines
}

// BenchmarkBulk adds 50,000 rules to Open vSwitch: with ovs-ofctl --bundle, by a
// controller through the proxy, and as flow text published to the bus.
func BenchmarkBulk(b *testing.B) {
	ovs, lines := testenv.StartOVS(b), routes(50_000, 1000)
	file := testenv.WriteFile(b, strings.Join(lines, "\n"))
	direct, c := ovs.AddBridge("direct"), newChain(b, ovs.AddBridge("proxied"), serve.Settings{})
	controller := c.control(ofp.V13)
	mods := controller.Mods(lines...)
	empty := func() {
		ovs.Ofctl("del-flows", direct)
		controller.Apply("delete")
		time.Sleep(time.Second) // the switch frees its rules in the background
	}
	var bundled, proxied, published []time.Duration
	for b.Loop() {
		bundled = append(bundled, timed(func() { ovs.Ofctl("--bundle", "add-flows", direct, file) }))
		empty()
		proxied = append(proxied, timed(func() { accepted(b, controller.Sync(mods...)) }))
		empty()
		published = append(published, timed(func() {
			for some := range slices.Chunk(lines, 2000) {
				must.Get(c.bus.Publish(b.Context(), "s1", bus.Message{Data: []byte(strings.Join(some, "\n"))}))
			}
			controller.Sync()
		}))
		if n := len(controller.Flows()); n != len(lines) {
			b.Fatalf("the switch has %d rules", n)
		}
		empty()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(percentile(bundled, 50), "ofctl-ms")
	b.ReportMetric(percentile(proxied, 50)/percentile(bundled, 50), "proxied/ofctl")
	b.ReportMetric(percentile(published, 50)/percentile(bundled, 50), "published/ofctl")
}

// BenchmarkLoneMod sends Open vSwitch one mod and a barrier, and waits for the answer.
func BenchmarkLoneMod(b *testing.B) {
	ovs := testenv.StartOVS(b)
	controllers := [2]*oftest.Controller{
		oftest.Dial(b, ovs.AddBridge("direct"), ofp.V13),
		newChain(b, ovs.AddBridge("proxied"), serve.Settings{}).control(ofp.V13),
	}
	var times [2][]time.Duration
	for n := 0; b.Loop(); n++ {
		mod := controllers[0].Mod(1, fmt.Sprintf("tcp,tp_dst=%d,actions=output:%d", n%100, 1+n%7))
		for i, c := range controllers {
			times[i] = append(times[i], timed(func() { accepted(b, c.Sync(mod)) }))
		}
	}
	b.ReportMetric(0, "ns/op")
	for _, p := range []int{50, 99} {
		direct, proxied := percentile(times[0], p), percentile(times[1], p)
		b.ReportMetric(direct, fmt.Sprintf("direct-p%d-ms", p))
		b.ReportMetric(proxied-direct, fmt.Sprintf("added-p%d-ms", p))
	}
}

// BenchmarkBurst sends an emulated stock switch 400 adds of shuffled priorities, one write each.
func BenchmarkBurst(b *testing.B) {
	profile := testenv.WriteFile(b, "version: 1\nname: stock\nsource: a model\norder: {add: descending}\ncost_ms: {add: 1.1, move: 0.146}\n")
	stock := func() string {
		sw := must.Get(emulator.New(emulator.Config{Config: pipeline.Config{Scheme: "plain", Profile: must.Get(profiles.Load(profile))}}))
		b.Cleanup(func() { _ = sw.Close() })
		return must.Get(sw.Listen("ptcp:0", nil))
	}
	controllers := [2]*oftest.Controller{oftest.Dial(b, stock(), ofp.V13), newChain(b, stock(), serve.Settings{Plan: pipeline.Settings{Profile: profile}}).control(ofp.V13)}
	mods := controllers[0].Mods(routes(400, 400)...)
	var times [2][]time.Duration
	for b.Loop() {
		for i, c := range controllers {
			times[i] = append(times[i], timed(func() {
				for _, m := range mods {
					c.Send(m)
				}
				accepted(b, c.Sync())
			}))
			c.Apply("delete")
		}
	}
	direct, proxied := percentile(times[0], 50), percentile(times[1], 50)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(direct, "direct-ms")
	b.ReportMetric(proxied, "proxied-ms")
	b.ReportMetric(direct/proxied, "times-sooner")
}
