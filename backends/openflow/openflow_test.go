package openflow_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"tailor/backends"
	"tailor/backends/openflow"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/testing/flowtest"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func open(t *testing.T, address string) *openflow.Endpoint {
	e := must.Get(openflow.Open(address, nil))
	t.Cleanup(e.Close)
	return e
}

func connect(t *testing.T, e *openflow.Endpoint) *openflow.Switch {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	sw := must.Get(e.Connect(ctx, openflow.Options{}))
	t.Cleanup(sw.Close)
	return sw
}

func steps(lines ...string) (all []backends.Step) {
	for _, line := range lines {
		line, wait := strings.CutPrefix(line, "wait ")
		mod := must.Get(flow.ParseMod(line))
		all = append(all, backends.Step{Mod: &mod, Wait: wait})
	}
	return all
}

// apply returns the rejections as "STEP CODE".
func apply(t *testing.T, sw *openflow.Switch, steps []backends.Step) (rejected []string) {
	for _, r := range must.Get(sw.Apply(t.Context(), steps)) {
		rejected = append(rejected, fmt.Sprint(r.Step, " ", r.Err.Code))
	}
	return rejected
}

func adds(n int) (lines []string) {
	for i := range n {
		lines = append(lines, fmt.Sprintf("table=%d,priority=%d,tcp,reg0=7,tp_dst=%d,actions=output:2", i%3, i%50, i))
	}
	return lines
}

