package flow

import (
	"os/exec"
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
)

// invalidActions pairs lists with a part of their error.
var invalidActions = map[string]string{
	"resubmit(,999)":                      "from 0 to 254",
	"resubmit(,255)":                      "needs a port or a table",
	"resubmit(99999999999,1)":             "not a port number",
	"resubmit(,1,x)":                      "a port, a table and ct",
	"mod_vlan_vid:9999":                   "from 0 to 4095",
	"mod_vlan_pcp:8":                      "from 0 to 7",
	"mod_nw_tos:3":                        "ECN",
	"mod_nw_ecn:4":                        "from 0 to 3",
	"mod_nw_ttl:256":                      "from 0 to 255",
	"mod_tp_dst:65536":                    "from 0 to 65535",
	"push_vlan":                           "needs a number",
	"set_tunnel:x":                        "needs a number",
	"goto_table:1,output:1":               "out of place",
	"goto_table:1,goto_table:2":           "repeated",
	"goto_table:256":                      "from 0 to 254",
	"write_metadata:1,output:1":           "out of place",
	"write_metadata:1/x":                  "needs a number",
	"write_actions(1),2":                  "out of place",
	"clone(goto_table:3)":                 "within another action",
	"clone(drop,1)":                       "only action",
	"write_actions(outptu:1)":             "unknown action",
	"output:any":                          "reserved port",
	"none":                                "reserved port",
	"output:65520":                        "reserved port",
	"output:reg0[0..40]":                  "32 bits of reg0",
	"controller:65536":                    "from 0 to 65535",
	"enqueue:1":                           "PORT:QUEUE",
	"set_field:0x1ffffffff->reg0":         "does not fit",
	"set_field:-1->reg0":                  "does not fit",
	"set_field:1/1->nw_ttl":               "has a mask",
	"load:16->reg0[0..3]":                 "from 0 to 15",
	"load:1->reg0[32]":                    "32 bits of reg0",
	"move:reg0->metadata":                 "has 32 bits but metadata has 64",
	"push:rge0":                           "unknown field",
	"ct(table=255)":                       "from 0 to 254",
	"ct(zone=65536)":                      "from 0 to 65535",
	"ct(colour)":                          "no option",
	"ct(commit,exec(load:2->ct_mark[0]))": "from 0 to 1",
	"conjunction(1,1/1)":                  "2 to 64",
	"conjunction(1,3/2)":                  "2 to 64",
	strings.Repeat("clone(", 101) + "1" + strings.Repeat(")", 101): "100 deep",
}

// validActions are lists at the edge of those.
const validActions = `resubmit(,254) resubmit(1,255) resubmit:any resubmit(1,) mod_vlan_vid:4095 mod_nw_tos:252 set_tunnel:-1
	meter:1,1,clear_actions,write_actions(2),write_metadata:1/-1,goto_table:254 clone(drop) clone() output:65279 output:reg0[0..31]
	controller:65535 enqueue:1q2 enqueue(local,2) load:15->reg0[0..3] load:0xffffffffffffffff->metadata load:1->xxreg0
	move:vlan_vid->reg0[0..11] ct(zone=reg0[0..15],table=254) conjunction(1,64/64) goto_table:255`

func TestActionArguments(t *testing.T) {
	for actions, want := range invalidActions {
		if _, err := ParseActions(actions); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", actions, err, want)
		}
	}
	for actions := range strings.FieldsSeq(validActions) {
		mustMod(t, "actions="+actions)
	}
}

func TestActionArgumentsAgainstOpenVSwitch(t *testing.T) {
	ofctl := testenv.Program(t, "ovs-ofctl")
	parse := func(actions string) error {
		return exec.Command(ofctl, "-O", "OpenFlow13", "parse-flow", "tcp,dl_vlan=1 actions="+actions).Run()
	}
	for actions := range invalidActions {
		if parse(actions) == nil {
			t.Errorf("Open vSwitch takes %s", actions)
		}
	}
	for actions := range strings.FieldsSeq(validActions) {
		if err := parse(actions); err != nil {
			t.Errorf("Open vSwitch refuses %s: %v", actions, err)
		}
	}
}
