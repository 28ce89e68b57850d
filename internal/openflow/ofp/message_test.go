package ofp

import (
	"bytes"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"tailor/flow"
	"tailor/internal/must"
)

const (
	portLocal   uint32    = 0xfffffffe
	bundleBadID ErrorCode = errorBundle<<16 + 2
)

// A specimen is a message, what Open vSwitch prints for it, and a check that it parses to what it was built from.
type specimen struct {
	message Message
	printed string
	parsed  func() (got, want any)
}

func specimenOf[T any](m Message, printed string, want T, parse func(Message) (T, error)) specimen {
	return specimen{m, printed, func() (any, any) { return must.Get(parse(m)), want }}
}

// everyMessage builds each kind of message that d has.
func everyMessage(d dialect) []specimen {
	v, e, packet := d.version, d.encoder(), bytes.Repeat([]byte{2}, 14)
	stats := FlowStats{
		Rule:     flow.Rule{Match: must.Get(flow.ParseMatch("tcp,tp_dst=80")), Priority: 9, Cookie: 5, IdleTimeout: 3},
		Duration: 1500 * time.Millisecond, Packets: 6, Bytes: 7,
	}
	removed := FlowRemoved{stats, RemovedDelete}
	if d.name == "10" {
		removed.Rule.Table = flow.AllTables
	}
	query := flow.Mod{Command: flow.Delete, Rule: flow.Rule{Match: stats.Rule.Match, Table: 2}, OutPort: option(portLocal)}
	features, desc := Features{DatapathID: 0xab, Buffers: 1, Tables: 3}, Desc{"maker", "model", "1.0", "7", "lab"}
	in := PacketIn{Buffer: NoBuffer, InPort: 4, Reason: 1, Data: packet}
	out := PacketOut{NoBuffer, PortController, Output(v, PortTable), packet}
	role, group := Role{Role: RolePrimary}, GroupMod{Command: CommandDelete, ID: 8}
	all := []specimen{
		specimenOf(Hello(v), "OFPT_HELLO", v, func(m Message) (Version, error) { return Negotiate(m, V10, V13, V14, V15) }),
		specimenOf(New(v, TypeBarrierRequest, 1, nil), "OFPT_BARRIER_REQUEST", TypeBarrierRequest, func(m Message) (Type, error) { return m.Type(), nil }),
		specimenOf(New(v, TypeEchoRequest, 1, nil).Refuse(TableFull), "OFPFMFC_TABLE_FULL", flow.TableFull, func(m Message) (string, error) {
			e, err := ParseError(m)
			return e.Flow().Code, err
		}),
		specimenOf(features.Encode(v, 1), "dpid:00000000000000ab", features, ParseFeatures),
		specimenOf(desc.Encode(v, 1), "Hardware: model", desc, ParseDesc),
		specimenOf(role.Encode(v, 1), "role=primary", role, ParseRole),
		specimenOf(group.Encode(v, 1), "DEL group_id=8", group, ParseGroupMod),
		specimenOf(in.Encode(v, 1), "in_port=4 (via action)", in, ParsePacketIn),
		specimenOf(out.Encode(v, 1), "in_port=CONTROLLER actions=TABLE data_len=14", out, ParsePacketOut),
		specimenOf(must.Get(e.FlowQuery(1, &query)), "table=2 out_port=LOCAL tcp,tp_dst=80", query, ParseFlowQuery),
		specimenOf(must.Get(e.FlowRemoved(1, removed)), "priority=9,tcp,tp_dst=80 reason=delete", removed, ParseFlowRemoved),
		specimenOf(must.Get(e.FlowStats(1, []FlowStats{stats}))[0], "cookie=0x5, duration=1.500s, table=0, n_packets=6, n_bytes=7, idle_timeout=3,", stats,
			func(m Message) (FlowStats, error) {
				page, _, err := new(Decoder).FlowStats(m)
				page[0].Rule.Actions = flow.Actions{}
				return page[0], err
			}),
	}
	if v == V10 {
		return all
	}
	meter, commit := MeterMod{Command: CommandDelete, ID: 3}, BundleControl{7, BundleCommit, BundleAtomic}
	add := BundleAdd{7, BundleAtomic, must.Get(e.AppendFlowMod(nil, 1, &query))}
	return append(all,
		specimenOf(meter.Encode(v, 1), "DEL meter=3", meter, ParseMeterMod),
		specimenOf(commit.Encode(v, 1), "bundle_id=0x7 type=COMMIT_REQUEST flags=atomic", commit, ParseBundleControl),
		specimenOf(must.Get(add.Append(nil)), "DEL table:2 priority=0,tcp,tp_dst=80", add, ParseBundleAdd),
		specimenOf(commit.Encode(v, 1).Refuse(bundleBadID), "OFPBFC_BAD_ID", bundleBadID, func(m Message) (ErrorCode, error) {
			e, err := ParseError(m)
			return CodeOf(e.Flow()), err
		}),
		specimenOf(MultipartReply(v, 1, MultipartPortDesc)[0], "OFPST_PORT_DESC reply", MultipartPortDesc,
			func(m Message) (MultipartKind, error) {
				p, err := ParseMultipart(m)
				return p.Kind, err
			}),
	)
}