func equal(t *testing.T, got []string, want ...string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestWritesAndReadsInPages(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, version := range []string{"OpenFlow10", "OpenFlow13", "OpenFlow15"} {
		address := ovs.AddBridge(version, "protocols="+version)
		sw, lines := connect(t, open(t, address)), adds(3000)
		equal(t, apply(t, sw, steps(lines...)))
		ovs.Run("ovs-ofctl", "-O", version, "diff-flows", version, testenv.WriteFile(t, strings.Join(lines, "\n")))

		var read flow.Table
		for _, r := range must.Get(connect(t, open(t, address)).Rules(t.Context())) {
			read.Commit(flow.Change{New: r})
		}
		for _, s := range steps(lines...) {
			if r := read.Get(s.Mod.Key()); r == nil || !r.Equal(&s.Mod.Rule) {
				t.Fatalf("%s: read %v for %v", version, r, s.Mod)
			}
		}
		if d := sw.Description(); d.Hardware != "Open vSwitch" || read.Len() != len(lines) {
			t.Errorf("%s: %d rules on %+v", version, read.Len(), d)
		}
	}
}

func TestErrorsNameTheirSteps(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, bundles := range []bool{false, true} {
		name := fmt.Sprint(bundles)
		tap := oftest.StartTap(t, ovs.AddBridge(name))
		sw := connect(t, open(t, tap.Addr))
		sw.Tune(&profiles.Profile{BundlesFaster: bundles})

		lines := adds(40)
		equal(t, apply(t, sw, steps(lines...)))
		if got := tap.Bundled.Load() == 40; got != bundles {
			t.Errorf("bundles %v, and %d mods in bundles", bundles, tap.Bundled.Load())
		}
		lines[3], lines[17], lines[30] = "arp,actions=group:9", "table=254,ip,actions=drop", "importance=1,udp,actions=drop"
		equal(t, apply(t, sw, steps(append(lines, "icmp,actions=drop")...)), "3 bad_action/bad_out_group", "17 bad_request/eperm", "30 unsupported")
		if n := len(ovs.Dump(name)); n != 41 {
			t.Errorf("bundles %v: %d rules, want 41", bundles, n)
		}
	}
}

func TestBundleThatIsDroppedMidwayLosesNothing(t *testing.T) {
	ovs := testenv.StartOVS(t)
	tap := oftest.StartTap(t, ovs.AddBridge("br"))
	sw := connect(t, open(t, tap.Addr))
	sw.Tune(&profiles.Profile{BundlesFaster: true})
	tap.DropBundle.Store(true)
	equal(t, apply(t, sw, steps(adds(40)...)))
	if n := len(ovs.Dump("br")); n != 40 || tap.Bundled.Load() != 40 {
		t.Errorf("%d rules of 40, after %d mods in bundles", n, tap.Bundled.Load())
	}
}

// In a bundle, Open vSwitch would leave some of the rules that the deletes cover.
func TestBundlesChangeNoResult(t *testing.T) {
	ovs := testenv.StartOVS(t)
	tap := oftest.StartTap(t, ovs.AddBridge("bundled"))
	bundled, single := connect(t, open(t, tap.Addr)), connect(t, open(t, ovs.AddBridge("single")))
	bundled.Tune(&profiles.Profile{BundlesFaster: true})
	rng := rand.New(rand.NewPCG(1, 1))
	for round := range 20 {
		var batch []backends.Step
		seen := map[flow.Key]bool{}
		for _, m := range flowtest.Trace(rng, 80) {
			m.Flags &^= flow.CheckOverlap
			if !seen[m.Key()] && (round%2 == 0 || !m.Wildcard()) {
				batch, seen[m.Key()] = append(batch, backends.Step{Mod: m}), true
			}
		}
		equal(t, apply(t, bundled, batch), apply(t, single, batch)...)
		equal(t, ovs.Dump("bundled"), ovs.Dump("single")...)
	}
	if tap.Bundled.Load() == 0 {
		t.Error("nothing went in a bundle")
	}
}

func TestManyErrorsDoNotStall(t *testing.T) {
	sw := connect(t, open(t, testenv.StartOVS(t).AddBridge("br")))
	bad := slices.Repeat(steps("ip,actions=group:9"), 20_000) // both ways, more than the sockets hold
	if n := len(apply(t, sw, bad)); n != len(bad) {
		t.Errorf("%d rejections of %d", n, len(bad))
	}
}

func TestFallsBackWithoutBundles(t *testing.T) {
	address, stop := smallSwitch()
	defer stop()
	sw := connect(t, open(t, address))
	sw.Tune(&profiles.Profile{BundlesFaster: true})
	if got := apply(t, sw, steps(adds(20)...)); len(got) != 17 || got[0] != "3 table_full" {
		t.Errorf("got %q", got)
	}
}

func TestWaitSendsABarrier(t *testing.T) {
	ovs := testenv.StartOVS(t)
	tap := oftest.StartTap(t, ovs.AddBridge("br"))
	tap.Reorder.Store(true)
	sw := connect(t, open(t, tap.Addr))
	apply(t, sw, steps("delete", "arp,actions=drop"))
	equal(t, ovs.Dump("br")) // the tap does reorder
	apply(t, sw, steps("delete", "wait arp,actions=drop"))
	equal(t, ovs.Dump("br"), "arp actions=drop")
}

func TestLostBarrierDropsTheConnection(t *testing.T) {
	tap := oftest.StartTap(t, testenv.StartOVS(t).AddBridge("br"))
	sw := must.Get(open(t, tap.Addr).Connect(t.Context(), openflow.Options{Timeout: 300 * time.Millisecond}))
	tap.DropBarriers.Store(true)
	if _, err := sw.Apply(t.Context(), steps("arp,actions=drop")); err == nil || !strings.Contains(err.Error(), "has not answered") {
		t.Errorf("got %v", err)
	}
	<-sw.Done()
}

func TestHungSwitchIsNoticedWhileIdle(t *testing.T) {
	address, stop := smallSwitch()
	defer stop()
	tap := oftest.StartTap(t, address)
	sw := must.Get(open(t, tap.Addr).Connect(t.Context(), openflow.Options{Timeout: 200 * time.Millisecond}))
	tap.Hang.Store(true)
	<-sw.Done()
	if !strings.Contains(sw.Err().Error(), "not answered an echo") {
		t.Errorf("got %v", sw.Err())
	}
}

func TestLagHoldsTheResult(t *testing.T) {
	address, stop := smallSwitch()
	defer stop()
	sw := connect(t, open(t, address))
	sw.Tune(&profiles.Profile{BarrierLag: float64(time.Hour.Milliseconds())})
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if _, err := sw.Apply(ctx, steps("arp,actions=drop")); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestNewerMasterFences(t *testing.T) {
	e := open(t, testenv.StartOVS(t).AddBridge("br"))
	old, successor, late := connect(t, e), connect(t, e), connect(t, e)
	if err := errors.Join(old.ClaimMaster(t.Context(), 5), successor.ClaimMaster(t.Context(), 6)); err != nil {
		t.Fatal(err)
	}
	_, refused := old.Apply(t.Context(), steps("arp,actions=drop"))
	if stale := late.ClaimMaster(t.Context(), 5); !errors.Is(refused, openflow.ErrFenced) || !errors.Is(stale, openflow.ErrFenced) {
		t.Errorf("a write gave %v, and a stale claim %v", refused, stale)
	}
	equal(t, apply(t, successor, steps("arp,actions=drop")))
}

func TestRemovedLeavesOutRulesThatAreBack(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, version := range []string{"OpenFlow10", "OpenFlow13"} {
		sw := connect(t, open(t, ovs.AddBridge(version, "protocols="+version)))
		reports := make(chan []byte, 2)
		sw.OnMessage(func(m []byte) { reports <- m })
		const back, gone = "send_flow_rem,table=1,arp,actions=drop", "send_flow_rem,table=2,reg1=1,actions=drop"
		apply(t, sw, steps(back, gone, "wait delete", "wait "+back))
		<-reports
		<-reports
		<-sw.Removals()
		var table flow.Table
		for _, s := range steps(back, gone) {
			table.Commit(flow.Change{New: &s.Mod.Rule})
		}
		if got := must.Get(sw.Removed(t.Context(), &table)); len(got) != 1 || got[0].Table != 2 {
			t.Errorf("%s: got %v", version, got)
		}
	}
}

func TestPlainOpenFlow10ChoosesItsTables(t *testing.T) {
	ovs := testenv.StartOVS(t)
	sw, _ := plainSwitch(t, ovs)
	ovs.Run("ovs-ofctl", "add-flow", "br", "table=2,arp,actions=drop") // as if the switch had put it there
	rules := must.Get(sw.Rules(t.Context()))
	equal(t, []string{flowtest.Text(rules)}, "priority=32768,arp actions=drop\n")
	equal(t, apply(t, sw, []backends.Step{{Mod: &flow.Mod{Command: flow.DeleteStrict, Rule: *rules[0]}}}))
	if left := must.Get(sw.Rules(t.Context())); len(left) != 0 {
		t.Errorf("left %v", left)
	}
}

// plainSwitch returns a connection to an OpenFlow 1.0 bridge "br" that refuses all extensions.
func plainSwitch(t *testing.T, ovs *testenv.OVS) (*openflow.Switch, *oftest.Tap) {
	tap := oftest.StartTap(t, ovs.AddBridge("br", "protocols=OpenFlow10"))
	tap.Plain.Store(true)
	return connect(t, open(t, tap.Addr)), tap
}

func TestPlainOpenFlow10ModifyKeepsCookiesAndAddsNothing(t *testing.T) {
	sw, _ := plainSwitch(t, testenv.StartOVS(t))
	all := steps(
		"cookie=1,priority=1,tcp,actions=drop", "cookie=2,priority=2,udp,actions=drop", "cookie=3,priority=3,arp,actions=drop",
		"modify ip,actions=output:1",
		"modify icmp,actions=output:2",
		"modify_strict priority=3,arp,actions=output:3",
		"modify_strict priority=4,arp,actions=output:4",
		"modify_strict priority=5,arp,actions=output:5",
		"modify table=1,ip,actions=output:6",
		"modify ip,actions=drop",
		"modify_strict cookie=9/-1,priority=3,arp,actions=output:7",
	)
	all[7].Old = &steps("hard_timeout=1,priority=5,arp,actions=drop")[0].Mod.Rule                            // it has timed out unseen
	all[9].Mod.Actions = flow.WireActions("output:65280", uint8(ofp.V10), []byte{0, 0, 0, 8, 0xff, 0, 0, 0}) // no such port
	all[10].Old = &all[2].Mod.Rule
	equal(t, apply(t, sw, all), "8 unsupported", "9 bad_action/bad_out_port")
	var got []string
	for _, r := range must.Get(sw.Rules(t.Context())) {
		got = append(got, fmt.Sprint(r.Cookie, " ", r.Priority, " ", r.Actions))
	}
	slices.Sort(got)
	equal(t, got, "1 1 output:1", "2 2 output:1", "3 3 output:3")
}

func TestPlainOpenFlow10GetsNoFieldThatItMayIgnore(t *testing.T) {
	sw, tap := plainSwitch(t, testenv.StartOVS(t))
	all := steps(
		"ipv6,actions=drop", "sctp,actions=drop", "arp,arp_tpa=10.0.0.1,actions=drop", "udp6,actions=drop",
		"tcp6,actions=drop", "sctp,tp_dst=80,actions=drop", "delete rarp,arp_op=3", "modify icmp6,actions=drop",
	)
	all[3].Mod.Version = uint8(ofp.V10) // the controller has chosen so itself
	equal(t, apply(t, sw, all), "4 unsupported", "5 unsupported", "6 unsupported", "7 unsupported")
	if n := tap.FlowMods.Load(); n != 4 {
		t.Errorf("%d mods were sent, want 4", n)
	}
}

func TestForwardedBarriersDoNotEndTheWait(t *testing.T) {
	address, stop := smallSwitch()
	defer stop()
	sw := connect(t, open(t, address))
	var messages []byte
	for xid := range uint32(100) {
		messages = append(messages, ofp.New(ofp.V13, ofp.TypeBarrierRequest, xid, nil)...)
	}
	answers := 0
	err := sw.Forward(t.Context(), append(messages, ofp.New(ofp.V13, ofp.TypeGetConfigRequest, 1, nil)...), func([]byte) { answers++ })
	if err != nil || answers != 1 {
		t.Errorf("%d answers (%v), want 1", answers, err)
	}
}

// An OpenFlow 1.0 modify adds an absent rule, whichever version the switch speaks.
func TestModsOfAnotherVersion(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for name, protocols := range map[string]string{"both": "OpenFlow10,OpenFlow13", "translated": "OpenFlow13"} {
		all := steps("udp,actions=drop", "modify_strict arp,actions=output:1", "wait delete udp")
		all[1].Mod.Version, all[1].New = uint8(ofp.V10), &all[1].Mod.Rule
		equal(t, apply(t, connect(t, open(t, ovs.AddBridge(name, "protocols="+protocols))), all))
		if got := ovs.Dump(name); len(got) != 1 || !strings.HasSuffix(got[0], "arp actions=output:1") {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestReconnects(t *testing.T) {
	ovs := testenv.StartOVS(t)
	e := open(t, ovs.AddBridge("br"))
	first := connect(t, e)
	ovs.Restart()
	<-first.Done()
	equal(t, apply(t, connect(t, e), steps("arp,actions=drop")))

	// A switch that is not there yet.
	retried := make(chan struct{}, 100)
	met := make(chan error)
	go func() {
		sw, err := open(t, "unix:"+filepath.Join(ovs.Dir, "late.mgmt")).Connect(t.Context(), openflow.Options{OnRetry: func(error) { retried <- struct{}{} }})
		if err == nil {
			sw.Close()
		}
		met <- err
	}()
	<-retried
	ovs.AddBridge("late")
	if err := <-met; err != nil {
		t.Error(err)
	}
}

// Two bridges dial one port, with certificates from Open vSwitch's own tool.
func TestSwitchesDialOnePortOverTLS(t *testing.T) {
	testenv.Program(t, "openssl")
	ovs := testenv.StartOVS(t)
	in := func(name string) string { return filepath.Join(ovs.Dir, name) }
	pki := func(args ...string) {
		cmd := ovs.Command("ovs-pki", append([]string{"--dir=" + in("pki"), "--log=" + in("pki.log"), "--batch"}, args...)...)
		cmd.Dir = ovs.Dir
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("ovs-pki %s: %v\n%s", args[0], err, out)
		}
	}
	pki("init")
	pki("req+sign", "tailor", "controller")
	pki("req+sign", "switch", "switch")
	ovs.Run("ovs-vsctl", "set-ssl", in("switch-privkey.pem"), in("switch-cert.pem"), in("pki/controllerca/cacert.pem"))
	config := must.Get(ofconn.TLSFiles{Cert: in("tailor-cert.pem"), Key: in("tailor-privkey.pem"), CA: in("pki/switchca/cacert.pem")}.Config())

	one := must.Get(openflow.Open("pssl:0,dpid=1", config))
	defer one.Close()
	two := must.Get(openflow.Open("pssl:"+strings.TrimPrefix(one.Addr(), "ssl:127.0.0.1:")+",dpid=2", config))
	defer two.Close()
	for i, e := range []*openflow.Endpoint{one, two} {
		name := fmt.Sprint("br", i+1)
		ovs.AddBridge(name, fmt.Sprintf("other-config:datapath-id=%016x", i+1))
		ovs.Run("ovs-vsctl", "set-controller", name, one.Addr(), "--", "set", "controller", name, "connection-mode=out-of-band")
		rule := fmt.Sprintf("in_port=%d actions=drop", i+1)
		apply(t, connect(t, e), steps(rule))
		equal(t, ovs.Dump(name), rule)
	}
}
