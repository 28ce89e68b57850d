package ofswitch

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/testenv"
)

// catalogue lists every field that has a header.
func catalogue() (fields []*flow.Field) {
	classes := []flow.OXM{{Class: 0}, {Class: 1}, {Class: 0x1000}, {Class: 0x8000}, {Class: 0x8001}}
	for _, experimenter := range []uint32{0x2320, 0x4f4e4600, 0x005ad650} {
		classes = append(classes, flow.OXM{Class: 0xffff, Experimenter: experimenter})
	}
	for _, h := range classes {
		for h.Field = 0; h.Field < 128; h.Field++ {
			if f := flow.FieldByOXM(h, 0); f.Size() > 0 && !slices.Contains(fields, f) {
				fields = append(fields, f)
			}
		}
	}
	return fields
}

// optional reports whether Open vSwitch, in some supported release, lacks a field, keeps it for itself, or has it only after setting up.
func optional(f *flow.Field) bool {
	var n int
	for format, first := range map[string]int{"reg%d": 16, "xreg%d": 8, "xxreg%d": 4, "tun_metadata%d": 2} {
		if _, err := fmt.Sscanf(f.Name(), format, &n); err == nil {
			return n >= first
		}
	}
	return slices.Contains([]string{"in_phy_port", "pbb_isid", "ipv6_exthdr", "dp_hash", "recirc_id"}, f.Name())
}

// spellingsOf returns matches on a field, as text: a few values, exact and under masks of every kind.
func spellingsOf(f *flow.Field) (texts []string) {
	number := func(fill byte, last ...byte) []byte {
		return append(bytes.Repeat([]byte{fill}, f.Size()-len(last)), last...)
	}
	significant, _ := flow.Match{}.With(f, number(0xff), nil).Get(f)
	masks := [][]byte{number(0, 1), number(0, 3), number(0xff, 0xfd), significant}
	if f.Bits() > 128 { // the test's tunnel options have four and eight bytes
		masks = masks[:2]
	}
	if !f.Maskable() {
		masks = nil
	}
	var items []string
	for _, value := range [][]byte{number(0), number(0, 1), number(0, 2)} {
		plain := f.Format(value, nil)
		items = append(items, plain)
		for _, mask := range masks {
			_, maskText, _ := strings.Cut(f.Format(value, mask), "/")
			if f.Bits() < 8*f.Size() {
				plain, maskText = fmt.Sprintf("%#x", value), fmt.Sprintf("%#x", mask)
			}
			if maskText != "" {
				items = append(items, plain+"/"+maskText)
			}
		}
	}
	for _, item := range items {
		for _, prerequisite := range prerequisites {
			text := prerequisite + f.Name() + "=" + item
			m, err := flow.ParseMatch(text)
			if err == nil && fits(f, prerequisite, m) {
				texts = append(texts, text)
				break
			}
		}
	}
	return texts
}

var prerequisites = []string{
	"", "ip,", "ipv6,", "arp,", "tcp,", "udp,", "sctp,", "icmp,", "icmp6,", "icmp6,icmp_type=135,", "icmp6,icmp_type=136,",
	"mpls,", "dl_type=0x894f,", "ct_state=+trk+est,", "ip,ct_state=+trk+est,", "ipv6,ct_state=+trk+est,",
}

// fits leaves out what the switch refuses, and what ovs-ofctl reads as a field that is not named.
func fits(f *flow.Field, prerequisite string, m flow.Match) bool {
	value, _ := m.Get(f)
	switch {
	case f.Name() == "nsh_mdtype":
		return value[0] != 0
	case value == nil:
		return strings.HasPrefix(f.Name(), "tun_") && prerequisite == ""
	}
	return true
}

