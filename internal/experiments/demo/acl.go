package demo

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"text/tabwriter"

	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/serve"
	"tailor/profiles"
)

const (
	aclLines    = 200
	newLine     = aclLines / 2
	aclCapacity = 512
	topPriority = 20_000
)

// An aclChange puts one line into the middle of an ACL whose priorities follow from the lines' positions.
type aclChange struct{ ways []way }

// A way is one row of the outcome.
type way struct {
	label string
	*trial
}

func newACLChange(profile *profiles.Profile, seed uint64) (*aclChange, error) {
	lines, err := workload.Generate("acl", aclLines+1, seed)
	if err != nil {
		return nil, err
	}
	before := numbered(slices.Delete(slices.Clone(lines), newLine, newLine+1))
	after := numbered(lines)
	wipe := flow.Mod{Command: flow.Delete}
	reload := scenario{capacity: aclCapacity, table: before, update: append([]flow.Mod{wipe}, addsOf(after)...), packets: packetsOf(lines, seed)}
	careful := reload
	careful.update = makeRoom(before, after)

	c := new(aclChange)
	add := func(label string, s scenario, settings serve.Settings) {
		c.ways = append(c.ways, way{label, &trial{scenario: s, name: fmt.Sprint("acl-", len(c.ways)), profile: profile, settings: settings}})
	}
	add("directly", reload, directly)
	add("through tailor --exclusive", reload, exclusive)
	add("through tailor --renumber", reload, renumbered)
	add("directly, moving each line", careful, directly)
	return c, nil
}

// numbered gives each line the priority below that of the line before.
func numbered(lines []*flow.Rule) []*flow.Rule {
	rules := make([]*flow.Rule, len(lines))
	for i, line := range lines {
		rules[i] = &flow.Rule{Match: line.Match, Actions: line.Actions, Priority: uint16(topPriority - i)}
	}
	return rules
}

// makeRoom is the update of a careful controller that keeps its numbering. From the last line up, it adds
// each at its new priority and then deletes it at its old one, until the new line has room.
func makeRoom(before, after []*flow.Rule) (update []flow.Mod) {
	for i := len(before) - 1; i >= newLine; i-- {
		old := flow.Rule{Match: before[i].Match, Priority: before[i].Priority}
		update = append(update, flow.Mod{Rule: *after[i+1]}, flow.Mod{Command: flow.DeleteStrict, Rule: old})
	}
	return append(update, flow.Mod{Rule: *after[newLine]})
}

// packetsOf returns a packet for each rule: its match, with the open bits of its fields drawn at random.
// A field that the rule leaves out counts as having a value that no rule names.
func packetsOf(rules []*flow.Rule, seed uint64) []flow.Match {
	rng := rand.New(rand.NewPCG(seed, 3))
	packets := make([]flow.Match, len(rules))
	for i, r := range rules {
		packets[i] = r.Match
		for field := range r.Match.Fields() {
			value, mask := r.Match.Get(field)
			for j := range mask {
				value[j] |= byte(rng.Uint32()) &^ mask[j]
			}
			packets[i] = packets[i].With(field, value, nil)
		}
	}
	return packets
}

func (c *aclChange) trials() (trials []*trial) {
	for _, w := range c.ways {
		trials = append(trials, w.trial)
	}
	return trials
}

func (c *aclChange) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, `1. One line goes into the middle of an ACL of %d lines.
The controller numbers the lines by position, wipes the table and sends it again.
A packet for each line is looked up after every mod. It is mistreated if it gets
neither its old actions nor its new ones. The last row is a more careful controller.

`, aclLines)
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(w, "%-26s\tmods sent\ttime\tpackets mistreated\tfirst load\t\n", "")
	for _, way := range c.ways {
		t := way.updated
		fmt.Fprintf(w, "%-26s\t%d\t%.0f ms\t%d of %d\t%.1f s\t\n", way.label, t.mods, t.ms, t.mistreated, len(way.packets), way.loaded.ms/1000)
	}
	w.Flush()
	return text.String()
}
