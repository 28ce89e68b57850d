package ofp

import (
	"bytes"
	"compress/gzip"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// A dialect is a way to speak OpenFlow, with ovs-ofctl's name for it.
type dialect struct {
	name, format string
	version      Version
	nicira       bool
}

var dialects = []dialect{
	{"10", "OpenFlow10-table_id,NXM-table_id", V10, false},
	{"nx", "NXM+table_id", V10, true},
	{"13", "OXM-OpenFlow13", V13, false},
	{"14", "OXM-OpenFlow14", V14, false},
	{"15", "OXM-OpenFlow15", V15, false},
}

func (d dialect) encoder() *Encoder { return &Encoder{Version: d.version, Nicira: d.nicira} }

func (d dialect) decoder() *Decoder {
	var decoder Decoder
	for _, m := range d.encoder().Setup() {
		decoder.Observe(m)
	}
	return &decoder
}

// samples returns the lines of testdata/mods.txt that d can and cannot express.
func samples(d dialect) (can, cannot []string) {
	for line := range strings.Lines(string(must.Get(os.ReadFile("testdata/mods.txt")))) {
		switch names, mod, _ := strings.Cut(strings.TrimSpace(line), " "); {
		case names == "" || names == "#":
		case names == "all" || strings.Contains(names, d.name):
			can = append(can, mod)
		default:
			cannot = append(cannot, mod)
		}
	}
	return can, cannot
}

func encode(tb testing.TB, e *Encoder, line string) Message {
	tb.Helper()
	mod, err := flow.ParseMod(line)
	if err != nil {
		tb.Fatalf("%s: %v", line, err)
	}
	m, err := e.AppendFlowMod(nil, 1, &mod)
	if err != nil {
		tb.Fatalf("%s: %v", line, err)
	}
	return m
}

func ofctl(t *testing.T, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), testenv.Program(t, "ovs-ofctl"), args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("ovs-ofctl %s: %v\n%s", args, err, &stderr)
	}
	return string(out)
}

// ofpParse returns what Open vSwitch prints for the messages.
func ofpParse(t *testing.T, messages ...Message) string {
	t.Helper()
	return ofctl(t, "ofp-parse", testenv.WriteFile(t, string(slices.Concat(messages...))))
}

var printedMod = regexp.MustCompile(`(?m)(?:OFPT|NXT)_FLOW_MOD .*xid=\w+\): *(.*)$`)

func printedMods(out string) (mods []string) {
	for _, m := range printedMod.FindAllStringSubmatch(out, -1) {
		if !strings.HasPrefix(m[1], "DEL") { // text without a table means table 0, as in OpenFlow 1.3
			m[1] = strings.Replace(m[1], " table:255", "", 1)
		}
		mods = append(mods, m[1])
	}
	return mods
}

// againstOfctl checks that Open vSwitch reads our bytes for each line as it
// reads its own, and that we print their actions as it does. send has ovs-ofctl
// print the mods in the file that ends its arguments.
func againstOfctl(t *testing.T, d dialect, lines []string, send func(args []string) string) {
	t.Helper()
	e, decoder := d.encoder(), d.decoder()
	var ours []Message
	for _, line := range lines {
		ours = append(ours, encode(t, e, line))
	}
	got := printedMods(ofpParse(t, ours...))
	flags := []string{"--no-names", "-O", "OpenFlow1" + itoa(uint8(d.version-V10)), "-F", d.format}
	want := printedMods(send(append(flags, testenv.WriteFile(t, strings.Join(lines, "\n")))))
	if len(got) != len(lines) || len(want) != len(lines) {
		t.Fatalf("of %d mods, ovs-ofctl printed %d of ours and %d of its own", len(lines), len(got), len(want))
	}
	for i, line := range lines {
		if got[i] != want[i] {
			t.Errorf("%s\n ours: %s\n ovs:  %s", line, got[i], want[i])
		}
		mod, err := decoder.FlowMod(ours[i])
		if _, actions, _ := strings.Cut(want[i], "actions="); err != nil || mod.Actions.String() != actions {
			t.Errorf("%s\n decoded: %v (%v)\n ovs:     %s", line, mod.Actions, err, actions)
		}
	}
}

func isAdd(line string) bool { return must.Get(flow.ParseMod(line)).Command == flow.Add }

func addsAgainstOfctl(t *testing.T, d dialect, lines []string) {
	t.Helper()
	var adds []string
	for _, line := range lines {
		if isAdd(line) {
			adds = append(adds, strings.TrimPrefix(line, "add "))
		}
	}
	againstOfctl(t, d, adds, func(args []string) string { return ofctl(t, slices.Insert(args, len(args)-1, "parse-flows")...) })
}

func TestSamplesAgainstOfctl(t *testing.T) {
	ovs := testenv.StartOVS(t)
	bridge := ovs.AddBridge("br0")
	for _, d := range dialects {
		t.Run(d.name, func(t *testing.T) {
			can, _ := samples(d)
			addsAgainstOfctl(t, d, can)
			// ovs-ofctl shows other commands only in its log of what it sends.
			againstOfctl(t, d, slices.DeleteFunc(can, isAdd), func(args []string) string {
				args = slices.Insert(args, len(args)-1, "-vvconn:console:dbg", "add-flows", bridge)
				return string(must.Get(ovs.Command("ovs-ofctl", args...).CombinedOutput()))
			})
		})
	}
}