// otherSpellings are those that no single field gives.
var otherSpellings = strings.Fields(`
	dl_vlan=0xffff vlan_tci=0/0x1fff vlan_tci=0/0x1000 vlan_tci=0/0xf000 vlan_tci=0/0xe000 vlan_tci=0/0x5fff
	vlan_tci=0x2000/0xe000 vlan_tci=0x4000/0xe000 vlan_tci=0x2000/0x2000 vlan_tci=0x4000/0x4000
	vlan_tci=0x3000/0x3000 vlan_tci=0x3000/0xf000 vlan_tci=0x3005/0x3fff dl_vlan=5 dl_vlan=5,dl_vlan_pcp=1 vlan_tci=0x2005/0xefff
	in_port=1,packet_type=(0,0) in_port=LOCAL ip ip,packet_type=(0,0) packet_type=(0,0),dl_vlan=5 packet_type=(1,0x800)
	packet_type=(1,0x800),nw_dst=10.0.0.1 packet_type=(0,0),reg0=1 packet_type=(0,0),dl_src=00:00:00:00:00:01 dl_type=0x5ff
	packet_type=(0,0),ct_state=+trk+est packet_type=(0,0),ct_state=+trk+est,ct_tp_src=1 ct_state=+trk+est ct_state=trk|est
	ct_state=+trk+est,ct_nw_proto=6,ct_tp_dst=80 ct_state=+trk+est,ct_nw_proto=0,ct_tp_dst=80 ct_state=+trk+new,ct_tp_src=1,ct_tp_dst=443
	ct_state=+trk+new,ct_tp_src=1,dl_vlan=0xffff tcp,tcp_flags=syn tcp,tcp_flags=+syn tcp,tcp_flags[0..11]=2
	ip,ip_frag=no ip,ip_frag=yes ip,ip_frag=first ip,ip_frag=later ip,ip_frag=not_later tun_flags=+oam tun_flags=-oam
	ip,nw_tos=4 icmp,tp_src=1 arp,nw_proto=1 rarp,arp_op=1 tun_metadata0`)

// sampleMatches returns text that both ovs-ofctl and tailor read.
func sampleMatches(t *testing.T) []string {
	t.Helper()
	texts := slices.Clone(otherSpellings)
	for _, f := range catalogue() {
		some := spellingsOf(f)
		if len(some) == 0 && !optional(f) {
			t.Errorf("%s has no sample", f.Name())
		}
		if !optional(f) {
			texts = append(texts, some...)
		}
	}
	// ovs-ofctl wants names for these, and refuses a mask of tcp_flags beyond 12 bits.
	return slices.DeleteFunc(texts, func(text string) bool {
		return strings.Contains(text, "ip_frag=0x") || strings.Contains(text, "ct_state=0") && strings.Contains(text, "/0xffffff") ||
			strings.Contains(text, "tcp_flags") && strings.HasSuffix(text, "/0xfffd") || strings.Contains(text, "tun_flags=0x")
	})
}

// bridge returns an empty bridge that speaks only the given version, and the device for it.
func bridge(t *testing.T, ovs *testenv.OVS, v ofp.Version) (name string, s *Switch) {
	t.Helper()
	protocol := fmt.Sprintf("OpenFlow1%d", v-ofp.V10)
	address := ovs.AddBridge(protocol, "protocols="+protocol)
	ovs.Run("ovs-ofctl", "-O", protocol, "add-tlv-map", protocol, "{class=1,type=0,len=4}->tun_metadata0,{class=1,type=1,len=8}->tun_metadata1")
	return protocol, connect(t, address)
}

func connect(t *testing.T, address string) *Switch {
	t.Helper()
	at := must.Get(Kind.Open(address, nil)).(Endpoint)
	t.Cleanup(at.Close)
	s := must.Get(at.Meet(t.Context(), device.Options{Once: true}))
	t.Cleanup(s.Close)
	return s
}

func apply(t *testing.T, s *Switch, command flow.Command, rules []flow.Rule) {
	t.Helper()
	steps := make([]backends.Step, len(rules))
	for i, r := range rules {
		steps[i].Mod = &flow.Mod{Command: command, Rule: r}
	}
	for _, r := range must.Get(s.Apply(t.Context(), steps)) {
		t.Errorf("%v: %v", steps[r.Step].Mod, r.Err)
	}
}

