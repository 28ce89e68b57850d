package serve

import (
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/frontend"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/testenv"
)

// bridge is a rig with Open vSwitch.
type bridge struct {
	*rig
	ovs     *testenv.OVS
	address string
}

func newBridge(t *testing.T) bridge {
	t.Parallel()
	ovs := testenv.StartOVS(t)
	return bridge{newRig(t), ovs, ovs.AddBridge("br")}
}

func (b bridge) ofctl(lines ...string) {
	b.ovs.Ofctl("add-flows", "br", testenv.WriteFile(b, strings.Join(lines, "\n")))
}

func (b bridge) holds(lines ...string) {
	b.Helper()
	if diff := b.ovs.Diff("br", testenv.WriteFile(b, strings.Join(lines, "\n"))); diff != "" {
		b.Errorf("the switch (-) is not as wanted (+):\n%s", diff)
	}
}

func TestRestartSendsOnlyTheDifference(t *testing.T) {
	b := newBridge(t)
	ours := append(rules(0, 20),
		"table=3,cookie=7,send_flow_rem,tcp,tp_dst=80 actions=set_field:1.2.3.4->nw_dst,2",
		"table=4,idle_timeout=900,hard_timeout=900,ip actions=load:1->NXM_NX_REG0[],resubmit(,5)")
	s := b.serve(b.address, Settings{})
	if got := b.status().Profile; got != "open-vswitch" {
		t.Errorf("the profile is %q", got)
	}
	b.apply(ours...)
	if s.metric("tailor_batch_predicted_seconds_total") <= 0 || s.metric("tailor_batch_observed_seconds_total") <= 0 {
		t.Error("batch times are not exported")
	}
	restart := func(settings Settings, want float64) {
		t.Helper()
		s = b.serve(b.address, settings)
		if sent := s.metric("tailor_recovery_mods_total"); sent != want {
			t.Errorf("recovery sent %v mods, want %v", sent, want)
		}
		s.stop()
	}
	s.stop()
	restart(Settings{}, 0)

	const other = "priority=7,arp actions=drop"
	b.ofctl("delete ip,nw_dst=10.0.0.1", "modify ip,nw_dst=10.0.0.2 actions=drop", other)
	restart(Settings{}, 2)
	b.holds(append(ours, other)...)

	// What another writer removes, tailor does not bring back.
	s = b.serve(b.address, Settings{})
	b.apply("barrier")
	s.stop()
	b.ofctl("delete arp")
	restart(Settings{}, 0)

	b.ofctl(other)
	restart(Settings{Exclusive: new(true)}, 1)
	b.holds(ours...)
}

func TestExclusiveAdoptsWhatItFirstFinds(t *testing.T) {
	b := newBridge(t)
	b.ofctl(rule(1))
	b.serve(b.address, Settings{Exclusive: new(true)}).stop()
	b.ofctl(rule(2))
	b.serve(b.address, Settings{Exclusive: new(true)})
	b.holds(rule(1))
}

func TestModsInFlightAreNotRunAgain(t *testing.T) {
	b := newBridge(t)
	s := b.serve(b.address, Settings{})
	b.apply("priority=1,ip actions=output:1", "priority=2,ip actions=output:2")
	s.stop()

	// As if an owner had died after sending these. Run again, the first would
	// delete what the second has modified.
	sent := []string{"delete out_port=1", "priority=9,ip actions=group:5", "modify ip actions=output:1", rule(7)}
	b.ofctl(slices.Delete(slices.Clone(sent), 1, 2)...)
	seq := b.publish(strings.Join(append(sent, rule(8)), "\n"))

	s = b.serve(b.address, Settings{})
	b.result(seq)
	if sent, ran := s.metric("tailor_recovery_mods_total"), s.metric("tailor_mods_in_total"); sent+ran > 2 { // the refused add, and rule 8
		t.Errorf("recovery sent %v mods, and %v were run", sent, ran)
	}
	if r := b.result(seq); r.Applied != 4 || len(r.Errors) != 1 || r.Errors[0].Line != 2 {
		t.Errorf("result: %+v", r)
	}
	b.holds("priority=2,ip actions=output:1", rule(7), rule(8))
}

