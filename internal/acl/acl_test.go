package acl

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/testing/sonictest"
	"tailor/internal/testing/testenv"
)

func TestFilesMeanWhatTheyDoToAclLoader(t *testing.T) {
	config := must.Get(ReadConfig("config_db.json", must.Get(os.ReadFile(testenv.Data(t, "sonic", "config_db.json")))))
	refusals := map[string]string{
		"acl2":                           `"TimeStampHeader" must be an object`,
		"illegal_icmp_type_300":          `rule "1" of DATAACL: type: "300" is not a number from 0 to 255`,
		"illegal_v4v6_rule_no_ethertype": `rule "1" of DATAACLV4V6: a table of type L3V4V6 needs the ethertype`,
		"illegal_vlan_9000":              `rule "1" of DATAACL: vlan-id: "9000"`,
		"tcp_bad_protocol_number":        `rule "1" of DATAACL: tcp-flags: they need the protocol TCP`,
	}
	recordings := must.Get(filepath.Glob(testenv.Data(t, "sonic", "acl") + "/*.loaded.json"))
	if len(recordings) < 14 {
		t.Fatalf("only %d recordings", len(recordings))
	}
	for _, recording := range recordings {
		path := strings.TrimSuffix(recording, ".loaded.json")
		t.Run(filepath.Base(path), func(t *testing.T) {
			policy, err := Read("f", must.Get(os.ReadFile(path+".json")), config, Options{})
			if want := refusals[filepath.Base(path)]; want != "" || err != nil {
				if want == "" || !strings.Contains(fmt.Sprint(err), want) {
					t.Fatalf("error %v, want %q", err, want)
				}
				return
			}
			var loaded struct {
				Rules map[string]Hash `json:"ACL_RULE"`
			}
			if err := json.Unmarshal(must.Get(os.ReadFile(recording)), &loaded); err != nil {
				t.Fatal(err)
			}
			got := map[string]Hash{}
			for _, table := range policy.Tables {
				for _, r := range table.Rules {
					got[table.Name+"|"+r.Name] = r.Hash(r.Priority)
				}
			}
			if !reflect.DeepEqual(got, loaded.Rules) {
				t.Errorf("got  %v\nwant %v", got, loaded.Rules)
			}
		})
	}
}

var someTables = NewConfig(map[string]Hash{
	"ACL_TABLE|T":              {"type": "L3"},
	"ACL_TABLE|SIX":            {"type": "l3v6"},
	"ACL_TABLE|SSH":            {"type": "CTRLPLANE"},
	"ACL_TABLE|EVERFLOW":       {"type": "MIRROR"},
	"ACL_TABLE|OWN":            {"type": "Own"},
	"ACL_TABLE_TYPE|Own":       {"MATCHES@": "DST_IP,IP_PROTOCOL"},
	"MIRROR_SESSION|everflow0": {"dscp": "8"},
	"MIRROR_SESSION|other":     {"dscp": "8"},
})

func openConfig(table, entry string) string {
	return `{"acl": {"acl-sets": {"acl-set": {"` + table + `": {"acl-entries": {"acl-entry": {
		"7": {"config": {"sequence-id": 7}, "actions": {"config": {"forwarding-action": "ACCEPT"}},
		` + entry + `}}}}}}}}`
}

func TestATieWithTheDefaultDropGetsAWarning(t *testing.T) {
	for sequence, want := range map[string]int{"9998": 0, "9999": 1, "10000": 0} {
		text := strings.ReplaceAll(openConfig("t", `"l2": {}`), "7", sequence)
		if got := must.Get(Read("f", []byte(text), someTables, Options{})).Warnings; len(got) != want {
			t.Errorf("sequence-id %s: warnings %q, want %d", sequence, got, want)
		}
	}
}

func configDB(key, fields string) string {
	return `{"ACL_RULE": {` + "\n" + `"` + key + `": {"PRIORITY": "5", ` + fields + `}}}`
}