// holds checks that the switch has exactly the wanted rules, and returns them as they were read.
func holds(t *testing.T, s *Switch, when string, want []flow.Rule) (read []flow.Rule) {
	t.Helper()
	missing := map[flow.Key]bool{}
	for _, r := range want {
		missing[r.Key()] = true
	}
	for _, e := range must.Get(s.Rules(t.Context())) {
		if !missing[e.Rule.Key()] || e.Unreadable {
			t.Errorf("%s: the switch also holds %v", when, e.Rule)
		}
		delete(missing, e.Rule.Key())
		read = append(read, *e.Rule)
	}
	for key := range missing {
		t.Errorf("%s: the switch lacks priority=%d,%v", when, key.Priority, key.Match)
	}
	return read
}

func oneHigher(rules []flow.Rule) []flow.Rule {
	rules = slices.Clone(rules)
	for i := range rules {
		rules[i].Priority++
	}
	return rules
}

// All samples share one priority and their actions, so the switch keeps one rule for each match that it tells apart.
func TestEveryFieldAgainstOpenVSwitch(t *testing.T) {
	ovs := testenv.StartOVS(t)
	texts := sampleMatches(t)
	var rules []flow.Rule
	for _, text := range texts {
		rules = append(rules, flow.Rule{Priority: 5, Match: must.Get(flow.ParseMatch(text))})
	}
	for _, v := range []ofp.Version{ofp.V10, ofp.V13, ofp.V15} {
		t.Run(v.String(), func(t *testing.T) {
			name, s := bridge(t, ovs, v)
			if v == ofp.V10 { // only NXM carries all that ovs-ofctl has read
				file := testenv.WriteFile(t, "priority=5,"+strings.Join(throughOfctl(texts), " actions=drop\npriority=5,")+" actions=drop")
				if out, err := ovs.Command("ovs-ofctl", "-F", "NXM+table_id", "add-flows", name, file).CombinedOutput(); err != nil {
					t.Fatalf("%v: %s", err, out)
				}
				var want []flow.Rule
				for _, text := range throughOfctl(texts) {
					want = append(want, flow.Rule{Priority: 5, Match: must.Get(flow.ParseMatch(text))})
				}
				apply(t, s, flow.DeleteStrict, holds(t, s, "sent by ovs-ofctl", want))
				holds(t, s, "sent by ovs-ofctl and deleted", nil)
			}
			apply(t, s, flow.Add, rules)
			read := holds(t, s, "sent", rules)
			reportsAsPredicted(t, s, read)

			apply(t, s, flow.Add, oneHigher(read))
			apply(t, s, flow.DeleteStrict, read)
			holds(t, s, "moved", oneHigher(rules))
			apply(t, s, flow.DeleteStrict, oneHigher(rules))
			holds(t, s, "deleted", nil)
		})
	}
}

// throughOfctl leaves out the matches that ovs-ofctl does not send whole, since it encodes them as the switch does a report.
func throughOfctl(texts []string) []string {
	return slices.DeleteFunc(slices.Clone(texts), func(text string) bool {
		return strings.Contains(text, "ct_nw_proto=0") || strings.Contains(text, "ct_tp_") && !strings.Contains(text, "ct_nw_proto")
	})
}

// reportsAsPredicted checks the switch's own words for its rules against ofp.Reported.
func reportsAsPredicted(t *testing.T, s *Switch, rules []flow.Rule) {
	t.Helper()
	reports := map[flow.Match]int{}
	for _, e := range must.Get(s.ask(t.Context(), []*flow.Mod{{}}))[0] {
		reports[e.Rule.Match]++
	}
	for _, r := range rules {
		reported := ofp.Reported(s.Version(), r.Match)
		if reports[r.Match] > 0 && s.Version() == ofp.V10 {
			reported = r.Match
		}
		if reports[reported] == 0 || (reported != r.Match && ofp.Reported(s.Version(), reported) != reported) {
			t.Errorf("%q is not reported as %q", r.Match, reported)
		}
	}
}

// send passes a controller's flow-mod to the switch as it came.
func send(t *testing.T, s *Switch, m ofp.Message) flow.Mod {
	t.Helper()
	mod := must.Get(new(ofp.Decoder).FlowMod(m))
	if rejected := must.Get(s.Apply(t.Context(), []backends.Step{{Mod: &mod}})); rejected != nil {
		t.Fatalf("%v: %v", &mod, rejected[0].Err)
	}
	return mod
}

