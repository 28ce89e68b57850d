package flow

import (
	"strings"
	"testing"
)

func mustMod(tb testing.TB, line string) Mod {
	tb.Helper()
	m, err := ParseMod(line)
	if err != nil {
		tb.Fatalf("%s: %v", line, err)
	}
	return m
}

func mustMatch(tb testing.TB, text string) Match {
	tb.Helper()
	m, err := ParseMatch(text)
	if err != nil {
		tb.Fatalf("%s: %v", text, err)
	}
	return m
}

// spellings pairs ways to write a match with the way that it prints.
var spellings = [][2]string{
	{"", ""},
	{"dl_type=0x800,nw_proto=6,tcp_dst=80", "tcp,tp_dst=80"},
	{"tp_dst=0x50/0xffff ip nw_proto=17", "udp,tp_dst=80"},
	{"ip,nw_src=10.1.2.3/8,nw_dst=10.1.2.3/255.0.255.0", "ip,nw_src=10.0.0.0/8,nw_dst=10.0.2.0/255.0.255.0"},
	{"ip,nw_src=0.0.0.0/0,nw_dst=*", "ip"},
	{"arp,nw_src=1.2.3.4,nw_proto=2", "arp,arp_spa=1.2.3.4,arp_op=2"},
	{"icmp,tp_src=8,tp_dst=0", "icmp,icmp_type=8,icmp_code=0"},
	{"icmp6,icmp_type=135,nd_target=fe80::1/64,nd_sll=2:0:0:0:0:1", "icmp6,icmp_type=135,nd_target=fe80::/64,nd_sll=02:00:00:00:00:01"},
	{"ipv6,ipv6_src=::1/::ff,ipv6_dst=2001:db8::1,ipv6_label=5", "ipv6,ipv6_src=::1/::ff,ipv6_dst=2001:db8::1,ipv6_label=0x5"},
	{"xreg0=0x100000002", "reg0=0x1,reg1=0x2"},
	{"xxreg1=0x5/0xf", "reg7=0x5/0xf"},
	{"reg2[4..7]=3,reg2[0]=1", "reg2=0x31/0xf1"},
	{"NXM_NX_REG3[]=7,metadata=010", "reg3=0x7,metadata=0x8"},
	{"ct_label=1/-1", "ct_label=0x1/0xffffffffffffffff"},
	{"ct_state=+trk-new,ct_label=0x10000000000000001/0x30000000000000001", "ct_state=-new+trk,ct_label=0x10000000000000001/0x30000000000000001"},
	{"tcp,tcp_flags=+syn-ack", "tcp,tcp_flags=+syn-ack"},
	{"tcp,tcp_flags=syn|ack", "tcp,tcp_flags=0x12"},
	{"in_port=65534", "in_port=LOCAL"},
	{"packet_type=(0,0),ip", "ip"},
	{"packet_type=(1,0x800),nw_src=1.2.3.4", "packet_type=(1,0x800),nw_src=1.2.3.4"},
	{"vlan_vid=0x1005", "dl_vlan=5"},
	{"dl_vlan_pcp=3,dl_vlan=5", "dl_vlan=5,dl_vlan_pcp=3"},
	{"dl_vlan=0xffff", "vlan_tci=0"},
	{"vlan_vid=0", "vlan_tci=0/0x1fff"},
	{"ipv6,ipv6_label=5/0xfffff", "ipv6,ipv6_label=0x5"},
	{"tun_erspan_ver=1/3,tun_erspan_dir=0", "tun_erspan_ver=1"},
	{"packet_type=(0,0),dl_vlan=5", "dl_vlan=5"},
	{"ip,ip_dscp=46,nw_ecn=1,nw_ttl=1,ip_frag=first", "ip,nw_tos=184,nw_ecn=1,nw_ttl=1,nw_frag=first"},
	{"eth_dst=01:00:00:00:00:00/01:00:00:00:00:00", "dl_dst=01:00:00:00:00:00/01:00:00:00:00:00"},
	{"mpls,mpls_label=5,mpls_tc=1,mpls_bos=1", "mpls,mpls_label=5,mpls_tc=1,mpls_bos=1"},
	{"tunnel_id=9,tun_src=1.1.1.1,tun_flags=+oam,conj_id=4", "conj_id=4,tun_id=0x9,tun_src=1.1.1.1,tun_flags=+oam"},
	{"ip,ct_state=+trk+est,ct_nw_src=1.0.0.0/8", "ip,ct_state=+est+trk,ct_nw_src=1.0.0.0/8"},
}

