package serve

import (
	"math"
	"strings"
	"testing"
	"time"

	"tailor/internal/bus"
	"tailor/internal/device/model"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestObservingGivesOneAnswerUntilAReloadGoesLive(t *testing.T) {
	c := Config{Switches: map[string]Switch{"s1": {Address: model.Address}}, Defaults: Settings{Observe: new(true)}}
	s := start(t, c)
	r := dial(t, s.URL())
	r.apply("priority=1,arp actions=drop", "priority=2,udp actions=drop", "delete_strict priority=1,arp")
	eventually(t, "the shadow has caught up", func() bool { return r.status().Observed.WouldMS > 0 })
	o := r.status().Observed
	if o.Mods != 3 || o.WouldSend != 1 || o.WouldMS >= o.DirectMS || s.metric("tailor_mods_out_total") != 3 {
		t.Errorf("observed %+v, and sent %v", o, s.metric("tailor_mods_out_total"))
	}
	for name, want := range map[string]float64{
		"tailor_observed_mods_total": 3, "tailor_would_send_mods_total": 1, "tailor_unsafe_findings": 0,
		"tailor_observed_direct_seconds_total": o.DirectMS / 1000, "tailor_would_take_seconds_total": o.WouldMS / 1000,
	} {
		if got := s.metric(name); math.Abs(got-want) > 1e-9 {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}
	if _, page := get(s.MetricsURL()); !strings.Contains(page, o.Summary("default")) {
		t.Errorf("the page lacks %q", o.Summary("default"))
	}

	c.Defaults.Observe = nil
	must.Do(s.Reload(t.Context(), c))
	eventually(t, "s1 is live", func() bool { st := r.status(); return st.Connection == bus.Connected && st.Observed == nil })
	equal(t, r.table(), "priority=2,udp actions=drop")
}

func TestDiffAndExplainChangeNothing(t *testing.T) {
	ovs, r := testenv.StartOVS(t), newRig(t)
	s := r.serve(ovs.AddBridge("br"), Settings{Exclusive: new(true), ReloadWait: time.Minute})
	var rules []string
	for i := range 20 {
		rules = append(rules, rule(i+1))
	}
	rules = append(rules, "priority=7,arp actions=drop")
	r.apply(rules...)
	ovs.Ofctl("mod-flows", "br", "arp,actions=output:1")
	changed := Difference{"changed", "priority=7,arp actions=drop", "priority=7,arp actions=output:1"}

	wipe := r.publish("delete")
	eventually(t, "the wipe is read", func() bool { return s.allOwners()[0].progress.queued.Load() >= wipe })
	for range 3 {
		if got := must.Get(Diff(r.ctx, r.Conn, "s1")); len(got) != 1 || got[0] != changed {
			t.Fatalf("the differences are %+v", got)
		}
		if got := must.Get(Records(r.ctx, r.Conn, "s1")); len(got) != len(rules) {
			t.Fatalf("%d rules are left", len(got))
		}
	}
	if r.status().Position >= wipe {
		t.Error("reading has ended the reload")
	}
	r.apply(rules...)
}
