package relay

import (
	"bytes"
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/testing/testenv"
	"tailor/internal/trace"
)

// The relay as a whole is tested through the proxy, in that package.

func flowMod(tb testing.TB, line string) ofp.Message {
	mod, err := flow.ParseMod(line)
	if err != nil {
		tb.Fatal(err)
	}
	m, err := (&ofp.Encoder{Version: ofp.V13}).AppendFlowMod(nil, 1, &mod)
	if err != nil {
		tb.Fatal(err)
	}
	return m
}

func inBundle(m ofp.Message) ofp.Message {
	add, _ := ofp.BundleAdd{ID: 1, Message: m}.Append(nil)
	return add
}

func control(op ofp.BundleOp) ofp.Message { return ofp.BundleControl{ID: 1, Op: op}.Encode(ofp.V13, 1) }

func TestBundlesBelongToTheirSessions(t *testing.T) {
	var b Bundles
	b.Note("a", inBundle(flowMod(t, "icmp,actions=drop")), true)
	b.Note("a", control(ofp.BundleCommit), false)
	b.Note("a", inBundle(flowMod(t, "tcp,actions=drop")), true)
	b.Note("a", inBundle(flowMod(t, "arp,actions=drop")), false)
	b.Note("b", inBundle(flowMod(t, "udp,actions=drop")), true)
	b.Note("a", control(ofp.BundleClose), true)
	if got := b.Note("a", control(ofp.BundleCommit), true); len(got) != 1 || got[0].Mod.Match.String() != "tcp" {
		t.Errorf("committed %v", got)
	}
	if left := b.All(); len(left) != 1 || left[0].Session != "b" || b.Size() != len(left[0].Message) {
		t.Errorf("left %v in %d bytes", left, b.Size())
	}
	if b.Prune(new(Relay)); b.Size() != 0 {
		t.Error("a bundle has outlived its session")
	}
}

func TestBundlesFollowOpenVSwitch(t *testing.T) {
	c := oftest.Dial(t, testenv.StartOVS(t).AddBridge("br"), ofp.V13)
	otherFlags, _ := ofp.BundleAdd{ID: 1, Flags: ofp.BundleAtomic, Message: flowMod(t, "arp,actions=drop")}.Append(nil)
	for name, between := range map[string][]ofp.Message{
		"nothing":             nil,
		"a second open":       {control(ofp.BundleOpen)},
		"a second close":      {control(ofp.BundleClose), control(ofp.BundleClose)},
		"an add after close":  {control(ofp.BundleClose), inBundle(flowMod(t, "arp,actions=drop"))},
		"other flags":         {otherFlags},
		"a message not taken": {inBundle(ofp.New(ofp.V13, ofp.TypeEchoRequest, 1, nil))},
		"a reply":             {control(ofp.BundleCommitReply)},
	} {
		c.Apply("delete")
		var b Bundles
		var committed []trace.Event
		first, last := inBundle(flowMod(t, "tcp,actions=drop")), inBundle(flowMod(t, "udp,actions=drop"))
		for _, m := range slices.Concat([]ofp.Message{first}, between, []ofp.Message{last, control(ofp.BundleCommit)}) {
			refused := slices.ContainsFunc(c.Sync(m), func(reply ofp.Message) bool { return reply.Type() == ofp.TypeError })
			committed = b.Note("a", m, !refused)
		}
		if held := c.Flows(); len(held) != len(committed) {
			t.Errorf("after %s, %d mods count as committed, and the switch holds %d rules", name, len(committed), len(held))
		}
	}
}

func TestPagesOfARequestGoTogether(t *testing.T) {
	last := ofp.MultipartRequest(ofp.V13, 1, ofp.MultipartTableFeatures, nil)
	page := slices.Clone(last)
	page[ofp.HeaderLen+3] = 1 // more follow
	events, _ := AppendEvents(nil, "a", slices.Concat(page, page, last, last))
	if first, second := together(events), together(events[3:]); first != 3 || second != 1 {
		t.Errorf("%d and %d go together, want 3 and 1", first, second)
	}
}

func TestErrorQuotesAsMuchAsTheSwitchDid(t *testing.T) {
	request := flowMod(t, "tcp,nw_dst=10.0.0.1,tp_dst=80,actions=output:1")
	request.SetXID(77)
	sent := flowMod(t, "modify_strict tcp,nw_dst=10.0.0.1,tp_dst=80,actions=output:1")
	got := errorFor(request, &flow.Error{Wire: ofp.Error{Code: ofp.TableFull, Data: sent[:64]}.Encode(ofp.V13, 1)})
	if want := (ofp.Error{Code: ofp.TableFull, Data: request[:64]}).Encode(ofp.V13, 77); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", []byte(got), []byte(want))
	}
}

func TestCulpritAmongEqualIDs(t *testing.T) {
	bad := flowMod(t, "udp,actions=group:1")
	events, _ := AppendEvents(nil, "a", slices.Concat(inBundle(flowMod(t, "tcp,actions=drop")), inBundle(bad), inBundle(bad)))
	refusals := make([]*flow.Error, len(events))
	for want, reply := range []ofp.Message{1: bad.Refuse(ofp.BadOutGroup), 2: inBundle(bad).Refuse(ofp.BadOutGroup)} {
		if reply == nil {
			continue
		}
		if got := culprit(events, refusals, reply); got != want {
			t.Errorf("blamed %d, want %d", got, want)
		}
		refusals[want] = refusalIn(reply)
	}
}

// Whatever a session publishes is refused whole, or becomes events without loss.
func FuzzEvents(f *testing.F) {
	mod := flowMod(f, "tcp,actions=drop")
	f.Add([]byte(slices.Concat(mod, inBundle(mod), control(ofp.BundleCommit), ofp.New(ofp.V10, ofp.TypeBarrierRequest, 1, nil))))
	f.Fuzz(func(t *testing.T, data []byte) {
		events, err := AppendEvents(nil, "a", data)
		var whole []byte
		var b Bundles
		for _, e := range events {
			whole = append(whole, e.Raw...)
			if b.Note("a", e.Raw, true); e.Kind == trace.Mod {
				errorFor(e.Raw, &flow.Error{Wire: data})
			}
		}
		if err == nil && !bytes.Equal(whole, data) {
			t.Errorf("%x became %x", data, whole)
		}
	})
}