func TestEmptySwitchGetsWhatIsStillAlive(t *testing.T) {
	b := newBridge(t)
	s := b.serve(b.address, Settings{})
	b.apply(string(ofp.GroupMod{ID: 5}.Encode(ofp.V13, 1)))
	alive := []string{"priority=1 actions=group:5", "priority=2,idle_timeout=900 actions=drop"}
	b.apply(append(alive, "priority=3,hard_timeout=1 actions=drop", "priority=4,idle_timeout=1 actions=drop", "priority=5,hard_timeout=900 actions=drop")...)
	if r := b.result(b.publish("priority=6 actions=group:6")); r.OK {
		t.Error("a rule with an unknown group is accepted")
	}
	time.Sleep(1100 * time.Millisecond)
	b.ovs.Restart()
	eventually(t, "the switch is recovered", func() bool { return s.metric("tailor_recoveries_total") == 2 })

	timed := b.ovs.Ofctl("dump-flows", "br", "cookie=0/-1")
	if !strings.Contains(timed, "hard_timeout=8") {
		t.Errorf("the rule has not come back with the rest of its time:\n%s", timed)
	}
	s.stop()
	s = b.serve(b.address, Settings{})
	if s.metric("tailor_recovery_mods_total") != 0 {
		t.Error("the next recovery sends mods again")
	}
	b.apply("delete_strict priority=5")
	b.holds(alive...)
}

func TestStalePacketOutIsNotSent(t *testing.T) {
	b := newBridge(t)
	b.serve(b.address, Settings{}).stop()
	out := string(ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: ofp.PortController, Data: make([]byte, 60)}.Encode(ofp.V13, 1))
	seq := b.publish(out + string(ofp.GroupMod{ID: 5}.Encode(ofp.V13, 2)))
	b.serve(b.address, Settings{})
	if r := b.result(seq); len(r.Errors) != 1 || r.Errors[0].Code != frontend.Stale || r.Errors[0].Line != 1 {
		t.Errorf("result: %+v", r)
	}
	b.apply(out)
	b.apply("actions=group:5")
}

func TestRemovedRulesLeaveTheTable(t *testing.T) {
	b := newBridge(t)
	b.serve(b.address, Settings{})
	b.apply(rule(1), "priority=4,idle_timeout=1,send_flow_rem actions=drop")
	eventually(t, "the rule idles out", func() bool { return b.status().Rules == 1 })
	equal(t, b.table(), rule(1))
}

func TestAReleaseLastsUntilItIsUndone(t *testing.T) {
	b := newBridge(t)
	renumber := Settings{Renumber: new(true)}
	s := b.serve(b.address, renumber)
	b.apply(rule(1), rule(2))
	if err := b.UndoRelease(b.ctx, "s1"); err == nil || !strings.Contains(err.Error(), "it is not released") {
		t.Errorf("undoing what was never done: %v", err)
	}
	must.Do(b.Release(b.ctx, "s1"))
	s.stop()
	b.ofctl("delete ip,nw_dst=10.0.0.1", rule(3))

	s = b.serve(b.address, renumber)
	b.apply(rule(4))
	b.holds(rules(2, 5)...)
	if !b.status().Released {
		t.Error("a restart has ended the release")
	}

	must.Do(b.UndoRelease(b.ctx, "s1"))
	b.apply(rule(5))
	s.stop()
	s = b.serve(b.address, renumber)
	equal(t, b.table(), rule(5), rule(4), rule(3), rule(2))
	if saved := must.Get(lastCheckpoint(b.ctx, s.store, "s1")); b.status().Released || !saved.Renumbered {
		t.Errorf("the switch is not renumbered again: %+v", saved.Notes)
	}
}
