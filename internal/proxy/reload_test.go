package proxy_test

import (
	"compress/gzip"
	"io"
	"os"
	"slices"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/replay"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

// recorded returns what a controller sent in one step, without its hello.
func recorded(tb testing.TB, name string) (messages []ofp.Message) {
	file := must.Get(os.Open(testenv.Data(tb, "controllers", name+".of.gz")))
	defer file.Close()
	for m := range ofp.Each(must.Get(io.ReadAll(must.Get(gzip.NewReader(file))))) {
		if t := m.Type(); t != ofp.TypeHello && t != ofp.TypeEchoReply && t != ofp.TypeEchoRequest {
			messages = append(messages, m)
		}
	}
	return messages
}

func errorsIn(answers []ofp.Message) []string {
	return dump(slices.DeleteFunc(answers, func(m ofp.Message) bool { return m.Type() != ofp.TypeError }))
}

// playRecordings returns how many flow-mods reach the switch in each step.
func playRecordings(t *testing.T, v ofp.Version, settings serve.Settings, steps ...string) (sent []int64) {
	ovs := testenv.StartOVS(t)
	direct, tap := oftest.Dial(t, ovs.AddBridge("direct"), v), oftest.StartTap(t, ovs.AddBridge("br"))
	proxied := newChain(t, tap.Addr, settings).control(v)
	for _, step := range steps {
		messages, before := recorded(t, step), tap.FlowMods.Load()
		equal(t, step+": errors", errorsIn(proxied.Sync(messages...)), errorsIn(direct.Sync(messages...)))
		equal(t, step+": table", table(proxied), table(direct))
		equal(t, step+": groups and meters", proxied.Objects(), direct.Objects())
		sent = append(sent, tap.FlowMods.Load()-before)
	}
	t.Logf("flow-mods sent: %v", sent)
	return sent
}

func TestFaucetReloads(t *testing.T) {
	for most, settings := range map[int64]serve.Settings{100: {Exclusive: new(true)}, 8: {Renumber: new(true)}} {
		settings.MergeBarriers = new(true)
		sent := playRecordings(t, ofp.V13, settings, "faucet-1start", "faucet-2reload", "faucet-3restart")
		if sent[1] > most || sent[2] > 0 {
			t.Errorf("the reload sent %d mods, of at most %d, and the restart %d", sent[1], most, sent[2])
		}
	}
}

func TestOVNRestarts(t *testing.T) {
	sent := playRecordings(t, ofp.V15, serve.Settings{Exclusive: new(true), MergeBarriers: new(true)}, "ovn-1build", "ovn-2acl-lb", "ovn-3teardown", "ovn-4restart-controller")
	if sent[3] > 2170/10 {
		t.Errorf("the restart sent %d mods", sent[3])
	}
}

// The times are modelled.
func TestFaucetIsNoSlowerOnAnyProfile(t *testing.T) {
	start := must.Get(must.Get(replay.Open(testenv.Data(t, "controllers", "faucet-1start.of.gz"))).Tables(t.Context(), "")).Of("")
	reloaded := must.Get(must.Get(replay.Open(testenv.Data(t, "controllers", "faucet-3restart.of.gz"))).Tables(t.Context(), "")).Of("")
	for _, name := range profiles.Names() {
		profile := must.Get(profiles.Load(name))
		for step, before := range map[string]*flow.Table{"faucet-2reload": start, "faucet-3restart": reloaded} {
			ms := func(c pipeline.Config) float64 {
				s := must.Get(replay.Open(testenv.Data(t, "controllers", step+".of.gz")))
				defer s.Close()
				c.Profile = profile
				return must.Get(replay.Run(t.Context(), s, replay.Options{Config: c, Stock: true, Table: before.Sorted()})).SwitchMS
			}
			direct := ms(pipeline.Config{Scheme: "plain"})
			exclusive, renumbered := ms(pipeline.Config{Exclusive: true, MergeBarriers: true}), ms(pipeline.Config{Renumber: true, MergeBarriers: true})
			t.Logf("%s, %s: %.1f ms directly, %.1f exclusive, %.1f renumbered", profile.Name, step, direct, exclusive, renumbered)
			if max(exclusive, renumbered) > direct {
				t.Errorf("%s is slower on %s", step, profile.Name)
			}
		}
	}
}

func TestAKeptRuleLooksNew(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	tap := oftest.StartTap(t, ovs.AddBridge("br"))
	c := newChain(t, tap.Addr, serve.Settings{Exclusive: new(true)}).control(ofp.V13)
	const kept, lost = "cookie=1,udp actions=drop", "cookie=2,arp actions=drop"
	c.Apply(kept, lost)
	c.Sync(oftest.Probe(ofp.V13, [4]byte{}))
	ovs.Ofctl("del-flows", "br", "arp")
	time.Sleep(200 * time.Millisecond)
	before, start := tap.FlowMods.Load(), time.Now()
	c.Apply("delete", kept, lost)
	if s, sent := find(c, 1), tap.FlowMods.Load()-before; s.Packets != 0 || s.Duration > time.Since(start) || sent != 1 || len(c.Flows()) != 2 {
		t.Errorf("after %d mods the controller reads %+v", sent, s)
	}
}

func TestALoneWildcardDeleteTakesEffect(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	c := newChain(t, ovs.AddBridge("br"), serve.Settings{Exclusive: new(true)}).control(ofp.V13)
	c.Apply("udp actions=drop")
	c.Send(c.Mod(1, "delete"))
	eventually(t, "the rule is gone", func() bool { return len(ovs.Dump("br")) == 0 })
}

func TestAReloadAsksTheSwitchForItsGroupsAndMeters(t *testing.T) {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	c := newChain(t, address, serve.Settings{Exclusive: new(true), MergeBarriers: new(true)}).control(ofp.V13)
	group := func(command uint16, id uint32) ofp.Message {
		return ofp.GroupMod{Command: command, ID: id}.Encode(ofp.V13, 1)
	}
	dropAboveTen := []byte{0, 1, 0, 16, 0, 0, 0, 10, 0, 0, 0, 0, 0, 0, 0, 0}
	meter := ofp.New(ofp.V13, ofp.TypeMeterMod, 1, append([]byte{0, 0, 0, 2, 0, 0, 0, 1}, dropAboveTen...))
	wipeMeters := ofp.MeterMod{Command: ofp.CommandDelete, ID: ofp.AllMeters}.Encode(ofp.V13, 1)
	reload := slices.Concat(
		c.Mods("delete"), []ofp.Message{group(ofp.CommandDelete, ofp.AllGroups), wipeMeters, group(ofp.CommandAdd, 1), meter},
		c.Mods("ip actions=group:1", "arp actions=meter:1"),
	)
	equal(t, "the errors", errorsIn(c.Sync(reload...)), nil)
	state := func() []string { return append(ovs.Dump("br"), oftest.Dial(t, address, ofp.V13).Objects()...) }
	want := state()
	if len(want) != 4 {
		t.Fatalf("the switch has %q", want)
	}
	for _, behindOurBack := range [][]string{{"del-groups", "br"}, {"del-meters", "br"}, {"add-group", "br", "group_id=2,type=all"}} {
		ovs.Ofctl(behindOurBack...)
		equal(t, "the errors after "+behindOurBack[0], errorsIn(c.Sync(reload...)), nil)
		equal(t, "the switch after "+behindOurBack[0], state(), want)
	}
}

func TestARuleThatAReloadMakesReportItsRemovalCountsAnew(t *testing.T) {
	t.Parallel()
	c := newChain(t, testenv.StartOVS(t).AddBridge("br"), serve.Settings{Exclusive: new(true)}).control(ofp.V13)
	c.Sync(ofp.New(ofp.V13, ofp.TypeSetConfig, 1, []byte{0, 0, 0xff, 0xff}))
	c.Apply("udp actions=drop")
	c.Sync(oftest.Probe(ofp.V13, [4]byte{}))
	c.Apply("delete", "send_flow_rem,udp actions=drop")
	c.Apply("delete")
	eventually(t, "the removal comes", func() bool { c.Sync(); return len(c.Unasked) > 0 })
	if r := must.Get(ofp.ParseFlowRemoved(c.Unasked[0])); r.Packets != 0 {
		t.Errorf("the controller is told %+v", r)
	}
}
