package trace

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"

	"tailor/flow"
	"tailor/internal/textfile"
)

var update = flag.Bool("update", false, "rewrite testdata/*.want")

// A result is all that a Reader gave.
type result struct {
	format   string
	summary  string
	events   []Event
	errors   []string
	warnings []string
}

func readAll(tb testing.TB, src io.Reader) (res result) {
	tb.Helper()
	r, err := NewReader("f", src)
	if err != nil {
		return result{errors: []string{err.Error()}}
	}
	for goOn := true; goOn; {
		var e Event
		switch err := r.Next(&e); {
		case err == nil:
			res.events = append(res.events, e)
		case errors.Is(err, io.EOF):
			goOn = false
		default:
			if _, placed := errors.AsType[*textfile.Error](err); !placed {
				tb.Errorf("an error with no place: %v", err)
			}
			res.errors = append(res.errors, err.Error())
			_, goOn = errors.AsType[*BadEntry](err)
		}
	}
	res.format, res.summary, res.warnings = r.Format(), r.Summary(), r.Warnings()
	return res
}

func read(tb testing.TB, text string) result {
	tb.Helper()
	return readAll(tb, strings.NewReader(text))
}

// readClean reads text that must have no errors.
func readClean(tb testing.TB, text string) result {
	tb.Helper()
	res := read(tb, text)
	if res.errors != nil {
		tb.Fatal(strings.Join(res.errors[:min(5, len(res.errors))], "\n"))
	}
	return res
}

func slurp(tb testing.TB, path string) string {
	tb.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		tb.Fatal(err)
	}
	return string(data)
}

// describe prints all of an event but its line.
func describe(e Event) string {
	text := [...]string{e.Mod.String(), "barrier", "message"}[e.Kind]
	if e.Raw != nil {
		text += fmt.Sprintf(" %x", e.Raw)
	}
	if e.Mod.Version != 0 {
		text += fmt.Sprintf(" [version %d]", e.Mod.Version)
	}
	if e.Mod.Buffer.Set {
		text += fmt.Sprintf(" [buffer %d]", e.Mod.Buffer.Value)
	}
	if e.Switch != "" {
		text += " [to " + e.Switch + "]"
	}
	if !e.Time.IsZero() {
		text += e.Time.Format(" [Jan 2 15:04:05.000]")
	}
	return text
}

func (res result) String() string {
	var b strings.Builder
	for _, e := range res.events {
		b.WriteString(describe(e) + "\n")
	}
	return b.String()
}

// table returns the rules that the mods leave, as flow text.
func (res result) table() string {
	var t flow.Table
	for _, e := range res.events {
		if e.Kind == Mod {
			_ = t.Apply(&e.Mod) // a switch would reject it too
		}
	}
	var b strings.Builder
	for _, r := range t.Sorted() {
		b.WriteString(r.String() + "\n")
	}
	return b.String()
}

// samples returns the files in testdata, each of which has a .want beside it.
func samples(tb testing.TB) (paths []string) {
	tb.Helper()
	wants, _ := filepath.Glob("testdata/*.want")
	for _, want := range wants {
		paths = append(paths, strings.TrimSuffix(want, ".want"))
	}
	if len(paths) == 0 {
		tb.Fatal("no samples")
	}
	return paths
}

func TestSamples(t *testing.T) {
	for _, path := range samples(t) {
		res := readClean(t, slurp(t, path))
		got := res.format + "\n"
		for _, e := range res.events {
			got += fmt.Sprintf("%d: %s\n", e.Line, describe(e))
		}
		for _, w := range res.warnings {
			got += "warning: " + w + "\n"
		}
		if *update {
			if err := os.WriteFile(path+".want", []byte(got), 0o644); err != nil {
				t.Fatal(err)
			}
		}
		if want := slurp(t, path+".want"); got != want {
			t.Errorf("%s reads as\n%swant\n%s", path, got, want)
		}
	}
}

func zipped(s string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, _ = io.WriteString(z, s)
	_ = z.Close()
	return b.String()
}

func utf16(order unicode.Endianness, mark unicode.BOMPolicy) func(string) string {
	return func(s string) string {
		s, _ = unicode.UTF16(order, mark).NewEncoder().String(strings.ReplaceAll(s, "\n", "\r\n"))
		return s
	}
}