// ownSpellings are those that Open vSwitch takes only on some switch, or not at all.
var ownSpellings = [][2]string{
	{"tcp,tcp_flags=2/0xfff", "tcp,tcp_flags=0x2/0xfff"}, // it prints this as it does the rule without a mask
	{"TCP, TP_DST = 80", "tcp,tp_dst=80"},
	{`in_port="patch-tun"`, `in_port="patch-tun"`},
	{"gtpu_flags=0x1,gtpu_msgtype=3", "tun_gtpu_flags=0x1,tun_gtpu_msgtype=3"},
	{"in_port=eth0", `in_port="eth0"`},
	{"tun_metadata3=0x12/0xff", "tun_metadata3=0x12/0xff"},
	{"tun_metadata0,tun_metadata1=0/0,tun_metadata2=*,tun_metadata3[4]=1", "tun_metadata0,tun_metadata1,tun_metadata2,tun_metadata3=0x10/0x10"},
	{"oxm_ffff_abcd_7_12=0x1/0xf,ip", "ip,oxm_ffff_abcd_7_12=0x1/0xf"},
	{"packet_type=(1,0x800)", "packet_type=(1,0x800)"},
}

func TestSpellings(t *testing.T) {
	for _, s := range append(spellings, ownSpellings...) {
		m := mustMatch(t, s[0])
		if m.String() != s[1] || m != mustMatch(t, s[1]) {
			t.Errorf("%q reads as %q, want %q", s[0], m, s[1])
		}
		if err := m.Check(); err != nil {
			t.Errorf("%q: %v", s[0], err)
		}
	}
}

var modLines = [][2]string{
	{"actions=", "add priority=32768 actions=drop"},
	{"delete", "delete"},
	{"cookie=-1,no_readonly_table,metadata=-1 actions=1", "add cookie=0xffffffffffffffff,priority=32768,metadata=0xffffffffffffffff actions=1"},
	{"delete table=0,cookie=5/-1,out_port=local,out_group=0", "delete table=0,cookie=0x5/0xffffffffffffffff,out_port=LOCAL,out_group=0"},
	{"delete_strict ip", "delete_strict priority=32768,ip"},
	{"modify priority=4,ip,actions=1,2", "modify ip actions=1,2"},
	{" cookie=0x7, duration=1.5s, table=3, n_packets=0, idle_timeout=9, send_flow_rem priority=0 actions=goto_table:4",
		"add table=3,cookie=0x7,idle_timeout=9,send_flow_rem,priority=0 actions=goto_table:4"},
}

func TestModText(t *testing.T) {
	for _, l := range modLines {
		if m := mustMod(t, l[0]); m.String() != l[1] {
			t.Errorf("%q reads as %q, want %q", l[0], &m, l[1])
		}
	}
}