func readData(tb testing.TB, name ...string) []byte {
	tb.Helper()
	b := must.Get(os.ReadFile(testenv.Data(tb, name...)))
	if r, err := gzip.NewReader(bytes.NewReader(b)); err == nil {
		return must.Get(io.ReadAll(r))
	}
	return b
}

// realMods returns the mods of an OVN session and the rules of OpenStack hosts.
func realMods(t *testing.T) (lines []string) {
	t.Helper()
	text := string(readData(t, "streams", "ovn.flows.gz"))
	for _, path := range must.Get(filepath.Glob(filepath.Join(testenv.Data(t, "dumps"), "*.flows"))) {
		text += string(must.Get(os.ReadFile(path)))
	}
	statistics := regexp.MustCompile(`\b(duration|n_\w+|idle_age|hard_age)=[^ ]* |table_id=254.*`)
	for line := range strings.Lines(text) {
		line = strings.Replace(statistics.ReplaceAllString(line, ""), "table_id=", "table=", 1)
		if strings.Contains(line, "actions=") || strings.HasPrefix(line, "delete") {
			lines = append(lines, strings.TrimSpace(line))
		}
	}
	return lines
}

func TestRealRulesAgainstOfctl(t *testing.T) {
	lines := realMods(t)
	for _, d := range []dialect{dialects[2], dialects[4]} {
		t.Run(d.name, func(t *testing.T) { addsAgainstOfctl(t, d, lines) })
	}
}

func split(stream []byte) (messages []Message) {
	for len(stream) > 0 {
		m, rest, err := Cut(stream)
		messages, stream = append(messages, must.Get(m, err)), rest
	}
	return messages
}

func flowMods(messages []Message) []Message {
	return slices.DeleteFunc(messages, func(m Message) bool { return m.Type() != TypeFlowMod })
}

// throughText checks that Open vSwitch sees no difference between each
// flow-mod and what we make of its text.
func throughText(t *testing.T, messages []Message) {
	t.Helper()
	var (
		decoder Decoder
		again   []Message
	)
	encoders := map[Version]*Encoder{V10: {Version: V10}, V13: {Version: V13}}
	for _, m := range messages {
		mod, err := decoder.FlowMod(m)
		if err != nil {
			t.Fatalf("%x: %v", []byte(m), err)
		}
		text := must.Get(flow.ParseMod(mod.String()))
		mod.Match, mod.Actions, mod.Wire = text.Match, text.Actions, nil
		again = append(again, must.Get(encoders[m.Version()].AppendFlowMod(nil, 1, &mod)))
	}
	ignored := regexp.MustCompile(` out_port:\w+| out_group:\w+`) // outside a delete
	got, want := printedMods(ofpParse(t, again...)), printedMods(ofpParse(t, messages...))
	if len(got) != len(messages) || len(want) != len(messages) {
		t.Fatalf("ovs-ofctl printed %d and %d of %d mods", len(got), len(want), len(messages))
	}
	for i := range want {
		if !strings.HasPrefix(want[i], "DEL") {
			want[i] = ignored.ReplaceAllString(want[i], "")
		}
		if got[i] != want[i] {
			t.Fatalf("\n through text: %s\n original:     %s", got[i], want[i])
		}
	}
}

func TestFaucetThroughText(t *testing.T) {
	mods := flowMods(split(readData(t, "streams", "faucet_of13.bin.gz")))
	if len(mods) != 74190 {
		t.Errorf("the stream has %d flow-mods, want 74190", len(mods))
	}
	slices.SortFunc(mods, func(a, b Message) int { return bytes.Compare(a[HeaderLen:], b[HeaderLen:]) })
	throughText(t, slices.CompactFunc(mods, func(a, b Message) bool { return bytes.Equal(a[HeaderLen:], b[HeaderLen:]) }))
}

func TestRyuMessages(t *testing.T) {
	var sound []Message
	for _, path := range must.Get(filepath.Glob(filepath.Join(testenv.Data(t, "messages"), "*", "*.packet"))) {
		m, _, err := Cut(must.Get(os.ReadFile(path)))
		if err != nil {
			t.Fatalf("%s: %v", path, err)
		}
		if parseAny(m) == nil && m.Type() != TypeFlowMod {
			continue
		}
		printed := ofpParse(t, m)
		if strings.Contains(printed, "decode error") || strings.Contains(printed, "parse error") {
			continue
		}
		if err := parseAny(m); err != nil {
			t.Errorf("%s: %v\nOpen vSwitch reads it as %s", path, err, printed)
		} else if m.Type() == TypeFlowMod && !strings.Contains(path, "sample2") {
			sound = append(sound, m)
		}
	}
	if len(sound) < 20 {
		t.Errorf("only %d flow-mods were compared", len(sound))
	}
	throughText(t, sound)
}

func BenchmarkDecodeFaucet(b *testing.B) {
	mods := flowMods(split(readData(b, "streams", "faucet_of13.bin.gz")))
	b.ReportAllocs()
	for b.Loop() {
		var d Decoder
		for _, m := range mods {
			must.Get(d.FlowMod(m))
		}
	}
	b.ReportMetric(float64(b.N*len(mods))/b.Elapsed().Seconds(), "mods/s")
}