func TestMessagesRoundTrip(t *testing.T) {
	for _, d := range dialects {
		for _, s := range everyMessage(d) {
			if got, want := s.parsed(); !reflect.DeepEqual(got, want) {
				t.Errorf("%v:\n got  %+v\n want %+v", s.message, got, want)
			}
		}
	}
}

func TestMessagesAgainstOfctl(t *testing.T) {
	for _, d := range dialects {
		var messages []Message
		for _, s := range everyMessage(d) {
			messages = append(messages, s.message)
		}
		got := ofpParse(t, messages...)
		for _, s := range everyMessage(d) {
			if !strings.Contains(got, s.printed) || strings.Contains(got, "***") {
				t.Fatalf("%v: want %q, but Open vSwitch reads\n%s", s.message, s.printed, got)
			}
		}
	}
}

// A flow-mod that is cut anywhere is an error, or has lost whole actions.
func TestTruncatedFlowMods(t *testing.T) {
	for _, d := range dialects {
		can, _ := samples(d)
		for _, line := range can {
			m := encode(t, d.encoder(), line)
			whole := must.Get(d.decoder().FlowMod(m))
			for n := range m {
				if _, err := d.decoder().FlowMod(m[:n]); err == nil {
					t.Fatalf("%s: %d of %d bytes pass for the whole", line, n, len(m))
				}
				if n < HeaderLen {
					continue
				}
				if cut, err := d.decoder().FlowMod(finish(slices.Clone(m[:n]))); err == nil && (n%8 != 0 || cut.Match != whole.Match) {
					t.Fatalf("%s: the first %d bytes read as %v", line, n, &cut)
				}
			}
		}
	}
}

func TestReader(t *testing.T) {
	messages := []Message{Hello(V13), New(V13, TypeEchoRequest, 7, make([]byte, MaxLen-HeaderLen)), New(V10, TypeBarrierReply, 8, nil)}
	for tail, want := range map[string]error{"": io.EOF, "\x04\x00": io.ErrUnexpectedEOF, "\x04\x00\x00\x09....": io.ErrUnexpectedEOF, "\x04\x00\x00\x07....": ErrFraming} {
		r := NewReader(iotest.HalfReader(strings.NewReader(string(slices.Concat(messages...)) + tail)))
		if r.Ready() {
			t.Error("ready before the first read")
		}
		for _, m := range messages {
			if got, err := r.Next(); err != nil || !bytes.Equal(got, m) {
				t.Fatalf("got %v (%v), want %v", got, err, m)
			}
		}
		if _, err := r.Next(); !errors.Is(err, want) {
			t.Errorf("after %q: got %v, want %v", tail, err, want)
		}
	}
}

func TestNegotiate(t *testing.T) {
	for _, tc := range []struct {
		hello Message
		want  Version
	}{
		{Hello(V10, V13, V15), V13},
		{Hello(V10, V14), V10},
		{Hello(V14, V15), 0},
		{New(V15, TypeHello, 0, nil), V13},
		{New(0x63, TypeHello, 0, []byte("not an element")), V13},
		{New(V13, TypeEchoRequest, 0, nil), 0},
	} {
		if got, err := Negotiate(tc.hello, V10, V13); got != tc.want || (err == nil) != (tc.want != 0) {
			t.Errorf("%x: got %v (%v), want %v", []byte(tc.hello), got, err, tc.want)
		}
	}
}

func TestErrorCodesSurviveFlow(t *testing.T) {
	for _, code := range []ErrorCode{TableFull, Overlap, BadTable, BadOutGroup, BadPrerequisite, UnknownMeter} {
		if got := CodeOf(Error{Code: code}.Flow()); got != code {
			t.Errorf("%v came back as %v", code, got)
		}
	}
	add := flow.Mod{Rule: flow.Rule{Table: flow.AllTables}}
	if err := new(flow.Table).Apply(&add); CodeOf(err) != BadTable {
		t.Errorf("a table's %q is reported as %v", err, CodeOf(err))
	}
}