var readings = []struct {
	text string
	o    Options
	want string // of the first rule and the warnings, or of the error
}{
	{text: openConfig("t", `"ip": {"config": {"protocol": 6}}`), want: "2 RULE_7 9993 ETHER_TYPE=2048 IP_PROTOCOL=6 PACKET_ACTION=FORWARD"},
	{text: openConfig("t", `"input_interface": {"interface_ref": {"config": {"interface": "Ethernet4,Ethernet0"}}}`), want: "IN_PORTS=Ethernet0,Ethernet4 "},
	{text: openConfig("own", `"ip": {"config": {"protocol": "IP_UDP"}}`), want: "9993 IP_PROTOCOL=17 PACKET_ACTION"},
	{text: openConfig("everflow", `"ip": {"config": {"dscp": 8}}`), want: "DSCP=0x08/0x3f MIRROR_INGRESS_ACTION=everflow0"},
	{text: openConfig("everflow", `"ip": {"config": {"dscp": 8}}`), o: Options{Session: "other", MirrorEgress: true}, want: "MIRROR_EGRESS_ACTION=other"},
	{text: openConfig("everflow", `"ip": {"config": {"dscp": 8}}`), o: Options{Session: "none"}, want: `no mirror session "none"`},
	{text: openConfig("t", `"ip": {"config": {"dscp": 8}}`), want: "f:3: acl-loader matches on dscp only in a mirror table"},
	{text: openConfig("t", `"l2": {"config": {"source-mac": "02:00:00:00:00:01"}}`), want: "f:3: SONiC does not match on source-mac"},
	{text: openConfig("t", `"transport": {"config": {"source-port": "0"}}`), want: "f:3: source-port 0 matches every packet"},
	{text: openConfig("t", `"transport": {"config": {"source-port": "9..1"}}`), want: `f:2: rule "7" of T: L4_SRC_PORT_RANGE: "9-1" is not a range`},
	{text: openConfig("t", `"transport": {"config": {"tcp-flags": ["TCP_ECE"]}}`), want: `TCP_FLAGS: "0x40" is not a number from 0 to 63`},
	{text: openConfig("t", `"ip": {"config": {"source-ip-addr3ss": "10.0.0.0/8"}}`), want: `f:3: rule "7" of T: unknown key "ip/config/source-ip-addr3ss"; did you mean`},
	{text: openConfig("t", `"ip": {"config": {"source-ip-address": "10.0.0.1/8"}}`), want: "write 10.0.0.0/8"},
	{text: openConfig("t", `"ip": {"config": {"source-ip-address": "::/0"}}`), want: "a table of type L3 cannot match SRC_IPV6"},
	{text: openConfig("t", `"l2": {}}, "8": {"config": {"sequence-id": 7}, "actions": {"config": {"forwarding-action": "DROP"}}`), want: "also that of the rule at line 2"},
	{text: openConfig("t", `"l2": {}}, "7": {`), want: `f:3: "7" is given twice, first at line 2`},
	{text: openConfig("gone", `"l2": {}`), want: `f:1: the switch has no table "GONE"`},
	{text: strings.Replace(openConfig("t", `"l2": {}`), "acl-entries", "acl-entires", 1), want: `unknown key "acl-entires"`},
	{text: openConfig("t", `"l2": {}`)[:170], want: "f:3: not JSON"},

	{text: configDB("T|A", `"packet_action": "drop", "ETHER_TYPE": "0x800", "IP_TYPE": "ip", "DST_IP": "10.1.2.3/8"`), want: "2 A 5 DST_IP=10.0.0.0/8 ETHER_TYPE=2048 PACKET_ACTION=DROP"},
	{text: configDB("SIX|A", `"PACKET_ACTION": "REDIRECT:Ethernet4", "NEXT_HEADER": 6, "IN_PORTS": ["b", "a"]`), want: "IN_PORTS=a,b IP_PROTOCOL=6 REDIRECT_ACTION=Ethernet4"},
	{text: configDB("T|A", `"NEW_ACTION": "x y", "NEW_FIELD": "1"`), want: `NEW_FIELD=1 NEW_ACTION="x y"`},
	{text: configDB("T|A", `"PACKET_ACTION": "ACCEPT", "IP_TYPE": "ANY"`), want: `f:2: rule "A" of T: only a control-plane table knows ACCEPT`},
	{text: configDB("T|A", `"PACKET_ACTION": "DROP"`), want: "it has no match"},
	{text: configDB("T|A", `"IP_TYPE": "ANY"`), want: "it has no action"},
	{text: configDB("OWN|A", `"PACKET_ACTION": "DROP", "SRC_IP": "10.0.0.0/8"`), want: "cannot match SRC_IP"},
	{text: configDB("GONE|A", `"PACKET_ACTION": "DROP"`), want: `the switch has no table "GONE"`},
	{text: configDB("SSH|A", `"PACKET_ACTION": "DROP"}, "SSH|B": {"PRIORITY": 5, "PACKET_ACTION": "ACCEPT"`), want: "share a priority"},
	{text: `{"T|RULE_10": {"PACKET_ACTION": "DROP", "IP_PROTOCOL": "6", "PRIORITY": "65526"}}`, want: "1 RULE_10 65526 IP_PROTOCOL=6"},
	{text: `[]`, want: `give an object with the key "acl"`},
}

func TestReadings(t *testing.T) {
	for _, c := range readings {
		policy, err := Read("f", []byte(c.text), someTables, c.o)
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint(policy.Warnings)
			for _, table := range policy.Tables {
				r := table.Rules[0]
				got += fmt.Sprintln(r.Line, r.Name, r.Priority, r)
			}
		}
		if !strings.Contains(got, c.want) {
			t.Errorf("%s\ngot  %s\nwant %s", c.text, got, c.want)
		}
	}
}