var respellings = map[string]func(string) string{
	"gzip":             zipped,
	"mark":             func(s string) string { return "\uFEFF" + s },
	"UTF-16LE":         utf16(unicode.LittleEndian, unicode.UseBOM),
	"UTF-16BE no mark": utf16(unicode.BigEndian, unicode.IgnoreBOM),
	"CR":               strings.NewReplacer("\n", "\r").Replace,
	"no final newline": func(s string) string { return strings.TrimSuffix(s, "\n") },
	"blank lines":      func(s string) string { return "\n\n" + strings.ReplaceAll(s, "\n", "\n \t\n") },
	"comment lines":    func(s string) string { return "# caf\xe9 {\n" + strings.ReplaceAll(s, "\n", "\n# actions=drop\n") },
	"end comments":     strings.NewReplacer("\n", "  # a note\n").Replace,
	"indented":         func(s string) string { return "\t " + strings.ReplaceAll(s, "\n", " \t\n\t ") },
	"flush left":       func(s string) string { return regexp.MustCompile(`(?m)^ +`).ReplaceAllString(s, "") },
	"spaces for tabs":  strings.NewReplacer("\t", "  ").Replace,
	"spaced commas":    strings.NewReplacer(",", " , ").Replace,
	"double spaces":    strings.NewReplacer(" ", "  ").Replace,
	"no-break spaces":  strings.NewReplacer(" ", "\u00A0").Replace,
	"Markdown":         func(s string) string { return "```text\n" + s + "```\n" },
	"upper case":       strings.ToUpper,
	"lower case":       strings.ToLower,
}

func TestRespellingsReadAlike(t *testing.T) {
	for _, path := range samples(t) {
		text := slurp(t, path)
		want := read(t, text)
		if got := readAll(t, iotest.OneByteReader(strings.NewReader(text))); got.String() != want.String() {
			t.Errorf("%s, a byte at a time, reads as\n%s%q", path, got, got.errors)
		}
		for name, respell := range respellings {
			if want.format == "tailor recording" && (strings.Contains(name, "case") || name == "no-break spaces") {
				continue // base64 has a case, and a record's text is as the bus had it
			}
			got := read(t, respell(text))
			same := got.String() == want.String() || (path == "testdata/named.dump" && strings.EqualFold(got.String(), want.String()))
			if !same || got.errors != nil || len(got.warnings) != len(want.warnings) {
				t.Errorf("%s, %s, reads as\n%s%q %q", path, name, got, got.errors, got.warnings)
			}
		}
	}
}

