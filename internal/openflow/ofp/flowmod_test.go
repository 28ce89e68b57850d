package ofp

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestSamplesRoundTrip(t *testing.T) {
	for _, d := range dialects {
		can, cannot := samples(d)
		for _, line := range can {
			want, got := must.Get(flow.ParseMod(line)), must.Get(d.decoder().FlowMod(encode(t, d.encoder(), line)))
			if a, b := Canonical(d.version, &got.Rule), Canonical(d.version, &want.Rule); a != b {
				t.Errorf("%s: the actions %s came back as %s", d.name, b, a)
			}
			got.Actions = want.Actions
			if d.name == "10" && want.Command != flow.Add {
				got.Table = want.Table
			}
			if got.String() != want.String() || got.Upserts() {
				t.Errorf("%s: %v came back as %v", d.name, &want, &got)
			}
		}
		for _, line := range cannot {
			mod := must.Get(flow.ParseMod(line))
			if b, err := d.encoder().AppendFlowMod([]byte("kept"), 0, &mod); err == nil || string(b) != "kept" {
				t.Errorf("%s: %s was not refused", d.name, line)
			}
		}
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	for line, want := range map[string]string{
		"actions=encap(nsh)":                              "action encap: tailor cannot write",
		"actions=output:eth0":                             `"eth0" is not a port number`,
		"in_port=eth0 actions=drop":                       `in_port="eth0" is a name`,
		"skb_priority=1 actions=drop":                     "cannot match skb_priority",
		"actions=goto_table:1,output:1":                   "action output: is repeated or out of place",
		"ip actions=mod_tp_dst:1":                         `needs "tcp"`,
		"actions=load:16->reg0[0..3]":                     `"16" is not a number that fits in NXM_NX_REG0[0..3]`,
		"actions=move:reg0->metadata":                     "reg0 has 32 bits but metadata has 64",
		"actions=load:1->nothing[]":                       `"nothing" is not a field`,
		"actions=ct(zone=1,colour=2)":                     `action ct: unknown option "colour"`,
		"actions=unknown(0x0016000800000001)":             "would mean group:1",
		"actions=" + strings.Repeat("1,", 5000) + "2":     "OpenFlow allows 65535",
		"actions=" + nest("clone(", "1", ")", 200):        "nested more than 100 deep",
		"actions=mod_vlan_vid:4096":                       "from 0 to 4095",
		"actions=unknown_instruction(0x0001000801000000)": "of an unknown type",
	} {
		// Past the parser, which would refuse some of them first.
		match, actions, _ := strings.Cut(line, "actions=")
		mod := flow.Mod{Rule: flow.Rule{Match: must.Get(flow.ParseMatch(match)), Actions: flow.WireActions(actions, 0, nil)}}
		if _, err := dialects[2].encoder().AppendFlowMod(nil, 0, &mod); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60s: got %v, want %s", line, err, want)
		}
	}
}

func nest(open, core, end string, n int) string {
	return strings.Repeat(open, n) + core + strings.Repeat(end, n)
}

// flowModOf builds an OpenFlow 1.3 add from match fields and instructions in hexadecimal.
func flowModOf(fields, instructions string) Message {
	unhex := func(s string) []byte { return must.Get(hex.DecodeString(strings.ReplaceAll(s, " ", ""))) }
	b := build(V13, TypeFlowMod, 1).pad(24).u32(none).u32(none).u32(none).pad(4)
	return finish(b.u16(matchOXM).u16(uint16(4 + len(unhex(fields)))).bytes(unhex(fields)).align(0).bytes(unhex(instructions)))
}

func TestBadMatchesGetOpenVSwitchsError(t *testing.T) {
	const ip, tcp = "80000a02 0800", "80001401 06"
	for fields, want := range map[string]ErrorCode{
		"80001804 0a000001":                          BadPrerequisite, // ip_dst alone
		ip + tcp + "80002002 0035":                   BadPrerequisite, // udp_dst under tcp
		"80000a02 0806 80001804 0a000001":            BadPrerequisite, // ip_dst under arp
		"80000e01 03":                                BadPrerequisite, // vlan_pcp alone
		"80001804 0a000001" + ip:                     BadPrerequisite, // ip_dst before its type
		tcp + ip:                                     BadPrerequisite,
		ip + "80001804 0a000001 80001c02 0050" + tcp: BadPrerequisite, // tcp_dst before its protocol
		"80000e01 03 80000c02 1005":                  BadPrerequisite, // vlan_pcp before vlan_vid
		"80000a02 86dd 80001401 3a 80004006 020000000001 80003a01 87": BadPrerequisite, // nd_sll before its type
		ip + ip: DuplicateField,
		"00010004 00000001 80010008 0000000100000002": DuplicateField, // reg0 and xreg0
		ip + "80001908 0a000001 ff000000":             BadWildcards,
		ip + "80001502 06 0f":                         BadMask,
		ip + "80001001 40":                            BadValue,
		"80000a04 0800":                               BadMatchLength,
	} {
		m := flowModOf(fields, "")
		if _, err := new(Decoder).FlowMod(m); CodeOf(err) != want {
			t.Errorf("%s: got %v (%v), want %v", fields, CodeOf(err), err, want)
		}
		t.Run(want.String(), func(t *testing.T) {
			name := "OFPBMC_" + strings.ToUpper(strings.TrimPrefix(want.String(), "bad_match/"))
			if got := ofpParse(t, m); !strings.Contains(got, name) {
				t.Errorf("%s: Open vSwitch does not say %s:\n%s", fields, name, got)
			}
		})
	}
}

