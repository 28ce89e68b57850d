package bundles

import (
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/testing/testenv"
	"tailor/internal/trace"
)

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
	var b Open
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
	b.Prune(func(string) bool { return false })
	if b.Size() != 0 {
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
		var b Open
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
