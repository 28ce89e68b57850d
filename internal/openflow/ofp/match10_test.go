package ofp

import (
	"testing"

	"tailor/flow"
	"tailor/internal/must"
)

const (
	everyLinkField = "in_port=1,vlan_tci=0,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,"
	everyARPField  = everyLinkField + "arp,arp_op=1,arp_spa=10.0.0.1,arp_tpa=10.0.0.2"
	everyTCPField  = "in_port=1,vlan_tci=0x1005,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02," +
		"tcp,nw_tos=0,nw_src=10.0.0.1,nw_dst=10.0.0.2,tp_src=1,tp_dst=2"
)

func TestExactMatchStaysExact(t *testing.T) {
	for line, want := range map[string]bool{
		"priority=65535," + everyARPField + ",actions=drop":                true,
		"delete_strict priority=65535," + everyARPField:                    true,
		"priority=65535," + everyLinkField + "dl_type=0x88cc actions=drop": true,
		"priority=65535," + everyLinkField + "arp,actions=drop":            false,
		"priority=5," + everyARPField + ",actions=drop":                    false,
	} {
		m := encode(t, &Encoder{Version: V10}, line)
		back, mod := must.Get(new(Decoder).FlowMod(m)), must.Get(flow.ParseMod(line))
		if exact10(m.Body()) != want || back.Match != mod.Match || back.Priority != mod.Priority {
			t.Errorf("%s: has the wildcards %x, and came back as %v", line, m.Body()[:4], &back)
		}
	}
}

// The switch would ignore the priority, and so reach another rule than the one that is meant.
func TestExactMatchNeedsTheTopPriority(t *testing.T) {
	for command, refused := range map[flow.Command]bool{flow.Add: true, flow.ModifyStrict: true, flow.DeleteStrict: true, flow.Delete: false} {
		mod := flow.Mod{Command: command, Rule: flow.Rule{Priority: 5, Match: must.Get(flow.ParseMatch(everyTCPField))}}
		if _, err := (&Encoder{Version: V10}).AppendFlowMod(nil, 1, &mod); (err != nil) != refused {
			t.Errorf("%v: got %v", command, err)
		}
	}
}

func TestReportedExactMatchHasTheTopPriority(t *testing.T) {
	e := Encoder{Version: V10}
	for match, want := range map[string]uint16{everyTCPField: topPriority, "tcp": 5} {
		s := FlowStats{Rule: flow.Rule{Priority: 5, Match: must.Get(flow.ParseMatch(match))}}
		page, _, err := new(Decoder).FlowStats(must.Get(e.FlowStats(1, []FlowStats{s}))[0])
		if err != nil {
			t.Fatal(err)
		}
		removed := must.Get(ParseFlowRemoved(must.Get(e.FlowRemoved(1, FlowRemoved{FlowStats: s}))))
		if page[0].Rule.Priority != want || removed.Rule.Priority != want {
			t.Errorf("%s: listed at %d and removed at %d, want %d", match, page[0].Rule.Priority, removed.Rule.Priority, want)
		}
	}
}

func TestARPAddressesAreOptional(t *testing.T) {
	m := must.Get(flow.ParseMatch("arp,arp_tpa=10.0.0.0/8"))
	if without, with := Unsure10(&m, Features{}), Unsure10(&m, Features{Capabilities: 0x80}); without != ipDst || with != nil {
		t.Errorf("unsure of %v without the capability, and of %v with it", without, with)
	}
}