func TestErrorsNamePlaceAndCause(t *testing.T) {
	const filter = "@0.0.0.0/0 0.0.0.0/0 "
	const record = `{"format":"tailor-recording","version":1}` + "\n"
	for _, tt := range []struct {
		text, want string
		events     int // that are read in spite of it
	}{
		{"actions=1\n\nnw_dst=1.2.3.4 actions=1\nactions=2", `f:3: nw_dst needs "ip"`, 2},
		{"table=acl,actions=1", `f:1: table needs a number`, 0},
		{"add table=acl, actions=1", `f:1: table needs a number`, 0},
		{"recirc_id(0),in_port(2),eth_type(0x0800), packets:1, bytes:98, used:0.1s, actions:3", "f:1: this is a flow of the datapath's cache", 0},
		{"NXST_FLOW reply (xid=0x4): priority=1 actions=1\n", "f:1: unknown match field", 0},
		{"actions=1\nbarier\nactions=2", "f:2: unknown match field", 2},
		{"actions=1\n" + strings.Repeat("x", textfile.MaxLine+1) + "\nactions=1", "f:2: the line is longer than the limit of 1 MiB", 1},
		{zipped("actions=1\ndelete ip,nw_dst=10.0.0.10")[:40], "the gzip data is damaged or cut short", 1},

		{filter + "0 : 65535 0 : 65535", "f:1: a ClassBench filter is", 0},
		{"My rules\n" + filter + "0 : 65535 0 : 65535 0/0", "f:1: a ClassBench filter is", 1},
		{filter + "9 : 1 0 : 65535 0x06/0xFF", "f:1: a port range runs backwards", 0},
		{filter + "0 : 65536 0 : 65535 0x06/0xFF", `f:1: the port "65536" is not`, 0},
		{filter + "1 : 1 0 : 65535 0x2f/0xFF", "f:1: protocol 47 has no ports", 0},
		{filter + "0 : 65535 0 : 65535 0x11/0xFF 0x1000/0x1000", "f:1: protocol 17 has no flags", 0},
		{filter + "0 : 65535 300 : 400 0x01/0xFF", "f:1: for ICMP the ports stand for", 0},
		{filter + "0 : 65535 0 : 65535 0x06/0xFF 0x0002/0xffff", "f:1: the mask of the TCP flags spans both bytes", 0},

		{"OFPT_FLOW_MOD (xid=0x1): ADD priority=1,ip,nw_d\nst=1.2.3.4 actions=1", `f:1: the flow-mod ends before "actions="`, 0},
		{"OFPT_FLOW_MOD (xid=0x1): ADD novel:1 actions=1", `f:1: unknown match field "novel"`, 0},
		{"OFPT_BARRIER_REQUEST (xid=0x1):\nOFPT_FLOW_MOD (xid=): DEL actions=drop", "f:2: the header of this flow-mod is damaged", 1},
		{"OFPT_GROUP_MOD (OF1.3) (xid=0x1):\nOFPT_BARRIER_REQUEST (xid=0x2):", "f:2: the message before this one lacks its other lines", 1},

		{"[{\"actions\":[]},\n{\"match\":\n{\"ipv4_dts\":1}},{\"actions\":[]}]", `f:3: unknown match field "ipv4_dts"`, 2},
		{`{"match":{"ipv4_dst":"1.2.3.4"}}`, `f:1: ip_dst needs "ip"`, 0},
		{"{\"match\":{\"eth_type\":2048,\"ip_proto\":17,\n\"tcp_dst\":53}}", `f:2: tcp_dst needs "ip_proto": 6`, 0},
		{`{"match":{"eth_type":2048,"ip_proto":1,"tcp_src":8}}`, `f:1: tcp_src needs "ip_proto": 6`, 0},
		{`{"match":{"eth_type":34525,"ip_proto":58,"icmpv4_type":8}}`, `f:1: icmpv4_type needs "ip_proto": 1`, 0},
		{`{"match":{"eth_type":2054,"ip_proto":1}}`, `f:1: ip_proto needs "eth_type": 2048`, 0},
		{`{"match":{"in_port":null}}`, "f:1: in_port must be one number", 0},
		{`{"match":{"in_port":"1,priority=9"}}`, "f:1: in_port must be one number", 0},
		{`{"match":{"priority":1}}`, `f:1: unknown match field "priority"`, 0},
		{`{"command":"delete","match":null}`, `f:1: "match" must be an object`, 0},
		{`{"matches":{}}`, `f:1: unknown key "matches"; did you mean "match"?`, 0},
		{"{\"match\":{},\n\"Match\":{}}", `f:2: "match" is already set on line 1`, 0},
		{`{"priority":"010","match":{}}`, "f:1: priority: 010 could be octal", 0},
		{`{"priority":1.5,"match":{}}`, "f:1: priority needs a number", 0},
		{`{"actions":[{"type":"OUTPT","port":1}]}`, `did you mean "OUTPUT"?`, 0},
		{`{"actions":[{"type":"OUTPUT"}]}`, `f:1: OUTPUT needs "port"`, 0},
		{`{"actions":[{"type":"GROUP","group":1}]}`, `f:1: GROUP has no key "group"`, 0},
		{`{"match":{"in_port":"eth0"}}`, `f:1: the port "eth0" is neither`, 0},
		{`{}`, `f:1: an add needs "match" or "actions"`, 0},
		{"[{\"actions\":[]},\n{\"match\":{", "f:2: the JSON ends before", 1},
		{`[{"actions":[]}`, "f:1: the JSON ends before", 1},
		{`{"match":{} "actions":[]}`, `f:1: found '"' where the JSON needs ',' or '}'`, 0},
		{`{"match":` + strings.Repeat("[", 99), "f:1: the JSON is nested deeper than the limit", 0},
		{`{"match":"` + strings.Repeat("x", 2<<20), "f:1: the entry is longer than the limit of 1 MiB", 0},

		{`{"format":"tailor-recording","version":2}`, `f:1: the recording has version "2"`, 0},
		{`{"format":"tailor-recording"}`, `f:1: the header of a recording needs "version": 1`, 0},
		{record + `{"text":"actions=1"}`, `f:2: the record needs a "time"`, 0},

		{"\x04\x14\x00\x08\x00\x00\x00\x01\x04\x14\x00", "f:2: the data ends in the middle", 1},
		{"\x04\x14\x00\x08\x00\x00\x00\x01\x04\x14\x00\x02\x00\x00\x00\x01", "f:2: 0414000200000001 is not the header", 1},
		{"\x02\x0e\x00\x08\x00\x00\x00\x01\x04\x14\x00\x08\x00\x00\x00\x01", "f:1: tailor does not read the rules of OpenFlow 1.1", 1},
		{"\x16\x03\x01\x00\x02ab", "f: the data is encrypted with TLS", 0},
	} {
		if got := read(t, tt.text); len(got.errors) != 1 || !strings.Contains(got.errors[0], tt.want) || len(got.events) != tt.events {
			t.Errorf("%.80q gave %d events and %q, want %d and %q", tt.text, len(got.events), got.errors, tt.events, tt.want)
		}
	}
}