// FuzzRead checks that a rule which is read means the same once the switch holds it.
func FuzzRead(f *testing.F) {
	for _, c := range readings {
		f.Add([]byte(c.text))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		_, _ = ReadConfig("f", text)
		policy, err := Read("f", text, someTables, Options{})
		if err != nil {
			return
		}
		for _, table := range policy.Tables {
			covers := NewCovers(table, table.Rules)
			for _, r := range table.Rules {
				again, err := table.NewRule(r.Name, r.Hash(1))
				if err != nil || again.Content() != r.Content() || covers.Of(again, 1) != covers.Of(r, 1) {
					t.Errorf("%v came back as %v: %v", r, again, err)
				}
			}
		}
	})
}

// The fields have so few values that every packet can be tried.
func TestCoversOverlapExactlyWhereRulesDo(t *testing.T) {
	const ports = 7
	var packets []sonictest.Packet
	for n := range ports * ports * 4 * 2 {
		packets = append(packets, sonictest.Packet{
			"L4_SRC_PORT": strconv.Itoa(n % ports), "L4_DST_PORT": strconv.Itoa(n / ports % ports),
			"SRC_IP": fmt.Sprint("10.0.0.", n/ports/ports%4), "ETHER_TYPE": []string{"2048", "34525"}[n/ports/ports/4],
		})
	}
	random, table := rand.New(rand.NewPCG(1, 1)), &Table{Type: "L3V4V6"}
	var rules []*Rule
	var takes [][]bool
	for range 120 {
		hash := Hash{"PRIORITY": "1", "PACKET_ACTION": "DROP", "SRC_IP": fmt.Sprintf("10.0.0.%d/%d", random.IntN(4), 30+random.IntN(3))}
		for _, port := range []string{"L4_SRC_PORT", "L4_DST_PORT"} {
			switch low := random.IntN(ports); random.IntN(3) {
			case 0:
				hash[port] = strconv.Itoa(low)
			case 1:
				hash[port+"_RANGE"] = fmt.Sprintf("%d-%d", low, low+random.IntN(ports-low))
			}
		}
		kind := []Field{{"ETHER_TYPE", "2048"}, {"ETHER_TYPE", "34525"}, {"IP_TYPE", "IP"}, {"IP_TYPE", "IPV4ANY"}, {"IP_TYPE", "IPV6ANY"}}[random.IntN(5)]
		hash[kind.Name] = kind.Value
		taken := make([]bool, len(packets))
		for i, p := range packets {
			taken[i] = sonictest.Matches(hash, p)
		}
		rules, takes = append(rules, must.Get(table.NewRule("", hash))), append(takes, taken)
	}
	exact, unprepared := NewCovers(table, rules), NewCovers(table, rules[:2])
	for i, a := range rules {
		if !exact.Exact(rules[i : i+1]) {
			t.Fatalf("%v has no exact cover", a)
		}
		for j, b := range rules[:i] {
			share := false
			for k := range packets {
				share = share || (takes[i][k] && takes[j][k])
			}
			x, y := exact.Of(a, uint32(i)), exact.Of(b, uint32(j))
			if x.Overlaps(&y) != share || x.Covers(&y) || y.Covers(&x) {
				t.Fatalf("%v and %v: they share a packet: %v; their covers overlap: %v", a, b, share, x.Overlaps(&y))
			}
			if x, y := unprepared.Of(a, 1), unprepared.Of(b, 2); share && !x.Overlaps(&y) {
				t.Fatalf("%v and %v share a packet, and with few cuts their covers do not", a, b)
			}
		}
	}
}

func TestWhatIsNotKnownOverlaps(t *testing.T) {
	table := &Table{Type: "L3"}
	for _, pair := range [][2]Hash{
		{{"NEW_FIELD": "1"}, {"NEW_FIELD": "2"}},
		{{"SRC_IP": "10.0.0.1", "SRC_IP_MASK": "0.0.0.255"}, {"SRC_IP": "11.0.0.1/32"}},
		{{"IN_PORTS": "a,b"}, {"IN_PORTS@": "b,c"}},
		{{"IP_TYPE": "ARP_REPLY", "ETHER_TYPE": "0x806"}, {"IP_TYPE": "ARP"}},
		{{"DST_IP": "nonsense"}, {"DST_IP": "10.0.0.0/8"}},
	} {
		a, _ := table.NewRule("", pair[0])
		b, _ := table.NewRule("", pair[1])
		covers := NewCovers(table, nil)
		if x, y := covers.Of(a, 1), covers.Of(b, 2); !x.Overlaps(&y) || a.Content() == b.Content() || covers.Exact([]*Rule{a}) {
			t.Errorf("%v and %v must differ and overlap, and the first has no exact cover", a, b)
		}
	}
}
