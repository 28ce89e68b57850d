package ofp

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestUpgraded(t *testing.T) {
	stored := must.Get(flow.ParseMatch("ip,vlan_tci=0/0x1fff"))
	for _, c := range []struct {
		wire     Version
		versions []Version
		want     string
	}{
		{V10, nil, "ip,vlan_tci=0"},
		{V10, []Version{V13, V10}, "ip,vlan_tci=0"},
		{V10, []Version{V13}, "ip,vlan_tci=0/0x1fff"},
		{V13, []Version{V13, V10}, "ip,vlan_tci=0/0x1fff"},
		{0, []Version{V13, V10}, "ip,vlan_tci=0/0x1fff"},
		{0, []Version{V10}, "ip,vlan_tci=0"},
		{0, nil, "ip,vlan_tci=0/0x1fff"},
	} {
		r := flow.Rule{Match: stored, Actions: flow.WireActions("drop", uint8(c.wire), nil)}
		if got := Upgraded(&r, c.versions); got.String() != c.want {
			t.Errorf("written in %v for a switch of %v: got %s, want %s", c.wire, c.versions, got, c.want)
		}
	}
}

func TestWholeOptionIsReportedWithoutItsMask(t *testing.T) {
	for match, want := range map[string]string{
		"tun_metadata0=5/0xffffffff": "tun_metadata0=0x5", "tun_metadata0=5/0xffff": "tun_metadata0=0x5/0xffff", "tun_metadata0": "tun_metadata0",
	} {
		if got := Reported(V13, must.Get(flow.ParseMatch(match))); got.String() != want {
			t.Errorf("%s: got %s, want %s", match, got, want)
		}
	}
}

func TestCommonMatchesAreReportedWithoutAllocating(t *testing.T) {
	m := must.Get(flow.ParseMatch("tcp,dl_vlan=5,reg0=1,ct_state=+trk+est,tp_dst=80"))
	if n := testing.AllocsPerRun(10, func() { _, _, _ = Reported(V13, m), Reported(V10, m), Standard(V13, m) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestShows(t *testing.T) {
	const want = "cookie=1,idle_timeout=5,importance=2,send_flow_rem,reset_counts,vlan_tci=0 actions=set_tunnel:5"
	for _, c := range []struct {
		old, new string
		from     Version // the first version that tells the two apart
	}{
		{"reset_counts,", "", V15 + 1}, {"set_tunnel:5", "set_field:5->tun_id", V15 + 1},
		{"send_flow_rem,", "", V13}, {"importance=2,", "", V14},
		{"cookie=1", "cookie=2", V10}, {"idle", "hard", V10}, {":5", ":6", V10}, {"vlan_tci=0", "ip", V10},
	} {
		entry, wanted := must.Get(flow.ParseMod(strings.Replace(want, c.old, c.new, 1))), must.Get(flow.ParseMod(want))
		for _, v := range []Version{V10, V13, V14, V15} {
			if got := Shows(v, &entry.Rule, &wanted.Rule); got != (v < c.from) {
				t.Errorf("%v, with %q for %q: got %v", v, c.new, c.old, got)
			}
		}
	}
}

// respelledActions need a bridge that is set up, or have a form that Open vSwitch does not keep.
var respelledActions = strings.Fields(`meter:1,group:1 group:1 write_actions(group:1) set_field:8/0xffffffff->tun_metadata0 set_field:8->tun_metadata0
	set_field:8/0xffffffff->tun_metadata1 load:8->tun_metadata0[0..31] load:8->tun_metadata1[0..63] load:1->tun_metadata0[4..7] move:reg0->tun_metadata0[0..31]
	set_field:1->tun_erspan_ver set_field:5/0xfffff->tun_erspan_idx set_field:1/1->tun_flags resubmit(1,255) resubmit(in_port,3) dec_ttl(0)
	set_field:0->vlan_tci load:0->NXM_OF_VLAN_TCI[] set_field:0x1005->vlan_tci set_field:1->xreg0 set_field:1/1->xxreg1 set_field:4->nw_tos
	set_field:1->nw_ecn set_field:1->nw_ttl set_field:2->in_port set_tunnel64:5 write_metadata:1/0xffffffffffffffff clone() write_actions() note:01
	ct(commit,exec(set_field:1->ct_mark,set_field:1/1->ct_label)) ct(zone=0) controller(reason=action) controller(id=0,max_len=9) enqueue:1:2`)

// A rule may be written in one version, by a controller, and read in another, by tailor.
func TestRulesShowInEveryVersion(t *testing.T) {
	ovs := testenv.StartOVS(t)
	for _, writer := range dialects {
		bridge := ovs.AddBridge("br" + writer.name)
		var messages []Message
		var want []flow.Rule
		ovs.Ofctl("add-tlv-map", bridge, "{class=1,type=0,len=4}->tun_metadata0,{class=1,type=1,len=8}->tun_metadata1")
		ovs.Ofctl("add-group", bridge, "group_id=1,type=all")
		ovs.Ofctl("add-meter", bridge, "meter=1,pktps,band=type=drop,rate=1")
		can, _ := samples(writer)
		can = slices.DeleteFunc(can, regexp.MustCompile("group:|meter|tun_metadata").MatchString)
		for _, actions := range respelledActions {
			can = append(can, "tcp actions="+actions)
		}
		for _, line := range can {
			mod := must.Get(flow.ParseMod(line))
			if _, err := writer.encoder().AppendFlowMod(nil, 1, &mod); mod.Command != flow.Add || err != nil || writer.name == "10" && strings.Contains(line, "tun_") {
				continue
			}
			mod.Priority, mod.IdleTimeout, mod.HardTimeout = uint16(len(want)), 0, 0
			m := must.Get(writer.encoder().AppendFlowMod(nil, 1, &mod))
			messages, want = append(messages, m), append(want, must.Get(writer.decoder().FlowMod(m)).Rule)
		}
		exchange(t, bridge, writer, messages)
		for _, reader := range dialects[1:] {
			if reader.version == V10 && writer.version != V10 {
				continue // tailor reads in 1.0 only where there is no other version
			}
			for _, s := range exchange(t, bridge, reader, nil) {
				if added := &want[s.Rule.Priority]; !Shows(reader.version, &s.Rule, added) {
					t.Errorf("\n added in %s: %v\n read in %s:  %v", writer.name, added, reader.name, &s.Rule)
				}
			}
		}
	}
}

// Only the fixed structure of OpenFlow 1.0 cannot tell the two apart.
func TestBothWaysToSayUntagged(t *testing.T) {
	for _, d := range dialects {
		for match, want := range map[string]string{"dl_vlan=0xffff": "vlan_tci=0x0000", "vlan_vid=0": "vlan_tci=0x0000/0x1fff"} {
			if d.name == "10" {
				want = "vlan_tci=0x0000"
			}
			m := encode(t, d.encoder(), match+" actions=drop")
			back := must.Get(d.decoder().FlowMod(m))
			if got := printedMods(ofpParse(t, m))[0]; got != "ADD "+want+" actions=drop" || back.Match != must.Get(flow.ParseMatch(want)) {
				t.Errorf("%s: %s is %q to Open vSwitch, and comes back as %s", d.name, match, got, back.Match)
			}
		}
	}
}
