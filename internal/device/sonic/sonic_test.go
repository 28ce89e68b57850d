package sonic

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/sonictest"
	"tailor/internal/testing/testenv"
)

func TestAddresses(t *testing.T) {
	for text, want := range map[string]string{
		"sonic":                         "{/var/run/redis/redis.sock  map[]}",
		"sonic,table=A":                 "{/var/run/redis/redis.sock A map[]}",
		"sonic:/x,table=A,1=Ethernet0":  "{/x A map[1:Ethernet0]}",
		"sonic:":                        "name a socket",
		"sonic,tabel=A":                 `unknown option "tabel=A"`,
		"sonic,table=A,table=B":         "given twice",
		"sonic,0=Ethernet0":             "out of range",
		"sonic,1=Ethernet0,2=Ethernet0": "both port 1 and port 2",
	} {
		a, err := ParseAddress(text)
		if got := fmt.Sprint(a, err); !Claims(text) || !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
	if Claims("sonic.json") || Kind.Check("sonic") == nil {
		t.Error("a file is no address, and flow-mods need a table")
	}
}

var tables = map[string]string{"A": "L3", "SIX": "L3V6", "BOTH": "L3V4V6"}

func connect(t *testing.T, address string) device.Device {
	t.Helper()
	d, err := must.Get(Kind.Open(address, nil)).Connect(t.Context(), device.Options{Once: true, Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return d
}

// apply returns the code of each refusal, by its step.
func apply(t *testing.T, d device.Device, mods ...string) map[int]string {
	t.Helper()
	var steps []backends.Step
	for _, text := range mods {
		steps = append(steps, backends.Step{Mod: new(must.Get(flow.ParseMod(text)))})
	}
	rejected, err := d.Apply(t.Context(), steps)
	if err != nil {
		t.Fatal(err)
	}
	codes := map[int]string{}
	for _, r := range rejected {
		codes[r.Step] = r.Err.Code
	}
	return codes
}

func dump(t *testing.T, d device.Device) (rules []string) {
	t.Helper()
	for _, e := range must.Get(d.Rules(t.Context())) {
		rules = append(rules, e.Rule.String())
	}
	slices.Sort(rules)
	return rules
}

func TestFlowsBecomeACLRulesAndComeBack(t *testing.T) {
	s := sonictest.Start(t, tables)
	for _, c := range []struct{ table, rule, want string }{
		{"A", "priority=0 actions=drop", "IP_TYPE=ANY PACKET_ACTION=DROP"},
		{"A", "priority=9,cookie=0xabc,hard_timeout=900,send_flow_rem,tcp,nw_src=10.0.0.0/9,tp_dst=22,tcp_flags=+syn-ack actions=NORMAL",
			"ETHER_TYPE=2048 IP_PROTOCOL=6 L4_DST_PORT=22 PACKET_ACTION=FORWARD SRC_IP=10.0.0.0/9 TCP_FLAGS=0x02/0x12"},
		{"A", "priority=8,udp,in_port=1,dl_vlan=5,tp_src=0x400/0xfc00,ip_dscp=10 actions=output:2",
			"DSCP=10 ETHER_TYPE=2048 IN_PORTS=Ethernet0 IP_PROTOCOL=17 L4_SRC_PORT_RANGE=1024-2047 REDIRECT_ACTION=Ethernet4 VLAN_ID=5"},
		{"A", "priority=7,icmp,icmp_type=8 actions=NORMAL,CONTROLLER:65535", "ETHER_TYPE=2048 ICMP_TYPE=8 IP_PROTOCOL=1 PACKET_ACTION=COPY"},
		{"SIX", "priority=7,icmp6,ipv6_dst=2001:db8::/32,icmpv6_type=1 actions=drop", "DST_IPV6=2001:db8::/32 ICMPV6_TYPE=1 IP_PROTOCOL=58 IP_TYPE=IPV6ANY PACKET_ACTION=DROP"},
		{"BOTH", "priority=7,tcp6 actions=drop", "ETHER_TYPE=34525 IP_PROTOCOL=6 PACKET_ACTION=DROP"},
	} {
		address := s.Address() + ",1=Ethernet0,2=Ethernet4,table=" + c.table
		d := connect(t, address)
		if refused := apply(t, d, "delete", c.rule); len(refused) > 0 {
			t.Errorf("%s: %v", c.rule, refused)
		}
		d.Close()
		var got []string
		for key, hash := range s.Rules() {
			if strings.HasPrefix(key, c.table+"|") {
				got = append(got, sonictest.Content(hash))
			}
		}
		if !slices.Equal(got, []string{c.want}) {
			t.Errorf("%s:\ngot  %q\nwant %q", c.rule, got, c.want)
		}
		want := new(must.Get(flow.ParseMod(c.rule)).Rule).String()
		if got := dump(t, connect(t, address)); !slices.Equal(got, []string{want}) {
			t.Errorf("a new connection reads %q, want %q", got, want)
		}
	}
}

// The name is a stored format.
func TestRuleOfVersion1IsRead(t *testing.T) {
	s := sonictest.Start(t, tables)
	const name = "FLOW1_10_abc_0_1_1798000000_T0000002A"
	s.Load(map[string]sonictest.Hash{
		"A|" + name: {"PRIORITY": "10", "ETHER_TYPE": "2048", "PACKET_ACTION": "DROP"},
		"A|RULE_1":  {"PRIORITY": "9", "ETHER_TYPE": "2048", "PACKET_ACTION": "FORWARD"},
	})
	s.Counters.HSet(t.Context(), "ACL_COUNTER_RULE_MAP", "A:"+name, "oid:0x9")
	s.Counters.HSet(t.Context(), "COUNTERS:oid:0x9", "SAI_ACL_COUNTER_ATTR_PACKETS", "3", "SAI_ACL_COUNTER_ATTR_BYTES", "300")
	d := connect(t, s.Address()+",table=A")
	entries := must.Get(d.Rules(t.Context()))
	want := must.Get(flow.ParseMod("priority=10,cookie=0xabc,send_flow_rem,ip actions=drop"))
	if len(entries) != 1 || !entries[0].Rule.Equal(&want.Rule) || entries[0].Packets != 3 || entries[0].Bytes != 300 {
		t.Errorf("got %+v", entries)
	}
	apply(t, d, "delete")
	if left := s.Rules(); len(left) != 1 || left["A|RULE_1"] == nil || d.Info().Warning == "" {
		t.Errorf("another writer's rule must stay, with a warning: %v, %q", left, d.Info().Warning)
	}
}

func TestRefusedFlowsLeaveNothing(t *testing.T) {
	s := sonictest.Start(t, tables)
	s.With(func(o *sonictest.Orchagent) { o.Room = 2 })
	d := connect(t, s.Address()+",table=A")
	got := apply(t, d,
		"priority=0,ip actions=drop", "priority=1,tcp actions=drop", "priority=20000,ip actions=drop",
		"priority=5,dl_src=02:00:00:00:00:01 actions=drop", "priority=5,ip,nw_src=10.0.0.1/255.0.0.255 actions=drop",
		"priority=5,ip actions=output:1", "table=1,priority=5,ip actions=drop", "priority=5,idle_timeout=1,ip actions=drop",
		"priority=5,tcp actions=drop", "priority=5,udp actions=drop")
	want := "map[1:unsupported 2:unsupported 3:bad_match/bad_field 4:bad_match/bad_field 5:bad_action/bad_type 6:bad_table_id 7:bad_timeout 9:table_full]"
	if fmt.Sprint(got) != want {
		t.Errorf("got  %v\nwant %v", got, want)
	}
	apply(t, d, "delete tcp")
	s.With(func(o *sonictest.Orchagent) {
		if len(o.Chip) != 1 || len(s.Rules()) != 1 {
			t.Errorf("the chip has %v, and the database %v", o.Chip, s.Rules())
		}
	})
}

func TestModifyCreatesBeforeItRemoves(t *testing.T) {
	s := sonictest.Start(t, tables)
	d := connect(t, s.Address()+",table=A")
	apply(t, d, "priority=5,tcp actions=drop", "priority=4,ip actions=drop", "modify ip actions=NORMAL", "delete ip")
	s.With(func(o *sonictest.Orchagent) {
		if got, want := strings.Join(o.Log, ","), "create 5,create 4,create 5,remove,create 4,remove,remove,remove"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
	writes := s.Writes()
	slices.Sort(writes)
	if len(slices.Compact(writes)) != 8 {
		t.Errorf("a key was written twice: %q", writes)
	}
}

func TestHardTimeoutEndsARule(t *testing.T) {
	t.Parallel()
	s := sonictest.Start(t, tables)
	s.Load(map[string]sonictest.Hash{"A|FLOW1_10_0_5_1_1000_T0000002A": {"PRIORITY": "10", "ETHER_TYPE": "2048", "PACKET_ACTION": "DROP"}})
	heard := make(chan ofp.Type, 1)
	connect(t, s.Address()+",table=A").Listen(func(_ device.Channel, m ofp.Message) { heard <- m.Type() })
	if got := <-heard; got != ofp.TypeFlowRemoved || len(s.Rules()) != 0 {
		t.Errorf("heard %v, and %v is left", got, s.Rules())
	}
}

func TestIdleServerClaimsItsTable(t *testing.T) {
	t.Parallel()
	s := sonictest.Start(t, tables)
	connect(t, s.Address()+",table=A").Listen(func(device.Channel, ofp.Message) {})
	testenv.Eventually(t, "the table is claimed", func() bool {
		return strings.Contains(s.Config.ClientList(t.Context()).Val(), "name=tailor/A/")
	})
}

func TestSecondWriterIsRefusedUntilTheFirstHasGone(t *testing.T) {
	s := sonictest.Start(t, tables)
	first, second := must.Get(Dial(t.Context(), s.Socket)), must.Get(Dial(t.Context(), s.Socket))
	defer second.Close()
	if err := errors.Join(first.Claim(t.Context(), "A"), second.Claim(t.Context(), "SIX")); err != nil {
		t.Fatal(err)
	}
	if second.Claim(t.Context(), "A") == nil || second.Claim(t.Context(), "") == nil {
		t.Error("two writers have one table")
	}
	first.Close()
	testenv.Eventually(t, "the claim has ended", func() bool { return second.Claim(t.Context(), "") == nil })
}
