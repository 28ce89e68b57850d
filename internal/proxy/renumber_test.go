package proxy_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/emulator"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/replay"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

func renumbering(tb testing.TB, driver string) serve.Settings {
	profile := testenv.WriteFile(tb, "version: 1\ncapacity: 200\ncost_ms: {add: 1, delete: 2, move: 0.1}\ndriver: "+driver)
	return serve.Settings{Renumber: new(true), Plan: pipeline.Settings{Profile: profile}}
}

func find(c *oftest.Controller, cookie uint64) ofp.FlowStats {
	all := c.Flows()
	return all[slices.IndexFunc(all, func(s ofp.FlowStats) bool { return s.Rule.Cookie == cookie })]
}

func TestAMovedRuleKeepsItsCountersAgeAndTimeout(t *testing.T) {
	t.Parallel()
	address := testenv.StartOVS(t).AddBridge("br")
	c, behind := newChain(t, address, renumbering(t, "shift")).control(ofp.V13), oftest.Dial(t, address, ofp.V13)
	c.Sync(ofp.New(ofp.V13, ofp.TypeSetConfig, 1, []byte{0, 0, 0xff, 0xff}))
	for i := range 12 { // a table's first few rules get priorities of their own
		c.Apply(fmt.Sprintf("priority=%d,arp,arp_tpa=10.0.0.%d actions=drop", 1+i*7%40, i))
	}
	// The two do not overlap, so they share a priority until a rule comes between them.
	const rest = ",send_flow_rem,hard_timeout=600 actions=drop"
	c.Apply("cookie=1,priority=30,udp,nw_dst=10.0.0.1"+rest, "cookie=2,priority=10,udp,nw_dst=10.0.0.2"+rest)
	c.Sync(oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 1}), oftest.Probe(ofp.V13, [4]byte{10, 0, 0, 2}))
	time.Sleep(1600 * time.Millisecond)
	c.Apply("cookie=3,priority=20,ip actions=drop")

	moved := 0
	for cookie, priority := range map[uint64]uint16{1: 30, 2: 10} {
		if held := find(behind, cookie); held.Rule.HardTimeout < 600 {
			moved++
		}
		if s := find(c, cookie); s.Rule.Priority != priority || s.Packets != 1 || s.Duration < 1600*time.Millisecond || s.Rule.HardTimeout != 600 {
			t.Errorf("the controller reads %+v", s)
		}
	}
	c.Apply("delete udp")
	eventually(t, "the removals come", func() bool { c.Sync(); return len(c.Unasked) >= 2 })
	for _, m := range c.Unasked {
		if r := must.Get(ofp.ParseFlowRemoved(m)); r.Packets != 1 || r.Rule.Priority != uint16(50-20*r.Rule.Cookie) {
			t.Errorf("the controller is told %+v", r)
		}
	}
	if moved != 1 || len(c.Unasked) != 2 {
		t.Errorf("%d rules moved, and %d removals came", moved, len(c.Unasked))
	}
}

func TestAdoptRestartAndRelease(t *testing.T) {
	t.Parallel()
	address := testenv.StartOVS(t).AddBridge("br")
	tap, behind := oftest.StartTap(t, address), oftest.Dial(t, address, ofp.V13)
	behind.Apply("priority=0 actions=controller", "table=1,priority=5,ip actions=drop")
	config := serve.Config{Data: t.TempDir()}
	chain := startServe(t, config, tap.Addr, renumbering(t, "holes"))
	chain.awaitSwitch()
	c := chain.control(ofp.V13)
	for i := range 30 { // rules that all overlapped would keep the controller's priorities
		c.Apply(fmt.Sprintf("table=%d,priority=%d,ip,nw_dst=10.%d.0.0/%d actions=output:1", i%2, 1+i*7%30, i%10, 16+i/2))
	}
	c.Apply("delete table=0,in_port=65279")
	want := table(c)
	if held := table(behind); len(want) != 32 || len(held) <= len(want) || !slices.Contains(held, "priority=0 actions=CONTROLLER:65535") {
		t.Fatalf("the controller sees %d rules, and the switch holds %q", len(want), held)
	}
	equal(t, "the dump", chain.table(), want)

	chain.stop()
	sent := tap.FlowMods.Load()
	chain = startServe(t, config, tap.Addr, renumbering(t, "holes"))
	chain.awaitSwitch()
	equal(t, "after a restart", table(chain.control(ofp.V13)), want)
	if n := tap.FlowMods.Load() - sent; n != 0 {
		t.Errorf("the restart sent %d mods", n)
	}
	must.Do(chain.bus.Release(t.Context(), "s1"))
	equal(t, "the released switch", table(behind), want)
}

func TestServeWithoutRenumberPutsThePrioritiesBack(t *testing.T) {
	t.Parallel()
	address, config := testenv.StartOVS(t).AddBridge("br"), serve.Config{Data: t.TempDir()}
	chain := startServe(t, config, address, renumbering(t, "holes"))
	chain.awaitSwitch()
	chain.control(ofp.V13).Apply("priority=7,tcp actions=drop", "priority=3,ip actions=output:1")
	chain.stop()
	startServe(t, config, address, serve.Settings{}).awaitSwitch()
	equal(t, "the switch", table(oftest.Dial(t, address, ofp.V13)), []string{"priority=3,ip actions=output:1", "priority=7,tcp actions=drop"})
}