func TestLossesAreWarnedOf(t *testing.T) {
	const logged = "2026-01-31T12:00:00.100Z|00001|"
	const mod = logged + "vconn|DBG|unix#1: received: OFPT_FLOW_MOD (OF1.3) (xid=0x1): "
	for text, want := range map[string]string{
		"# nothing\n": "f: the trace is empty",
		mod + "ADD actions=1\n" + strings.Replace(mod, "received", "sent (Success)", 1) + "ADD actions=1": "f:2: the log has flow-mods both sent and received",
		logged + "bridge|INFO|added interface":                                                  "the log holds no flow-mods",
		mod + "ADD actions=1\n" + logged + "vconn|DBG|Dropped 9 log messages in last 1 seconds": "f:2: Open vSwitch left messages out",
		"\x04\x0e\x00\x08\x00\x00\x00\x01":                                                      "f:1: a flow-mod is malformed",
		mod + "***decode error: OFPBAC_BAD_VENDOR***":                                           "f:1: a flow-mod is malformed",
		mod + "ADD actions=output:1\n,output:2":                                                 "f:2: left out a line",
		"OFPT_GROUP_MOD (xid=0x1):\n ADD group_id=1\n" + mod + "DEL actions=drop":               "f:3: Open vSwitch does not print a delete's out_group",
		mod + "ADD actions=1\n" + logged + "connmgr|INFO|br0<->unix#1: 1 flow_mods\n" + logged + "connmgr|INFO|br1<->unix#2: 1 flow_mods": "f:3: the log mixes",
		`{"format":"tailor-recording","version":1}` + "\n" + `{"time":"2026-01`:                                                           "f:2: the recording ends in the middle",
		strings.Repeat(mod+"***\n", maxWarnings+3):                                                                                        "f: 3 more warnings",
	} {
		if got := readClean(t, text).warnings; len(got) == 0 || !strings.Contains(got[len(got)-1], want) {
			t.Errorf("%.200q warned %q, want %q", text, got, want)
		}
	}
}

func TestDumpsOfSeveralSwitchesStayApart(t *testing.T) {
	const want = "add priority=1 actions=drop [to s1]\nadd priority=2 actions=drop [to s2]\n"
	for _, form := range []string{
		"*** %s ------\n", "$ sudo ovs-ofctl dump-flows -O OpenFlow13 %s table=0\n",
		"[root@host ~]# ovs-appctl bridge/dump-flows %s\n", "mininet> sh ovs-ofctl dump-flows %s\n",
	} {
		text := fmt.Sprintf(form+"priority=1 actions=drop\n"+form+"priority=2 actions=drop\n", "s1", "s2")
		if got := strings.ReplaceAll(readClean(t, text).String(), "host/", ""); got != want {
			t.Errorf("%sreads as\n%s", text, got)
		}
		if _, err := ParseMessage(nil, []byte(text)); err == nil {
			t.Errorf("%swas taken as a message for one switch", text)
		}
	}
}

func TestSyslog(t *testing.T) {
	const prefix = "Jan 31 12:00:07 host ovs-vswitchd[9]: ovs|00001|vconn|DBG|unix#1: received: "
	got := readClean(t, prefix+"OFPT_GROUP_MOD (OF1.3) (xid=0x1):#012 DEL group_id=1,type=all\n").String()
	if want := "message 040f0010000000000002000000000001 [Jan 31 12:00:07.000]\n"; got != want {
		t.Errorf("got %q", got)
	}
}

func TestPipeIsNotWaitedOn(t *testing.T) {
	for _, first := range []string{"priority=1 actions=drop\n", "{\"actions\":[]}\n", "OFPT_FLOW_MOD (xid=0x1): ADD actions=1\n"} {
		r, err := NewReader("f", io.MultiReader(strings.NewReader(first), readerFunc(func([]byte) (int, error) {
			t.Errorf("%q: read on before returning the first event", first)
			return 0, io.EOF
		})))
		if err != nil || r.Next(new(Event)) != nil {
			t.Errorf("%q gave no event", first)
		}
	}
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