func encoded(v ofp.Version, line string) ofp.Message {
	return must.Get((&ofp.Encoder{Version: v}).AppendFlowMod(nil, 1, new(must.Get(flow.ParseMod(line)))))
}

// What a controller has added in its own version is read, moved and deleted over a connection of OpenFlow 1.3.
func TestControllersRulesAreHeldAsImplied(t *testing.T) {
	s := connect(t, testenv.StartOVS(t).AddBridge("br"))
	likePOX := encoded(ofp.V10, "priority=5,in_port=1 actions=drop")
	binary.BigEndian.PutUint32(likePOX.Body(), 0x10001e) // no wildcard for the fields that do not apply
	emptyMask := encoded(ofp.V13, "priority=5,in_port=2,dl_dst=00:00:00:00:00:00/00:00:00:00:00:01 actions=drop")
	emptyMask[bytes.LastIndexByte(emptyMask, 1)] = 0
	var want []flow.Rule
	for _, m := range []ofp.Message{
		likePOX, encoded(ofp.V10, "priority=5,in_port=1 actions=drop"), emptyMask, encoded(ofp.V13, "priority=5,in_port=2 actions=drop"),
		encoded(ofp.V10, "priority=5,ip,dl_vlan=0xffff actions=drop"), encoded(ofp.V13, "priority=5,ip,vlan_vid=0 actions=drop"),
	} {
		mod := send(t, s, m)
		mod.Match = ofp.Implied(&mod)
		want = append(want, mod.Rule)
	}
	read := holds(t, s, "sent", want)
	if len(read) != len(want) {
		t.Fatalf("the switch holds %d of %d rules", len(read), len(want))
	}
	for _, r := range want {
		selected := must.Get(s.Rules(t.Context(), &flow.Mod{Rule: r}))
		if !slices.ContainsFunc(selected, func(e device.Entry) bool { return e.Rule.Key() == r.Key() }) {
			t.Errorf("%v is not found by its own match", &r)
		}
	}
	apply(t, s, flow.Add, oneHigher(read))
	apply(t, s, flow.DeleteStrict, want)
	holds(t, s, "moved", oneHigher(want))
}

func TestNonStrictDeletesAgainstOpenVSwitch(t *testing.T) {
	s := connect(t, testenv.StartOVS(t).AddBridge("br"))
	var rules []flow.Rule
	for _, text := range otherSpellings {
		if !strings.Contains(text, "tun_metadata") {
			rules = append(rules, flow.Rule{Match: must.Get(flow.ParseMatch(text))})
		}
	}
	for _, text := range []string{"packet_type=(0,0)", "vlan_tci=0", "vlan_vid=0", "tcp,tcp_flags=2", "tcp,tcp_flags=2/0xfff"} {
		deletion := flow.Rule{Match: must.Get(flow.ParseMatch(text))}
		apply(t, s, flow.Add, rules)
		apply(t, s, flow.Delete, []flow.Rule{deletion})
		holds(t, s, "after deleting "+text, slices.DeleteFunc(slices.Clone(rules), func(r flow.Rule) bool { return deletion.Match.Covers(&r.Match) }))
	}
}

func TestSwitchWithoutExtensionsGetsStandardMatches(t *testing.T) {
	s := connect(t, testenv.StartOVS(t).AddBridge("br"))
	if !s.Info().Nicira {
		t.Fatal("Open vSwitch is not recognised")
	}
	s.nicira = false
	rules := []flow.Rule{{Match: must.Get(flow.ParseMatch("dl_vlan=0xffff"))}}
	apply(t, s, flow.Add, rules)
	s.nicira = true
	holds(t, s, "sent", []flow.Rule{{Match: must.Get(flow.ParseMatch("vlan_vid=0"))}})
	s.nicira = false
	apply(t, s, flow.DeleteStrict, rules)
	holds(t, s, "deleted", nil)
}
