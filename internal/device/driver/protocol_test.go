package driver

import (
	"encoding/json"
	"fmt"
	"testing"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/testing/flowtest"
)

// Drivers are written against these very bytes.
func TestRequestVersion1(t *testing.T) {
	rule := flowtest.Mod("table=1,priority=12,tcp,nw_dst=10.0.0.0/8,tp_dst=80,tcp_flags=2 actions=output:1").Rule
	got := applyHeader{Version: version, Session: "S"}.request(tcam.Op{Kind: tcam.Write, Table: 1, Slot: 2, Rule: &rule}, tcam.Op{Kind: tcam.Clear, Slot: 3})
	want := `{"version":1,"session":"S","ops":[{"op":"write","table":1,"slot":2,"flow":"` + rule.String() + `","match":{` +
		`"eth_type":{"value":"0800","mask":"ffff"},"ip_dst":{"value":"0a000000","mask":"ff000000"},"nw_proto":{"value":"06","mask":"ff"},` +
		`"tcp_dst":{"value":"0050","mask":"ffff"},"tcp_flags":{"value":"0002","mask":"0fff"}},"actions":"output:1"},{"op":"clear","table":0,"slot":3}]}`
	if string(got) != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestTextStaysText(t *testing.T) {
	rule := flow.Rule{Actions: flow.WireActions("output:\"a\\b\n\x00é\"", 0, nil)}
	var got struct{ Flow, Actions string }
	if err := json.Unmarshal(appendOp(nil, tcam.Op{Kind: tcam.Write, Rule: &rule}), &got); err != nil || got.Flow != rule.String() || got.Actions != rule.Actions.String() {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestLayout(t *testing.T) {
	kept, clears, err := layoutOf([]entry{
		{0, 1, "priority=1,udp actions=drop"}, // hides nothing
		{0, 2, "priority=5,tcp actions=drop"}, // hides slot 4
		{0, 4, "priority=9,tcp,tp_dst=80 actions=drop"},
		{0, 6, "priority=9,tcp,tp_dst=80 actions=output:1"}, // a second copy
		{1, 0, "table=1,priority=50,ip actions=drop"},
	}, 8)
	slots := func(ops []tcam.Op) (s string) {
		for _, op := range ops {
			s += fmt.Sprintf("%d/%d ", op.Table, op.Slot)
		}
		return s
	}
	if err != nil || len(kept) != 3 || kept[place{0, 4}].Actions.String() != "drop" || slots(clears) != "0/2 0/6 " {
		t.Errorf("kept %v and cleared %s: %v", kept, slots(clears), err)
	}
	for _, bad := range []entry{{0, 8, "ip actions=drop"}, {0, 0, "rubbish"}, {0, 0, ""}, {1, 0, "ip actions=drop"}, {0, 0, "delete ip"}} {
		if _, _, err := layoutOf([]entry{bad}, 8); err == nil {
			t.Errorf("%v was taken", bad)
		}
	}
}