func TestConjunctionsKeepTheirPriorities(t *testing.T) {
	t.Parallel()
	address := testenv.StartOVS(t).AddBridge("br")
	c := newChain(t, address, renumbering(t, "shift")).control(ofp.V13)
	c.Apply("priority=9,tcp actions=drop", "priority=2,arp actions=drop")
	c.Apply("priority=5,ip,nw_dst=1.1.1.1 actions=conjunction(1,1/2)", "priority=5,ip,nw_src=2.2.2.2 actions=conjunction(1,2/2)")
	equal(t, "the switch", table(oftest.Dial(t, address, ofp.V13)), table(c))
}

func TestAPacketOutThatLearnsKeepsThePriorities(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	front := newChain(t, address, renumbering(t, "shift")).proxy("ptcp:0", false)
	oftest.Dial(t, front, ofp.V13).Apply("priority=10,ip actions=output:1")
	packet := must.Get(ofp.ParsePacketOut(oftest.Probe(ofp.V13, [4]byte{}))).Data
	ovs.Ofctl("packet-out", front, fmt.Sprintf("in_port=controller packet=%x actions=learn(table=0,priority=100,eth_type=0x800)", packet))
	equal(t, "the switch", table(oftest.Dial(t, address, ofp.V13)), []string{"priority=10,ip actions=output:1", "priority=100,ip actions=drop"})
}

func TestFlushedPlaceholdersAreForgotten(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	c := newChain(t, ovs.AddBridge("br"), renumbering(t, "holes")).control(ofp.V13)
	ovs.Ofctl("del-flows", "br")
	c.Apply("tcp actions=drop", "udp actions=drop")
	eventually(t, "the switch counts both rules", func() bool {
		count, _ := ofp.RuleCount(c.Sync(ofp.CountQuery(ofp.V13, 1))[0])
		return count == 2
	})
}

func TestStatusSaysThatTimingsContradictTheProfile(t *testing.T) {
	t.Parallel()
	settings := serve.Settings{Renumber: new(true), Plan: pipeline.Settings{Profile: testenv.WriteFile(t, "version: 1\ncost_ms: {add: 900}")}}
	chain := newChain(t, testenv.StartOVS(t).AddBridge("br"), settings)
	var lines []string
	for i := range 250 {
		lines = append(lines, fmt.Sprintf("in_port=%d actions=drop", i+1))
	}
	chain.control(ofp.V13).Apply(lines...)
	eventually(t, "the status has a warning", func() bool {
		return strings.Contains(must.Get(chain.bus.Status(t.Context(), "s1")).Warning, "tailor profile")
	})
}

// BenchmarkRenumberInRealTime sends churn, one mod at a time, through the proxy to an
// emulated stock switch. It reports the gain over going directly: measured, and as replay models it.
func BenchmarkRenumberInRealTime(b *testing.B) {
	for _, driver := range []string{"shift", "groups", "holes", "group-holes"} {
		b.Run(driver, func(b *testing.B) { renumberInRealTime(b, driver) })
	}
}

func renumberInRealTime(b *testing.B, driver string) {
	w := must.Get(workload.New("acl", workload.Spec{Scenario: "churn", Capacity: 1000, Seed: 1}))
	mods := w.Mods[:300]
	file := testenv.WriteFile(b, "version: 1\ncapacity: 1000\ncost_ms: {add: 1.09, delete: 2, move: 0.146}\ndriver: "+driver)
	profile := must.Get(profiles.Load(file))
	emulated := func() string {
		e := must.Get(emulator.New(emulator.Config{Config: pipeline.Config{Scheme: "plain", Profile: profile}}))
		b.Cleanup(func() { must.Do(e.Close()) })
		return must.Get(e.Listen("ptcp:0", nil))
	}
	var load []string
	for _, r := range replay.TableOf(w.Table).Sorted() {
		load = append(load, r.String())
	}
	measure := func(c *oftest.Controller) float64 {
		c.Apply(load...)
		start := time.Now()
		for i := range mods {
			c.Apply(mods[i].String())
		}
		return time.Since(start).Seconds()
	}
	model := func(c pipeline.Config) float64 {
		var trace []*flow.Mod
		for i := range mods {
			trace = append(trace, &mods[i])
		}
		c.Profile, c.Batch = profile, 1
		return must.Get(replay.Run(b.Context(), replay.FromMods("churn", trace), replay.Options{Config: c, Stock: true, Table: w.Table})).SwitchMS
	}
	for b.Loop() {
		settings := serve.Settings{Renumber: new(true), Plan: pipeline.Settings{Profile: file}}
		direct, ours := measure(oftest.Dial(b, emulated(), ofp.V13)), measure(newChain(b, emulated(), settings).control(ofp.V13))
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(1000*direct/float64(len(mods)), "direct-ms/mod")
		b.ReportMetric(1000*ours/float64(len(mods)), "proxied-ms/mod")
		b.ReportMetric(direct/ours, "measured-gain")
		b.ReportMetric(model(pipeline.Config{Scheme: "plain"})/model(pipeline.Config{Renumber: true}), "modelled-gain")
	}
}