func TestTrackedFieldsNeedOnlyTheirStateFirst(t *testing.T) {
	const state, source, ip = "0001d308 00000022 00000022", "0001f004 0a000001", "80000a02 0800"
	const protocol, port = "0001ee01 06", "0001fa02 0050"
	for fields, good := range map[string]bool{state + source + ip: true, ip + source + state: false, state + protocol + port: true, port: false} {
		m := flowModOf(fields, "")
		if _, err := new(Decoder).FlowMod(m); (err == nil) != good {
			t.Errorf("%s: got %v", fields, err)
		}
		if got := ofpParse(t, m); strings.Contains(got, "BAD_PREREQ") == good {
			t.Errorf("%s: Open vSwitch says %s", fields, got)
		}
	}
}

func TestGotoMustLeadOnward(t *testing.T) {
	m := flowModOf("", "00010008 00000000")
	if _, err := new(Decoder).FlowMod(m); CodeOf(err) != BadGoto {
		t.Errorf("got %v", err)
	}
	if got := refusal(t, dialects[2], m); got.Code != BadGoto {
		t.Errorf("Open vSwitch says %v", got)
	}
}

func TestModifyOfAllTablesIsRefused(t *testing.T) {
	m := encode(t, dialects[2].encoder(), "modify table=255 actions=drop")
	mod := must.Get(new(Decoder).FlowMod(m))
	if got, want := CodeOf(new(flow.Table).Apply(&mod)), refusal(t, dialects[2], m).Code; got != want {
		t.Errorf("got %v, and Open vSwitch says %v", got, want)
	}
}

func TestCookieIsNoFieldAfterOpenFlow10(t *testing.T) {
	m := flowModOf("00013c08 0000000000000001", "")
	if _, err := new(Decoder).FlowMod(m); err == nil || CodeOf(err) != refusal(t, dialects[2], m).Code {
		t.Errorf("got %v, and Open vSwitch says %v", err, refusal(t, dialects[2], m))
	}
}

func TestModifySelectsByOneCookieAndSetsAnother(t *testing.T) {
	d, modify := dialects[1], must.Get(flow.ParseMod("modify cookie=1/-1 actions=output:2"))
	modify.Version, modify.NewCookie = uint8(V10), new(uint64(2))
	messages := []Message{encode(t, d.encoder(), "cookie=1 actions=drop"), must.Get(d.encoder().AppendFlowMod(nil, 1, &modify))}
	var table flow.Table
	for _, m := range messages {
		if err := table.Apply(new(must.Get(d.decoder().FlowMod(m)))); err != nil {
			t.Fatal(err)
		}
	}
	got, want := table.Sorted()[0], exchange(t, testenv.StartOVS(t).AddBridge("br"), d, messages)[0].Rule
	if got.Cookie != 2 || !got.Equal(&want) {
		t.Errorf("got %v, and Open vSwitch holds %v", got, &want)
	}
	if _, err := dialects[2].encoder().AppendFlowMod(nil, 1, &modify); err == nil {
		t.Error("OpenFlow 1.3 took it")
	}
}

// refusal returns the error that Open vSwitch gives for a message.
func refusal(t *testing.T, d dialect, m Message) Error {
	t.Helper()
	r := talk(t, testenv.StartOVS(t).AddBridge("br"), d, m, New(d.version, TypeBarrierRequest, 0, nil))
	must.Get(r.Next()) // its hello
	return must.Get(ParseError(must.Get(r.Next())))
}

