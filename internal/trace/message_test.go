package trace

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// wire encodes a line of flow text in OpenFlow 1.3.
func wire(tb testing.TB, line string) ofp.Message {
	tb.Helper()
	m, err := flow.ParseMod(line)
	if err != nil {
		tb.Fatal(err)
	}
	e := ofp.Encoder{Version: ofp.V13}
	b, err := e.AppendFlowMod(nil, 1, &m)
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func bundleAdd(tb testing.TB, id uint32, line string) ofp.Message {
	tb.Helper()
	b, err := ofp.BundleAdd{ID: id, Message: wire(tb, line)}.Append(nil)
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

func bundleControl(id uint32, op ofp.BundleOp) ofp.Message {
	return ofp.BundleControl{ID: id, Op: op}.Encode(ofp.V13, 2)
}

func brief(events []Event) string {
	var texts []string
	for _, e := range events {
		texts = append(texts, [...]string{e.Mod.String(), "barrier", "message"}[e.Kind])
	}
	return strings.Join(texts, "; ")
}

var rawBarrier = ofp.New(ofp.V13, ofp.TypeBarrierRequest, 3, nil)

func TestMessageFormatsAgree(t *testing.T) {
	const want = "barrier; add priority=5,ip actions=output:1; barrier"
	for _, data := range []string{
		"priority=5,ip,actions=output:1\r\nbarrier",
		`[{"priority":5,"match":{"eth_type":2048},"actions":[{"type":"OUTPUT","port":1}]},{"command":"barrier"}]`,
		string(slices.Concat(ofp.New(ofp.V13, ofp.TypeEchoRequest, 0, nil), wire(t, "priority=5,ip,actions=output:1"), rawBarrier)),
	} {
		events, err := ParseMessage([]Event{{Kind: Barrier}}, []byte(data))
		if got := brief(events); err != nil || got != want {
			t.Errorf("%q: got %s, %v", data, got, err)
		}
	}
	if events, err := ParseMessage(nil, nil); events != nil || err != nil {
		t.Errorf("an empty message: %v, %v", events, err)
	}
}

func TestMessageIsAllOrNothing(t *testing.T) {
	for data, want := range map[string]string{
		"actions=1\nnw_dst=1.2.3.4 actions=1":           `line 2: nw_dst needs "ip"`,
		"actions=1\ntable=acl, actions=1":               "line 2: table needs a number",
		"{\"actions\":[]}\n{\"actions\":":               "line 2: the JSON ends before",
		string(rawBarrier) + string(rawBarrier[:5]):     "line 2: the data ends in the middle",
		string(bundleAdd(t, 7, "actions=1")):            "line 1: bundle 7 is not committed",
		zipped("actions=1"):                             "the message is compressed",
		strings.Repeat("\n", maxMessage+1):              "the message is longer than the limit of 8 MiB",
		strings.Repeat("barrier\n", maxMessageEvents+1): "line 200001: the message holds more than the limit",
	} {
		events, err := ParseMessage([]Event{{Kind: Barrier}}, []byte(data))
		if _, ok := errors.AsType[*MessageError](err); !ok || !strings.HasPrefix(err.Error(), want) || len(events) != 1 {
			t.Errorf("%.60q: got %d events and %v, want %s", data, len(events), err, want)
		}
	}
}

func TestOnlyCommittedBundlesCount(t *testing.T) {
	data := slices.Concat(
		bundleAdd(t, 1, "priority=1 actions=drop"), bundleAdd(t, 2, "priority=2 actions=drop"),
		wire(t, "priority=3 actions=drop"),
		bundleControl(2, ofp.BundleDiscard), bundleControl(1, ofp.BundleCommit), bundleControl(2, ofp.BundleCommit),
	)
	events, err := ParseMessage(nil, data)
	if got, want := brief(events), "add priority=3 actions=drop; message; add priority=1 actions=drop; message"; err != nil || got != want {
		t.Errorf("got %s, %v", got, err)
	}
	refusal := bundleControl(1, ofp.BundleCommit).Reply(ofp.TypeError, make([]byte, 4))
	if got := read(t, string(slices.Concat(bundleAdd(t, 1, "actions=drop"), bundleControl(1, ofp.BundleCommit), refusal))); len(got.events) != 0 {
		t.Errorf("a refused commit gave %s", got)
	}
}

func TestRecordingRoundTrip(t *testing.T) {
	var file bytes.Buffer
	w, err := NewWriter(&file, `s"1`)
	if err != nil {
		t.Fatal(err)
	}
	start := time.Date(2026, 1, 31, 12, 0, 0, 123456789, time.FixedZone("", 3600))
	many := strings.Repeat("in_port=\"a\" actions=drop\n", 60_000) // longer than a line of text may be
	for i, r := range []Record{
		{Data: []byte("priority=1 actions=drop # é\xff\nbarrier")},
		{Data: bundleAdd(t, 1, "priority=2 actions=drop"), Session: "a"},
		{Data: bundleControl(1, ofp.BundleCommit), Session: "b"},
		{},
		{Data: wire(t, "priority=3 actions=drop")},
		{Data: bundleControl(1, ofp.BundleCommit), Session: "a"},
		{Data: []byte(many)},
	} {
		r.Time = start.Add(time.Duration(i))
		if err := w.Write(r); err != nil {
			t.Fatal(err)
		}
	}
	res := readClean(t, file.String())
	const want = "add priority=1 actions=drop; barrier; add priority=3 actions=drop; message; add priority=2 actions=drop; message"
	if len(res.events) != 6+60_000 || brief(res.events[:6]) != want || res.warnings != nil {
		t.Fatalf("got %d events: %.200s; %q", len(res.events), brief(res.events), res.warnings)
	}
	for i, record := range []int{0, 0, 4, 5, 5, 5, 6} {
		if got := res.events[i].Time.Sub(start); got != time.Duration(record) {
			t.Errorf("event %d comes %v after the start", i, got)
		}
	}
	if res.events[0].Line != res.events[1].Line || res.events[1].Line == res.events[2].Line {
		t.Error("the lines do not show the messages' boundaries")
	}
}

func TestWriterKeepsVersion1(t *testing.T) {
	var file strings.Builder
	w, _ := NewWriter(&file, "s1")
	at := time.Date(2026, 1, 31, 12, 0, 0, 0, time.UTC)
	_ = w.Write(Record{Time: at.Add(100 * time.Millisecond), Seq: 1, ID: "a", Data: []byte("priority=1,ip actions=output:1\nbarrier\n")})
	_ = w.Write(Record{Time: at.Add(400 * time.Millisecond), Seq: 4, Session: "c1", Data: ofp.New(ofp.V13, ofp.TypeBarrierRequest, 1, nil)})
	lines := strings.SplitAfter(slurp(t, "testdata/version1.recording"), "\n")
	if want := lines[0] + lines[1] + lines[4]; file.String() != want {
		t.Errorf("wrote\n%swant\n%s", &file, want)
	}
}
