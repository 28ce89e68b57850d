package transform

import (
	"fmt"
	"strings"
	"testing"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/testing/flowtest"
	"tailor/profiles"
)

func profileWith(change func(*profiles.Profile)) *profiles.Profile {
	p := *profiles.Default()
	change(&p)
	return &p
}

// TestPlans shows each transformation. In want, "-" is a barrier and "=" ends a plan.
func TestPlans(t *testing.T) {
	tcam, exclusive := backends.Traits{Slots: true}, backends.Traits{Exclusive: true}
	slowModify := profileWith(func(p *profiles.Profile) { p.Cost.Modify, p.Cost.Overwrite = 30, 20 })
	for _, c := range []struct {
		name              string
		planner           Planner
		traits            backends.Traits
		table, mods, want string
	}{
		{name: "add and modify fold",
			mods: "priority=1 actions=1\nmodify_strict priority=1 actions=2",
			want: "add priority=1 actions=2"},
		{name: "delete then add resets the counters",
			mods: "delete_strict table=0,priority=1\npriority=1 actions=1",
			want: "add priority=1 actions=1\nmodify_strict reset_counts,priority=1 actions=1"},
		{name: "add then delete still deletes what another writer may have left",
			mods: "priority=1 actions=1\ndelete_strict table=0,priority=1",
			want: "delete_strict table=0,priority=1"},
		{name: "the only writer sends neither", traits: exclusive,
			mods: "priority=1 actions=1\ndelete_strict table=0,priority=1"},
		{name: "a mod that may fail is not folded away", planner: Planner{Vouch: func(*flow.Mod) bool { return false }},
			mods: "priority=1 actions=group:9\ndelete_strict table=0,priority=1",
			want: "add priority=1 actions=group:9\n=\ndelete_strict table=0,priority=1"},
		{name: "a flow-removed message is not folded away", traits: exclusive,
			mods: "send_flow_rem,priority=1 actions=1\ndelete_strict table=0,priority=1",
			want: "add send_flow_rem,priority=1 actions=1\n=\ndelete_strict table=0,priority=1"},
		{name: "a refreshed timeout is no no-op", traits: exclusive,
			table: "idle_timeout=5,priority=1 actions=1\npriority=2 actions=1",
			mods:  "idle_timeout=5,priority=1 actions=1\npriority=2 actions=1",
			want:  "add idle_timeout=5,priority=1 actions=1"},
		{name: "a wildcard keeps its place",
			mods: "delete in_port=2\nin_port=2 actions=1",
			want: "delete in_port=2\n=\nadd priority=32768,in_port=2 actions=1"},
		{name: "the only writer expands it", traits: tcam,
			table: "priority=1,ip actions=1\npriority=2,tcp actions=1",
			mods:  "delete\npriority=1,ip actions=1",
			want:  "delete_strict table=0,priority=2,tcp"},
		{name: "later tables fill first and empty last",
			table: "table=1,priority=1,udp actions=1",
			mods:  "delete_strict table=1,priority=1,udp\npriority=1 actions=goto_table:1\ntable=1,priority=1,tcp actions=1",
			want:  "add table=1,priority=1,tcp actions=1\n-\nadd priority=1 actions=goto_table:1\n-\ndelete_strict table=1,priority=1,udp"},
		{name: "the profile orders what does not overlap",
			planner: Planner{Profile: profileWith(func(p *profiles.Profile) { p.Order.Add = profiles.Ascending })},
			mods:    "priority=4,arp actions=1\npriority=2,ip actions=1\npriority=3,tcp actions=1\npriority=1,ipv6 actions=1",
			want:    "add priority=1,ipv6 actions=1\nadd priority=3,tcp actions=1\n-\nadd priority=2,ip actions=1\nadd priority=4,arp actions=1"},
		{name: "an overwrite where that is cheaper", planner: Planner{Profile: slowModify}, traits: exclusive,
			table: "cookie=7,priority=1 actions=1", mods: "modify_strict priority=1 actions=2",
			want: "add cookie=0x7,priority=1 actions=2"},
		{name: "a delete and an add where only the result counts", planner: Planner{Method: Fold, Profile: slowModify}, traits: exclusive,
			table: "priority=1 actions=1", mods: "modify_strict priority=1 actions=2",
			want: "delete_strict table=0,priority=1\n-\nadd priority=1 actions=2"},
		{name: "Tango defers a dependent mod", planner: Planner{Method: Sort}, traits: tcam,
			table: "priority=5 actions=1",
			mods:  "priority=1 actions=1\ndelete_strict table=0,priority=1\npriority=2 actions=1\ndelete_strict table=0,priority=5",
			want:  "delete_strict table=0,priority=5\nadd priority=2 actions=1\nadd priority=1 actions=1\ndelete_strict table=0,priority=1"},
		{name: "RT-M joins at one priority", planner: Planner{Method: Retype}, traits: tcam,
			table: "priority=5,tcp actions=1\npriority=1 actions=1",
			mods:  "priority=5,udp actions=2\ndelete_strict table=0,priority=5,tcp",
			want:  "rewrite priority=5,tcp actions=1: add priority=5,udp actions=2"},
		{name: "RT-M splits a slow modify", planner: Planner{Method: Retype, Profile: slowModify}, traits: tcam,
			table: "priority=1 actions=1", mods: "modify_strict priority=1 actions=2",
			want: "delete_strict table=0,priority=1\nadd priority=1 actions=2"},
	} {
		t.Run(c.name, func(t *testing.T) {
			table := new(flow.Table)
			for _, m := range flowtest.Mods(c.table) {
				table.Commit(flow.Change{New: &m.Rule})
			}
			var plans []string
			for batch := batchOf(flowtest.Mods(c.mods)); len(batch.Mods) > 0; {
				plan := c.planner.Plan(table, batch, c.traits)
				plans, batch = append(plans, show(plan)), batch.From(plan.Mods)
			}
			if got := strings.Join(plans, "\n=\n"); got != c.want {
				t.Errorf("got\n%s\nwant\n%s", got, c.want)
			}
		})
	}
}

func show(plan *Plan) string {
	var lines []string
	for _, s := range plan.Steps {
		if s.Wait {
			lines = append(lines, "-")
		}
		lines = append(lines, s.Mod.String())
		if s.Old != nil && s.New != nil && s.Old.Key() != s.New.Key() {
			lines[len(lines)-1] = fmt.Sprintf("rewrite %s: %s", s.Old, s.Mod)
		}
	}
	return strings.Join(lines, "\n")
}