func TestTunnelOptionWithoutAValue(t *testing.T) {
	want := must.Get(flow.ParseMatch("tun_metadata0"))
	for _, fields := range []string{"00015000", "00015100", "00015108 00000000 00000000"} {
		if mod, err := new(Decoder).FlowMod(flowModOf(fields, "")); err != nil || mod.Match != want {
			t.Errorf("%s: got %q (%v)", fields, mod.Match, err)
		}
	}
	ovs := testenv.StartOVS(t)
	address := ovs.AddBridge("br")
	ovs.Ofctl("add-tlv-map", "br", "{class=0xffff,type=0,len=4}->tun_metadata0")
	got := exchange(t, address, dialects[2], []Message{encode(t, dialects[2].encoder(), "tun_metadata0 actions=drop")})
	if len(got) != 1 || got[0].Rule.Match != want {
		t.Errorf("Open vSwitch reports %v", got)
	}
}

func TestInvalidActionsSurviveText(t *testing.T) {
	const outputToAny = "00000010 ffffffff 0000 000000000000"
	m := flowModOf("", "00040018 00000000"+outputToAny)
	mod := must.Get(new(Decoder).FlowMod(m))
	if again := encode(t, dialects[2].encoder(), mod.String()); !bytes.Equal(again, m) {
		t.Errorf("%v\n got  %x\n want %x", &mod, []byte(again), []byte(m))
	}
}

func TestUnknownPartsSurviveText(t *testing.T) {
	m := flowModOf("80000a02 0800 ffff0308 00abcdef 1200 ff00",
		"00040028 00000000 ffff0010 00abcdef 01020304 05060708 ffff0010 00002320 7777 010203040506"+"ffff0010 00abcdef 01020304 05060708"+"00010008 05000000")
	mod := must.Get(new(Decoder).FlowMod(m))
	if again := encode(t, dialects[2].encoder(), mod.String()); !bytes.Equal(again, m) {
		t.Errorf("%v\n got  %x\n want %x", &mod, []byte(again), []byte(m))
	}
}

func TestUntouchedModGoesAsItCame(t *testing.T) {
	m := encode(t, dialects[0].encoder(), "delete ip")
	m[HeaderLen+21] = 0x55 // padding
	mod := must.Get(new(Decoder).FlowMod(m))
	want := slices.Clone(m)
	want.SetXID(9)
	if got := must.Get(dialects[0].encoder().AppendFlowMod(nil, 9, &mod)); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, []byte(want))
	}
	// Where table ids are on, the same bytes would mean table 0 alone.
	if got := must.Get(dialects[1].decoder().FlowMod(must.Get(dialects[1].encoder().AppendFlowMod(nil, 9, &mod)))); got.Table != flow.AllTables {
		t.Errorf("the delete now has table %d", got.Table)
	}
}

func TestCanonical(t *testing.T) {
	seen := map[string]string{}
	for _, same := range [][]string{
		{"1", "output:1", "OUTPUT=1"},
		{"output:1,output:2"},
		{"output:2,output:1"},
		{"controller", "CONTROLLER:65535", "output:controller"},
		{"controller:128"},
		{"mod_dl_dst:02:00:00:00:00:01", "set_field:02:00:00:00:00:01->dl_dst", "load:0x020000000001->NXM_OF_ETH_DST[]"},
		{"set_tunnel:5", "set_field:5->tun_id", "load:0x5->NXM_NX_TUN_ID[]"},
		{"set_field:1/5->reg2", "load:1->reg2[0],load:0->NXM_NX_REG2[2]"},
		{"set_field:1->reg2"},
		{"set_field:1->reg2,output:1,set_field:2->reg2"},
		{"clone(set_field:1->reg2),set_field:2->reg2"},
		{"clone(set_field:2->reg2)"},
		{"mod_vlan_vid:5", "push_vlan:0x8100,set_field:4101->vlan_vid"},
		{"encap(nsh)"},
		{"encap(ethernet)"},
	} {
		var first string
		for i, actions := range same {
			got := Canonical(V13, &flow.Rule{Actions: must.Get(flow.ParseActions(actions))})
			if i == 0 {
				first = got
			} else if got != first {
				t.Errorf("%s is %s, but %s is %s", same[0], first, actions, got)
			}
		}
		if other, ok := seen[first]; ok {
			t.Errorf("%s and %s are both %s", other, same[0], first)
		}
		seen[first] = same[0]
	}
}

func TestReportedBitsOutsideAMaskAreIgnored(t *testing.T) {
	rule := must.Get(flow.ParseMod("ip,nw_dst=10.0.0.0/8 actions=drop")).Rule
	page := must.Get(dialects[2].encoder().FlowStats(1, []FlowStats{{Rule: rule}}))[0]
	page[bytes.LastIndex(page, []byte{10, 0, 0, 0, 0xff})+3] = 7
	if got, _, err := new(Decoder).FlowStats(page); err != nil || got[0].Rule.Match != rule.Match {
		t.Errorf("got %v (%v), want %v", got, err, &rule)
	}
}

