package proxy_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

// These tests start serve again on a switch whose priorities it has chosen, or is to choose.

func TestRenumberingAdoptsWhatASharedSwitchHeld(t *testing.T) {
	t.Parallel()
	address, config := testenv.StartOVS(t).AddBridge("br"), serve.Config{Data: t.TempDir()}
	oftest.Dial(t, address, ofp.V13).Apply("priority=7,tcp actions=drop")
	chain := startServe(t, config, address, serve.Settings{})
	chain.awaitSwitch()
	chain.control(ofp.V13).Apply("priority=3,ip actions=output:1")
	for range 2 {
		chain.stop()
		chain = startServe(t, config, address, renumbering(t, "holes"))
		chain.awaitSwitch()
		equal(t, "the table", table(chain.control(ofp.V13)), []string{"priority=3,ip actions=output:1", "priority=7,tcp actions=drop"})
	}
}

func TestTheSurvivorOfTwoRulesWithOneMatchKeepsItsPriority(t *testing.T) {
	t.Parallel()
	const low, between, high = "priority=10,udp actions=drop", "priority=20,ip actions=output:1", "priority=30,udp actions=drop"
	for _, survivor := range []string{low, high} {
		address, config := testenv.StartOVS(t).AddBridge("br"), serve.Config{Data: t.TempDir()}
		chain := startServe(t, config, address, renumbering(t, "shift"))
		chain.awaitSwitch()
		chain.control(ofp.V13).Apply("idle_timeout=600,"+low, between, "idle_timeout=600,"+high)
		chain.stop()

		// As if the other had idled out.
		behind := oftest.Dial(t, address, ofp.V13)
		var twins []uint16
		for _, s := range behind.Flows() {
			if s.Rule.IdleTimeout != 0 {
				twins = append(twins, s.Rule.Priority)
			}
		}
		ended := slices.Min(twins)
		if survivor == low {
			ended = slices.Max(twins)
		}
		behind.Apply(fmt.Sprintf("delete_strict priority=%d,udp", ended))

		chain = startServe(t, config, address, renumbering(t, "shift"))
		chain.awaitSwitch()
		equal(t, "the table", table(chain.control(ofp.V13)), []string{"idle_timeout=600," + survivor, between})
	}
}

func TestAFullTableIsServedUntilItsPrioritiesCanGoBack(t *testing.T) {
	t.Parallel()
	ovs, config := testenv.StartOVS(t), serve.Config{Data: t.TempDir()}
	address := ovs.AddBridge("br")
	ovs.Run("ovs-vsctl", "--", "--id=@t", "create", "Flow_Table", "flow_limit=2", "overflow_policy=refuse", "--", "set", "bridge", "br", "flow_tables:0=@t")
	rules := []string{"priority=3,ip actions=output:1", "priority=7,tcp actions=drop"}
	chain := startServe(t, config, address, serve.Settings{Renumber: new(true)})
	chain.awaitSwitch()
	chain.control(ofp.V13).Apply(rules...)
	for range 2 {
		chain.stop()
		chain = startServe(t, config, address, serve.Settings{})
		chain.awaitSwitch()
		equal(t, "the table", table(chain.control(ofp.V13)), rules)
	}
	warning := func() string { return must.Get(chain.bus.Status(t.Context(), "s1")).Warning }
	if got := warning(); !strings.Contains(got, "free slot") {
		t.Errorf("the status warns %q", got)
	}
	chain.control(ofp.V13).Apply("delete tcp")
	eventually(t, "the warning goes", func() bool { return warning() == "" })
	equal(t, "the switch", table(oftest.Dial(t, address, ofp.V13)), rules[:1])
}