func TestRefusals(t *testing.T) {
	for line, want := range map[string]string{
		"nw_dst=1.2.3.4 actions=1":                  `nw_dst needs "ip" or "arp" in the same match`,
		"ip,tp_dst=80 actions=1":                    `tp_dst needs "tcp", "udp" or "sctp"`,
		"udp,tcp_flags=2 actions=1":                 `tcp_flags needs "tcp"`,
		"ipv6,nw_src=1.2.3.4 actions=1":             `nw_src needs "ip"`,
		"icmp6,nd_target=::1 actions=1":             "135 or 136",
		"tcp,ip_frag=later,tp_dst=1 actions=1":      "later fragments",
		"tcp,udp actions=1":                         "contradicts",
		"reg0=1,xreg0=0 actions=1":                  "contradicts",
		"ip,nw_dst=1.2.3.256 actions=1":             "not an IPv4 address",
		"ip,nw_dst=1.2.3.0/33 actions=1":            "not an IPv4 address",
		"tcp,tp_dst=65536 actions=1":                "does not fit in 16 bits",
		"ip,nw_proto=4/4 actions=1":                 "has a mask",
		"ip,nw_tos=1 actions=1":                     "ECN",
		"ip,nw_dts=1.2.3.4 actions=1":               `unknown match field "nw_dts"`,
		"priority=65536 actions=1":                  "from 0 to 65535",
		"modify table=255 actions=goto_table:3":     "name the table",
		"priority=1,priority=2 actions=1":           "given twice",
		"ip":                                        "needs actions=",
		"delete cookie=5":                           "cookie=0x5/-1",
		"delete ip actions=1":                       "takes no actions",
		"cookie=1/1 actions=1":                      "no cookie mask",
		"actions=outptu:1":                          `unknown action "outptu"`,
		"actions=output:1,nw_dst=1.2.3.4":           "put it before actions=",
		"actions=mod_dl_src:zz":                     "needs an address",
		"actions=mod_tp_dst:http":                   "needs a number",
		"actions=set_field:1->rge0":                 `unknown field "rge0"`,
		"actions=set_field:1":                       "needs VALUE->FIELD",
		"actions=drop,output:1":                     "only action",
		"actions=ct(commit":                         "unclosed",
		"table=3 actions=goto_table:3":              "after table 3",
		"in_port=99999999999 actions=output:NORMAL": "not a port",
	} {
		if _, err := ParseMod(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

// FuzzParseMod checks that whatever parses prints as text with the same meaning.
func FuzzParseMod(f *testing.F) {
	for _, s := range append(spellings, ownSpellings...) {
		f.Add(s[0] + " actions=drop")
	}
	for _, l := range modLines {
		f.Add(l[0])
	}
	for _, actions := range append(strings.Fields(validActions), printedActions...) {
		f.Add("actions=" + actions)
	}
	f.Fuzz(func(t *testing.T, line string) {
		m, err := ParseMod(line)
		if err != nil {
			return
		}
		again := mustMod(t, m.String())
		if again.Match != m.Match || again.String() != m.String() {
			t.Fatalf("%q prints as %q, which reads as %q", line, &m, &again)
		}
	})
}

func BenchmarkParseMod(b *testing.B) {
	const line = "add priority=9037,ip,nw_proto=17,nw_src=154.123.42.237/32,nw_dst=147.186.203.0/24,tp_src=0x1000/0xf000,tp_dst=53,actions=output:16"
	b.ReportAllocs()
	for b.Loop() {
		if _, err := ParseMod(line); err != nil {
			b.Fatal(err)
		}
	}
}

func TestFieldsByTheirHeaders(t *testing.T) {
	for name, h := range map[string]OXM{
		"tcp_flags":     {Class: 0x8000, Field: 42, Name: "OXM_OF_TCP_FLAGS"},
		"actset_output": {Class: 0x8000, Field: 43, Name: "OXM_OF_ACTSET_OUTPUT"},
		"xreg7":         {Class: 0x8001, Field: 7, Name: "OXM_OF_PKT_REG7"},
		"nshc4":         {Class: 0xffff, Field: 9, Experimenter: 0x005ad650, Name: "NXOXM_NSH_C4"},
	} {
		if f := FieldByName(name); f == nil || FieldByName(h.Name) != f || FieldByOXM(h, 0) != f {
			t.Errorf("%s is not found as %+v", name, h)
		}
	}
}
