package flow

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
)

// Open vSwitch must take our text for what it was parsed from, and we its.
func TestSpellingsAgainstOpenVSwitch(t *testing.T) {
	ofctl := testenv.Program(t, "ovs-ofctl")
	printed := func(match string) string {
		out, err := exec.Command(ofctl, "-F", "NXM", "parse-flow", match+" actions=drop").CombinedOutput()
		_, rule, found := strings.Cut(string(out), ": ADD ")
		if err != nil || !found {
			t.Fatalf("%s: %v\n%s", match, err, out)
		}
		return rule
	}
	for _, s := range spellings {
		theirs := printed(s[0])
		if ours := printed(s[1]); ours != theirs || mustMod(t, theirs).Match != mustMatch(t, s[0]) {
			t.Errorf("%q is %q to Open vSwitch, and our %q is %q", s[0], theirs, s[1], ours)
		}
	}
}

// sameAsOpenVSwitch runs the lines on a Table and on the bridge, and compares what they hold.
func sameAsOpenVSwitch(t *testing.T, ovs *testenv.OVS, bridge string, lines ...string) {
	t.Helper()
	ovs.Ofctl("add-flows", bridge, testenv.WriteFile(t, "delete\n"+strings.Join(lines, "\n")))
	var ours, theirs Table
	for _, line := range lines {
		if m := mustMod(t, line); ours.Apply(&m) != nil {
			t.Fatalf("%s is refused", line)
		}
	}
	load(t, &theirs, ovs.Dump(bridge)...)
	if !slices.EqualFunc(ours.Sorted(), theirs.Sorted(), func(a, b *Rule) bool { return a.Key() == b.Key() && a.Cookie == b.Cookie }) {
		t.Errorf("after %s we hold\n%sand Open vSwitch holds\n%s", lines[len(lines)-1], text(&ours), text(&theirs))
	}
}

func TestOutputFiltersAgainstOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br")
	ovs.Ofctl("add-group", "br", "group_id=1,type=all")
	var adds []string
	for i, actions := range strings.Fields(`1 2 output(port=1,max_len=100) bundle(eth_src,0,hrw,ofport,members:1,2)
		bundle_load(eth_src,0,hrw,ofport,reg0,members:1,2) clone(clone(1)) clone(2),1 write_actions(1) enqueue:1:2 enqueue(2,1)
		resubmit:1 output:reg1 group:1 clone(group:1) write_actions(group:1) controller controller(id=3) local in_port`) {
		adds = append(adds, fmt.Sprintf("priority=%d actions=%s", i, actions))
	}
	for _, filter := range []string{"out_port=1", "out_port=controller", "out_port=in_port", "out_group=1"} {
		sameAsOpenVSwitch(t, ovs, "br", append(slices.Clip(adds), "delete "+filter)...)
	}
}

func TestTunnelOptionsAgainstOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	ovs.AddBridge("br")
	ovs.Ofctl("add-tlv-map", "br", "{class=0xffff,type=0,len=4}->tun_metadata0")
	adds := []string{"actions=1", "tun_metadata0 actions=2", "priority=1,tun_metadata0=0/0 actions=3", "tun_metadata0=1/1 actions=4"}
	for _, last := range []string{"delete tun_metadata0=1/1", "delete tun_metadata0", "delete_strict tun_metadata0"} {
		sameAsOpenVSwitch(t, ovs, "br", append(slices.Clip(adds), last)...)
	}
}
