package tc

import (
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/testing/flowtest"
)

// randomRule returns a rule that tc can say, with its actions spelled as they are read back.
func randomRule(rng *rand.Rand) (table int, match, actions string) {
	pick := func(choices ...string) string { return choices[rng.IntN(len(choices))] }
	rarely := func(choices ...string) string { return pick("", "", "", pick(choices...)) }
	match = "priority=" + pick("0", "1", "2", "3", "32768", "45000", "45003", "65534", "65535") +
		rarely(",vlan_tci=0", ",vlan_tci=0x1000/0x1000", ",dl_vlan=5", ",dl_vlan=0", ",dl_vlan=5,dl_vlan_pcp=3", ",dl_vlan_pcp=3", ",vlan_tci=6/0xfff") +
		rarely(",dl_src=02:00:00:00:00:01", ",dl_dst=01:00:00:00:00:00/01:00:00:00:00:00", ",in_port=9", ",in_port=1")
	ip := rarely(",ip_dscp=46", ",nw_ecn=3", ",nw_ttl=1", ",ip_dscp=0,nw_ecn=0")
	v4 := ip + rarely(",nw_src=10.0.0.0/8", ",nw_src=10.0.0.1/255.0.255.255") + pick("", ",nw_dst=10.0.0.2/31", ",nw_dst=10.0.0.3")
	v6 := ip + rarely(",ipv6_src=2001:db8::/32") + pick("", ",ipv6_dst=2001:db8::2")
	ports := rarely(",tp_src=53", ",tp_src=0x400/0xfc00") + pick("", ",tp_dst=80", ",tp_dst=80/0xfffe", ",tp_dst=0")
	flags := pick("", ",tcp_flags=+syn-ack", ",tcp_flags=0x010")
	match += pick("", ",arp", ",dl_type=0x88b5", ",ip"+v4, ",ipv6"+v6, ",ip,nw_proto=89", ",tcp"+v4+ports+flags, ",udp"+v4+ports, ",sctp"+v4+ports,
		",tcp6"+v6+ports+flags, ",udp6"+v6+ports, ",icmp,icmp_type=8", ",icmp6,icmp_code=0")
	table = rng.IntN(3)
	next := fmt.Sprint("goto_table:", table+1+rng.IntN(2))
	return table, match, pick("drop", "NORMAL", "output:1", "output:2", "output:3,output:1", "output:2,NORMAL", "IN_PORT", next, "output:3,"+next)
}

// randomTrace returns mods of every kind, as text.
func randomTrace(rng *rand.Rand, n int) string {
	var text strings.Builder
	var keys []string
	for range n {
		table, match, actions := randomRule(rng)
		key := fmt.Sprintf("table=%d,%s", table, match)
		keys = append(keys, key)
		earlier := keys[rng.IntN(len(keys))]
		_, loose, _ := strings.Cut(match+",", ",")
		output := fmt.Sprint("output:", 1+rng.IntN(3))
		switch kind := rng.IntN(20); {
		case kind < 12:
			fmt.Fprintf(&text, "add cookie=%d,%s actions=%s\n", rng.IntN(3), key, actions)
		case kind < 13:
			fmt.Fprintf(&text, "add %s actions=%s\n", earlier, output)
		case kind < 15:
			fmt.Fprintf(&text, "modify_strict %s actions=%s\n", earlier, output)
		case kind < 16:
			fmt.Fprintf(&text, "modify table=%d,%s actions=%s\n", table, loose, actions)
		case kind < 19:
			fmt.Fprintf(&text, "delete_strict %s\n", earlier)
		default:
			fmt.Fprintf(&text, "delete cookie=1/-1,%s\n", loose)
		}
	}
	return text.String()
}

func testTranslator() *translator {
	sw := link{"sw", 2}
	return &translator{ingress: sw, ports: map[uint32]link{1: {"out1", 3}, 2: {"out2", 4}, 3: {"out3", 5}, 9: sw}, offload: Software, countsVLANs: true}
}

func TestRulesComeBackWhole(t *testing.T) {
	rng, tr := rand.New(rand.NewPCG(1, 1)), testTranslator()
	for range 3000 {
		table, match, actions := randomRule(rng)
		r := flowtest.Mod(fmt.Sprintf("table=%d,%s actions=%s", table, match, actions)).Rule
		r.Cookie, r.Flags = rng.Uint64(), flow.Flags(rng.IntN(32))
		r.IdleTimeout, r.HardTimeout, r.Importance = uint16(rng.Uint32()), uint16(rng.Uint32()), uint16(rng.Uint32())
		if rng.IntN(4) == 0 {
			r.Priority = uint16(sharedLower + rng.IntN(2))
		}
		for _, p := range tr.places(&r, handleMark) {
			message, refusal := tr.encode(&r, p)
			if refusal != nil {
				t.Fatalf("%v: %v", &r, refusal)
			}
			if f, ours := tr.decode(message); !ours || *f.rule != r {
				t.Fatalf("%v came back as %v", &r, f.rule)
			}
		}
	}
}

func TestPrefsKeepTheOrder(t *testing.T) {
	for p := 1; p <= 65535; p++ {
		lower, higher := prefOf(uint16(p-1)), prefOf(uint16(p))
		if higher == 0 || higher > lower || (higher == lower) != (p == sharedUpper) {
			t.Fatalf("priorities %d and %d have prefs %d and %d", p-1, p, lower, higher)
		}
		if back := priorityOf(higher, p == sharedUpper); int(back) != p {
			t.Fatalf("priority %d came back as %d", p, back)
		}
	}
}

