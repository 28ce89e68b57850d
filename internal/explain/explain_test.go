package explain

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/reconcile"
)

func recordsOf(rules string) (records []reconcile.Record) {
	for line := range strings.SplitSeq(rules, ";") {
		if m, err := flow.ParseMod(strings.TrimSpace(line)); err == nil {
			records = append(records, reconcile.Record{Rule: &m.Rule, Priority: m.Priority})
		}
	}
	return records
}

// traces give the table and priority of each hop.
var traces = []struct{ name, rules, packet, want string }{
	{"highest", "priority=1 actions=1; priority=9,tcp actions=2; priority=20,udp actions=3", "tcp", "0:9"},
	{"unnamed fields are 0", "priority=9,tcp,tp_dst=22 actions=1; priority=5,tcp,reg0=0,nw_src=0.0.0.0/1 actions=2", "tcp", "0:5"},
	{"miss", "priority=1 actions=goto_table:3", "arp", "0:1 3:miss"},
	{"VLAN", "priority=1 actions=push_vlan:0x8100,set_field:4196->vlan_vid,goto_table:1; table=1,priority=2,dl_vlan=100 actions=pop_vlan,goto_table:2; table=2,priority=3,vlan_tci=0 actions=1", "ip", "0:1 1:2 2:3"},
	{"metadata", "priority=1 actions=write_metadata:0x10/0xf0,goto_table:1; table=1,priority=2,metadata=0x13 actions=1", "metadata=0x23", "0:1 1:2"},
	{"registers", "priority=1 actions=load:0x5->NXM_NX_REG0[4..7],move:NXM_NX_REG0[4..11]->NXM_NX_REG1[0..7],resubmit(,4); table=4,priority=2,reg0=0x50,reg1=5 actions=1", "ip", "0:1 4:2"},
	{"resubmits return", "priority=1 actions=resubmit(,1),resubmit(,2); table=1,priority=2,ip actions=mod_nw_dst:10.0.0.1; table=2,priority=3,ip,nw_dst=10.0.0.1 actions=1", "ip", "0:1 1:2 2:3"},
	{"resubmit to a port", "priority=1,in_port=1 actions=resubmit:2; priority=2,in_port=2 actions=drop", "in_port=1", "0:1 0:2"},
	{"a clone is a copy", "priority=1 actions=clone(set_field:1->reg0,resubmit(,1)),resubmit(,1); table=1,priority=2,reg0=1 actions=1", "ip", "0:1 1:2 1:miss"},
	{"the action set comes last", "priority=1,ip actions=write_actions(mod_nw_dst:10.0.0.1),goto_table:1; table=1,priority=2,ip,nw_dst=10.0.0.1 actions=1", "ip", "0:1 1:miss"},
	{"ct", "priority=1,ip actions=ct(table=1,zone=5); table=1,priority=2,ct_state=+trk+new actions=1", "ip", "0:1 1:2"},
	{"conjunction", "priority=5,tcp,tp_dst=1 actions=conjunction(7,1/2); priority=5,tcp,tp_src=2 actions=conjunction(7,2/2); priority=5,conj_id=7 actions=1; priority=1 actions=2", "tcp,tp_dst=1,tp_src=2", "0:5"},
	{"half a conjunction", "priority=5,tcp,tp_dst=1 actions=conjunction(7,1/2); priority=5,conj_id=7 actions=1; priority=1 actions=2", "tcp,tp_dst=1", "0:1"},
}

func TestTrace(t *testing.T) {
	for _, c := range traces {
		records := recordsOf(c.rules)
		var got []string
		for _, hop := range must.Get(Trace(records, must.Get(flow.ParseMatch(c.packet)))) {
			if hop.Rule == nil {
				got = append(got, fmt.Sprint(hop.Table, ":miss"))
			} else {
				got = append(got, fmt.Sprint(hop.Table, ":", hop.Rule.Priority))
			}
		}
		if strings.Join(got, " ") != c.want || len(records) != strings.Count(c.rules, ";")+1 {
			t.Errorf("%s: of %d rules it meets %v, want %s", c.name, len(records), got, c.want)
		}
	}
}

func TestLoop(t *testing.T) {
	if _, err := Trace(recordsOf("actions=resubmit(,0)"), flow.Match{}); !errors.Is(err, ErrLoop) {
		t.Errorf("got %v", err)
	}
}

func FuzzTrace(f *testing.F) {
	for _, c := range traces {
		f.Add(c.rules, c.packet)
	}
	f.Fuzz(func(t *testing.T, rules, packet string) {
		fields, _ := flow.ParseMatch(packet)
		hops, _ := Trace(recordsOf(rules), fields)
		if len(hops) == 0 || len(hops) > maxLookups {
			t.Errorf("%d hops", len(hops))
		}
	})
}