func TestFlowStatsArePaged(t *testing.T) {
	stats := make([]FlowStats, 3000)
	for i := range stats {
		stats[i].Rule = must.Get(flow.ParseMod(fmt.Sprintf("priority=%d,ip actions=output:1", i))).Rule
	}
	for _, d := range dialects {
		var got []FlowStats
		pages := must.Get(d.encoder().FlowStats(1, stats))
		for i, m := range pages {
			page, more, err := d.decoder().FlowStats(m)
			if err != nil || more != (i < len(pages)-1) {
				t.Fatalf("%s: page %d of %d: more is %v (%v)", d.name, i+1, len(pages), more, err)
			}
			got = append(got, page...)
		}
		if !slices.EqualFunc(got, stats, func(a, b FlowStats) bool { return a.Rule.Equal(&b.Rule) }) {
			t.Errorf("%s: %d pages hold other rules", d.name, len(pages))
		}
	}
}

// talk sends messages to a switch, and returns a reader of its answers.
func talk(t *testing.T, address string, d dialect, messages ...Message) *Reader {
	t.Helper()
	conn := must.Get(new(net.Dialer).DialContext(t.Context(), "unix", strings.TrimPrefix(address, "unix:")))
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	must.Get(conn.Write(slices.Concat(slices.Concat([]Message{Hello(d.version)}, d.encoder().Setup(), messages)...)))
	return NewReader(conn)
}

// exchange sends messages to a switch, and returns the rules that it then reports.
func exchange(t *testing.T, address string, d dialect, messages []Message) (rules []FlowStats) {
	t.Helper()
	r := talk(t, address, d, append(slices.Clip(messages), must.Get(d.encoder().FlowQuery(1, nil)))...)
	for more := true; more; {
		switch m := must.Get(r.Next()); m.Type() {
		case TypeError:
			t.Errorf("%s", ofpParse(t, m))
		case TypeMultipartReply:
			page, again, err := d.decoder().FlowStats(m)
			rules, more = append(rules, must.Get(page, err)...), again
		default:
		}
	}
	return rules
}

// A rule that is read back from a real switch equals the one that was added.
func TestReadBackFromOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	run := func(t *testing.T, d dialect, bridge string, lines []string) {
		var messages []Message
		var want []flow.Rule
		for _, line := range lines {
			// Groups, meters and tunnel options would have to be set up first.
			mod := must.Get(flow.ParseMod(line))
			if mod.Command != flow.Add || strings.Contains(line, "group:") || strings.Contains(line, "meter") || strings.Contains(line, "tun_metadata") {
				continue
			}
			mod.Priority, mod.Flags, mod.IdleTimeout, mod.HardTimeout = uint16(len(want)), 0, 0, 0
			messages, want = append(messages, must.Get(d.encoder().AppendFlowMod(nil, 1, &mod))), append(want, mod.Rule)
		}
		got := exchange(t, ovs.AddBridge(bridge), d, messages)
		if len(got) != len(want) {
			t.Errorf("the switch holds %d of %d rules", len(got), len(want))
		}
		for _, s := range got {
			if added := &want[s.Rule.Priority]; s.Rule.Key() != added.Key() || Canonical(d.version, &s.Rule) != Canonical(d.version, added) {
				t.Errorf("\n added:     %v\n read back: %v", added, &s.Rule)
			}
		}
	}
	for _, d := range dialects {
		can, _ := samples(d)
		t.Run(d.name, func(t *testing.T) { run(t, d, "br"+d.name, can) })
	}
	t.Run("real", func(t *testing.T) { run(t, dialects[2], "real", realMods(t)) })
}

func aclMods(n int) []flow.Mod {
	mods := make([]flow.Mod, n)
	for i := range mods {
		mods[i] = must.Get(flow.ParseMod(fmt.Sprintf("priority=%d,tcp,nw_src=10.%d.%d.0/24,nw_dst=192.0.2.1,tp_dst=%[1]d actions=output:%[3]d", i, i>>8, i&0xff)))
	}
	return mods
}

func BenchmarkEncodeACL(b *testing.B) {
	mods, e := aclMods(10000), dialects[2].encoder()
	var buf []byte
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		buf = must.Get(e.AppendFlowMod(buf[:0], 1, &mods[i%len(mods)]))
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "mods/s")
}

func BenchmarkDecodeACL(b *testing.B) {
	var messages []Message
	for _, mod := range aclMods(10000) {
		messages = append(messages, must.Get(dialects[2].encoder().AppendFlowMod(nil, 1, &mod)))
	}
	var d Decoder
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		must.Get(d.FlowMod(messages[i%len(messages)]))
	}
	b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "mods/s")
}