// Filters outlive the program that wrote them, so this label must always open.
func TestLabelVersion1(t *testing.T) {
	stored, _ := hex.DecodeString("a761000a0014001e0123456789abcdef")
	want := label{upper: true, tagged: true, vlanMask: 0x1fff, flags: flow.SendFlowRemoved, idle: 10, hard: 20, importance: 30, cookie: 0x0123456789abcdef}
	if got, ok := decodeLabel(stored); !ok || got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestHelperVersion1(t *testing.T) {
	stored, _ := hex.DecodeString("a802000c4879")
	at := place{chain: 61003, handle: 0x7a000003, pref: 1}
	message, _ := testTranslator().encodeFilter(at, []action{{}}, stored, 0, func(*encoder) *flow.Error { return nil })
	got, ok := decodeHelper(message)
	want := keyOf(&flowtest.Mod("in_port=1,dl_vlan=5,tcp6,ipv6_src=::1,nw_ecn=1,nw_ttl=1 actions=drop").Match)
	if table, _ := tableOf(got.chain); !ok || table != 3 || got.role != roleAnchor || got.key != want {
		t.Errorf("got %+v, want an anchor of table 3 for %v", got, want)
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for rule, want := range map[string]string{
		"reg0=1 actions=drop":                        "cannot match reg0",
		"arp,arp_spa=10.0.0.1 actions=drop":          "cannot match arp_spa",
		"arp,arp_op=1 actions=drop":                  "cannot match arp_op",
		"ip,ip_frag=later actions=drop":              "cannot match ip_frag",
		"ipv6,ipv6_label=1 actions=drop":             "cannot match ipv6_label",
		"vlan_tci=0x1004/0x1ffc actions=drop":        "vlan_tci=0x1004/0x1ffc",
		"vlan_tci=0/0xfff actions=drop":              "vlan_tci=0x0000/0x0fff",
		"vlan_tci=5/0x1fff actions=drop":             "vlan_tci=0x0005/0x1fff",
		"dl_type=0x8100 actions=drop":                "eth_type=0x8100",
		"dl_type=0x05ff actions=drop":                "eth_type=0x05ff",
		"in_port=7 actions=drop":                     "add 7=DEVICE",
		"ip actions=dec_ttl,output:1":                "no action dec_ttl",
		"actions=write_actions(output:1)":            "no action write_actions",
		"actions=controller":                         "controller",
		"actions=flood":                              "flood",
		"actions=output:7":                           "add 7=DEVICE",
		"actions=output:9":                           "use in_port",
		"actions=output:NXM_NX_REG0[]":               "NXM_NX_REG0",
		"actions=output(port=1,max_len=100)":         "max_len",
		"actions=normal,goto_table:1":                "only once",
		"actions=" + strings.Repeat("output:1,", 17): "at most 16",
	} {
		if _, refusal := testTranslator().encode(&flowtest.Mod(rule).Rule, place{handle: handleMark}); refusal == nil || !strings.Contains(refusal.Message, want) {
			t.Errorf("%s: got %v, want %q", rule, refusal, want)
		}
	}
}

// These would be silently widened by the kernel or a driver.
func TestNothingIsWidened(t *testing.T) {
	old := testTranslator()
	old.countsVLANs = releaseAtLeast("5.15.0-91-generic", 5, 19)
	if _, refusal := old.encode(&flowtest.Mod("vlan_tci=0 actions=drop").Rule, place{handle: handleMark}); refusal == nil {
		t.Error("Linux 5.15 was given a key that it ignores")
	}
	portAlone := flow.Rule{Match: flow.Match{}.With(flow.FieldByName("tcp_dst"), []byte{0, 80}, nil)}
	if _, refusal := testTranslator().encode(&portAlone, place{handle: handleMark}); refusal == nil {
		t.Error("a port was taken without its protocol")
	}
}

func TestParseAddress(t *testing.T) {
	a, err := ParseAddress("tc:eth0,1=eth1,offload=both,20=eth2")
	if err != nil || fmt.Sprint(a) != "{eth0 map[1:eth1 20:eth2] both}" {
		t.Errorf("got %v, %v", a, err)
	}
	for text, want := range map[string]string{
		"tc:":                   "not the name",
		"tc:../eth0":            "not the name",
		"tc:eth0,1":             "not the name",
		"tc:eth0,fast":          "unknown option",
		"tc:eth0,offload=yes":   "software, hardware or both",
		"tc:eth0,0=eth1":        "out of range",
		"tc:eth0,1=eth1,1=eth2": "twice",
		"tc:eth0,1=eth1,2=eth1": "both port 1 and port 2",
	} {
		if _, err := ParseAddress(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	tr := testTranslator()
	message, _ := tr.encode(&flowtest.Mod("dl_vlan=5,tcp,tp_dst=80 actions=output:1,goto_table:2").Rule, place{handle: handleMark})
	f.Add(message)
	f.Add(tr.encodeJump(0, split{chain: firstSideChain, handle: handleMark}))
	f.Fuzz(func(t *testing.T, message []byte) {
		_, isRule := tr.decode(message)
		if _, isHelper := decodeHelper(message); isHelper && isRule {
			t.Error("a filter is both a helper and a rule")
		}
		if got, ours := tr.decode(message); ours && got.rule.String() == "" {
			t.Error("a rule without text")
		}
	})
}

func FuzzParseAddress(f *testing.F) {
	f.Add("tc:eth0,1=eth1,offload=both")
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := ParseAddress(text); err == nil && checkDeviceName(a.Device) != nil {
			t.Errorf("took the device %q", a.Device)
		}
	})
}
