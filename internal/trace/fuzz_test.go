package trace

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// fuzzFormat feeds a Reader changes to the samples of one format. Whatever it
// reads must have a place, and each mod must print as text that means the same.
func fuzzFormat(f *testing.F, format string, seeds ...[]byte) {
	for _, path := range samples(f) {
		if text := slurp(f, path); read(f, text).format == format {
			f.Add([]byte(text))
			for line := range strings.Lines(text) {
				f.Add([]byte(line))
			}
		}
	}
	for _, seed := range seeds {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, e := range readAll(t, bytes.NewReader(data)).events {
			if e.Line < 1 {
				t.Fatalf("%s has no line", describe(e))
			}
			if e.Kind != Mod || e.Mod.Wire != nil {
				continue
			}
			if again, err := flow.ParseMod(e.Mod.String()); err != nil || again.Match != e.Mod.Match || again.Table != e.Mod.Table {
				t.Fatalf("%s reads back as %s, %v", &e.Mod, &again, err)
			}
		}
	})
}

func FuzzFlowText(f *testing.F)   { fuzzFormat(f, "flow text") }
func FuzzClassBench(f *testing.F) { fuzzFormat(f, "ClassBench") }
func FuzzLog(f *testing.F)        { fuzzFormat(f, "Open vSwitch log") }
func FuzzRyu(f *testing.F)        { fuzzFormat(f, "Ryu JSON") }
func FuzzRecording(f *testing.F)  { fuzzFormat(f, "tailor recording") }

func FuzzOpenFlow(f *testing.F) {
	fuzzFormat(f, "raw OpenFlow", slices.Concat(
		ofp.Hello(ofp.V13), bundleAdd(f, 1, "tcp,tp_dst=80 actions=output:1"), rawBarrier, bundleControl(1, ofp.BundleCommit), wire(f, "delete"),
	))
}

func FuzzParseMessage(f *testing.F) {
	f.Add([]byte(slurp(f, "testdata/mods.flows")))
	f.Add([]byte(slurp(f, "testdata/requests.json")))
	f.Add([]byte(wire(f, "ip actions=output:1")))
	f.Fuzz(func(t *testing.T, data []byte) {
		if events, err := ParseMessage(nil, data); err != nil && len(events) > 0 {
			t.Errorf("%d events beside %v", len(events), err)
		}
	})
}

// repeated is a text that comes again without end.
type repeated struct {
	text string
	at   int
}

func (r *repeated) Read(p []byte) (int, error) {
	n := copy(p, r.text[r.at:])
	r.at = (r.at + n) % len(r.text)
	return n, nil
}

const benchRule = "priority=9037,udp,nw_src=154.123.42.237,nw_dst=147.186.203.0/24,tp_dst=53"

func BenchmarkReader(b *testing.B) {
	mod := "add " + benchRule + " actions=output:16"
	for _, bb := range []struct{ name, head, entry string }{
		{"text", "", mod + "\n"},
		{"dump", "", " cookie=0x7, duration=63.758s, table=3, n_packets=10, n_bytes=892, " + benchRule + " actions=resubmit(,4)\n"},
		{"log", "", "2026-01-31T12:00:00.100Z|00072|vconn|DBG|unix#22: received: OFPT_FLOW_MOD (OF1.3) (xid=0x2): ADD table:3 " + benchRule + " cookie:0x7 actions=output:16\n"},
		{"json", "", `{"priority":9037,"match":{"eth_type":2048,"ip_proto":17,"ipv4_src":"154.123.42.237","ipv4_dst":"147.186.203.0/24","udp_dst":53},"actions":[{"type":"OUTPUT","port":16}]}` + "\n"},
		{"raw", "", string(wire(b, mod))},
		{"recording", `{"format":"tailor-recording","version":1}`, `{"time":"2026-01-31T12:00:00.1Z","text":"` + strings.Repeat(mod+`\n`, 100) + "\"}\n"},
	} {
		b.Run(bb.name, func(b *testing.B) {
			r, err := NewReader("f", io.MultiReader(strings.NewReader(bb.head), &repeated{text: strings.Repeat(bb.entry, 64)}))
			b.ReportAllocs()
			for e := new(Event); b.Loop() && err == nil; {
				err = r.Next(e)
			}
			if err != nil {
				b.Fatal(err)
			}
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "mods/s")
		})
	}
}

func BenchmarkParseMessage(b *testing.B) {
	data := []byte("add " + benchRule + " actions=output:16")
	var events []Event
	b.ReportAllocs()
	for b.Loop() {
		var err error
		if events, err = ParseMessage(events[:0], data); err != nil {
			b.Fatal(err)
		}
	}
}
