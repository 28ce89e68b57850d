package reload

import (
	"slices"
	"testing"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/testing/flowtest"
)

func TestWide(t *testing.T) {
	for _, c := range []struct {
		match   string
		removed int
		want    bool
	}{
		{"", 1, true}, {"", 0, false}, {"in_port=3", 2, true}, {"dl_vlan=5,ip", 1, true},
		{"tcp,tp_dst=80", 3, false}, {"tcp,tp_dst=80", manyRules, true},
		{"cookie=1/1", 3, false}, {"cookie=1/1", manyRules, true},
		{"dl_src=02:00:00:00:00:01", 100, false}, {"ip,nw_dst=10.0.0.1", 100, false}, {"ip,nw_dst=10.0.0.0/8", 100, true},
	} {
		if got := Wide(flowtest.Mod("delete "+c.match), c.removed); got != c.want {
			t.Errorf("deleting %d rules by %q is wide: %v", c.removed, c.match, got)
		}
	}
}

func rule(line string) *flow.Rule { return &flowtest.Mod(line + " actions=drop").Rule }

func TestARuleComesBackAtAnyPriority(t *testing.T) {
	var a Awaited
	wiped := []flow.Change{{Old: rule("priority=1,ip")}, {Old: rule("priority=2,ip")}, {Old: rule("arp")}}
	a.Wipe(wiped)
	a.Wipe(wiped) // Faucet wipes twice on connecting
	for _, c := range []struct {
		add     string
		returns bool
		missing int
	}{{"table=1,arp", false, 2}, {"priority=9,arp", true, 1}, {"arp", false, 1}, {"priority=3,ip", true, 1}, {"priority=4,ip", true, 0}} {
		if got := a.Return(rule(c.add)); got != c.returns || a.Len() != c.missing {
			t.Errorf("%s brings a rule back: %v; %d matches are missing", c.add, got, a.Len())
		}
	}
}

func group(command uint16, id uint32) *event.Event {
	return &event.Event{Kind: event.Message, Raw: ofp.GroupMod{Command: command, ID: id}.Encode(ofp.V13, 0)}
}

func TestOnlyTheGroupsThatChangeAreSent(t *testing.T) {
	var rules flow.Table
	must.Do(rules.Apply(flowtest.Mod("arp actions=group:2")))
	before := new(objects.Set)
	before.Note(group(ofp.CommandAdd, 1).Raw)
	before.Note(group(ofp.CommandAdd, 2).Raw)
	events := []*event.Event{group(ofp.CommandDelete, ofp.AllGroups), group(ofp.CommandAdd, 1), group(ofp.CommandAdd, 3)}
	names := func(messages []Message) (ids []uint32) {
		for _, m := range messages {
			keys, _ := objects.Keys(m.Raw)
			ids = append(ids, keys[0].ID)
		}
		return ids
	}
	p, ok := Make(&rules, before, events)
	if !ok || !slices.Equal(names(p.Objects), []uint32{3}) || !slices.Equal(names(p.Unused), []uint32{2}) {
		t.Fatalf("the plan is %+v", p)
	}
	if got := flowtest.Text(p.Mods); len(p.Mods) != 1 || p.Mods[0].Command != flow.DeleteStrict {
		t.Errorf("for the rule of the wiped group it has %s", got)
	}
	for name, refused := range map[string]*event.Event{
		"a second add of a group": group(ofp.CommandAdd, 1),
		"a rule of a wiped group": {Mod: *flowtest.Mod("ip actions=group:2")},
	} {
		if _, ok := Make(&rules, before, append(events, refused)); ok {
			t.Errorf("%s was planned, and would lose its error", name)
		}
	}
}
