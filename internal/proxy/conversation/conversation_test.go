package conversation

import (
	"cmp"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/fitness"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

var (
	seeds     = flag.Int("seeds", 160, "how many conversations to play")
	firstSeed = flag.Int("first-seed", 0, "the seed of the first")
)

var modes = []mode{
	{name: "shared", slots: 8},
	{name: "shared-merging", settings: serve.Settings{MergeBarriers: new(true)}, slots: 64},
	{name: "exclusive", settings: serve.Settings{Exclusive: new(true)}, slots: 8},
	{name: "exclusive-merging", settings: serve.Settings{Exclusive: new(true), MergeBarriers: new(true)}, slots: 64},
	{name: "renumber", settings: serve.Settings{Renumber: new(true), MergeBarriers: new(true)}, slots: 64},
	{name: "renumber-shift", settings: serve.Settings{Renumber: new(true)}, driver: profiles.Shift, slots: 8},
	{name: "renumber-groups", settings: serve.Settings{Renumber: new(true)}, driver: profiles.Groups, slots: 64},
	{name: "renumber-holes", settings: serve.Settings{Renumber: new(true), MergeBarriers: new(true)}, driver: profiles.Holes, slots: 36},
}

// scriptsPerServe keeps what serve learns of a switch, as that a table is learned into, from lasting.
const scriptsPerServe = 25

func TestConversations(t *testing.T) {
	for i, m := range modes {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			r, played := newRig(t, m), 0
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				if seed%len(modes) != i {
					continue
				}
				played++
				if played%scriptsPerServe == 0 {
					r.restartServe()
				}
				s := write(uint64(seed))
				if difference := r.play(s); difference != "" {
					s, difference = r.shrink(s, difference)
					t.Fatalf("seed %d: %s\n%v", seed, difference, s)
				}
			}
		})
	}
}

func (r *rig) restartServe() {
	r.stopServe()
	r.startServe()
}

// shrink leaves out steps, and then single messages, for as long as there is a difference.
func (r *rig) shrink(s script, difference string) (script, string) {
	deadline := time.Now().Add(15 * time.Second)
	try := func(steps []step) {
		if time.Now().After(deadline) {
			return
		}
		if d := r.play(script{s.version, steps}); d != "" {
			s.steps, difference = steps, d
		}
	}
	for i := len(s.steps) - 1; i >= 0; i-- {
		try(slices.Concat(s.steps[:i], s.steps[i+1:]))
	}
	for i := len(s.steps) - 1; i >= 0; i-- {
		for j := len(s.steps[i].messages) - 1; j >= 0; j-- {
			if s.steps[i].messages[j].raw.Type() == ofp.TypeRoleRequest {
				continue
			}
			steps := slices.Clone(s.steps)
			steps[i].messages = slices.Concat(steps[i].messages[:j], steps[i].messages[j+1:])
			try(steps)
		}
	}
	return s, difference
}

// A game is one script being played.
type game struct {
	*rig
	controllers pair
	// rebooted says that tailor has restored the rules, without their counters and the flags that only steered their adds.
	rebooted bool
}

// play returns the first difference between the two sides, or "".
func (r *rig) play(s script) string {
	r.wipe()
	g := &game{rig: r, controllers: r.connect(s.version)}
	defer func() {
		g.controllers.close()
		if r.Failed() {
			r.Logf("while playing %v", s)
		}
	}()
	for i, st := range s.steps {
		if difference := g.step(st); difference != "" {
			return fmt.Sprintf("step %d: %s", i+1, difference)
		}
	}
	return cmp.Or(g.compareEvents(), g.compareSwitches())
}

func (g *game) step(st step) string {
	if st.happening == burst {
		return g.burst(st.messages)
	}
	if st.happening == timePasses {
		g.endTimeouts()
		return g.compareEvents()
	}
	difference := g.compareEvents()
	g.controllers.close()
	switch st.happening {
	case serveRestarts:
		g.restartServe()
	case switchReboots:
		g.ovs.Run("ovs-vsctl", "del-br", "tailored")
		g.await(bus.Connecting)
		g.addBridge("tailored")
		g.await(bus.Connected)
		g.rebooted = true
	}
	g.controllers = g.connect(g.controllers[0].Version())
	if st.happening == switchReboots {
		g.touchObjects()
	}
	return difference
}

// touchObjects modifies each group and meter. Until then, tailor would let the controller add again one that it has restored.
func (g *game) touchObjects() {
	p := g.connect(ofp.V13)
	defer p.close()
	a := author{script: script{version: ofp.V13}}
	for _, c := range p {
		for _, id := range []uint32{1, 2} {
			c.Sync(a.object(ofp.CommandModify, id, false).raw, a.object(ofp.CommandModify, id, true).raw)
		}
	}
}

func (g *game) endTimeouts() {
	timed := func(bridge string) bool {
		return strings.Contains(g.ovs.Ofctl("--no-stats", "dump-flows", bridge), "_timeout")
	}
	g.ovs.Run("ovs-appctl", "time/warp", "70000000")
	testenv.Eventually(g, "the rules time out", func() bool {
		return !timed("direct") && !timed("tailored")
	})
}

func (g *game) burst(messages []message) string {
	var raw []ofp.Message
	changesRole := slices.ContainsFunc(messages, func(m message) bool { return m.raw.Type() == ofp.TypeRoleRequest })
	if changesRole {
		// A slave gets no events, so those that are owed must come first.
		if difference := g.compareEvents(); difference != "" {
			return difference
		}
		g.generation += 10
	}
	for _, m := range messages {
		if role, err := ofp.ParseRole(m.raw); err == nil {
			role.Generation += g.generation
			m.raw = role.Encode(m.raw.Version(), m.raw.XID())
		}
		raw = append(raw, m.raw)
	}
	return compare("answers", g.describe(g.controllers[0].Sync(raw...)), g.describe(g.controllers[1].Sync(raw...)))
}

func (g *game) compareEvents() (difference string) {
	for deadline := time.Now().Add(time.Second); ; time.Sleep(time.Millisecond) {
		var events [2][]string
		for i, c := range g.controllers {
			awaitEvents(c)
			c.Sync()
			events[i] = slices.Sorted(slices.Values(g.describe(c.Unasked)))
		}
		difference = compare("events", events[0], events[1])
		if difference == "" || time.Now().After(deadline) {
			return difference
		}
	}
}

// compareSwitches compares what the controller reads, and what tailor believes and the switch holds.
func (g *game) compareSwitches() string {
	p := g.connect(ofp.V15)
	defer p.close()
	query := must.Get((&ofp.Encoder{Version: ofp.V15}).FlowQuery(1, nil))
	difference := cmp.Or(
		compare("rules", g.describe(p[0].Sync(query)), g.describe(p[1].Sync(query))),
		compare("groups and meters", p[0].Objects(), p[1].Objects()))

	behind := oftest.Dial(g, g.tailored, ofp.V15)
	defer behind.Close()
	return cmp.Or(difference, compare("rules in the order of the switch", order(p[0].Flows()), order(behind.Flows())))
}

// order lists each rule without its priority, with the rules above it that overlap it.
func order(stats []ofp.FlowStats) (lines []string) {
	stats = slices.DeleteFunc(stats, func(s ofp.FlowStats) bool { return s.Rule.Match == fitness.Shapes[0] })
	for _, s := range stats {
		above := 0
		for _, other := range stats {
			r, o := &s.Rule, &other.Rule
			if r.Table != tiedTable && o.Table == r.Table && o.Priority > r.Priority && o.Match.Overlaps(&r.Match) {
				above++
			}
		}
		lines = append(lines, fmt.Sprint(s.Rule.Table, " ", s.Rule.Match, " ", s.Rule.Actions, " beneath ", above))
	}
	slices.Sort(lines)
	return lines
}

// describe gives messages byte for byte, but rules without their ages and in any order.
func (g *game) describe(messages []ofp.Message) (lines []string) {
	rule := func(s ofp.FlowStats) string {
		if g.rebooted {
			s.Packets, s.Bytes = 0, 0
			s.Rule.Flags &^= flow.CheckOverlap | flow.ResetCounts
		}
		if g.controllers[0].Version() == ofp.V10 {
			s.Rule.Flags &^= flow.ResetCounts // it only tells whether an add or a modify made the rule, and only in later versions
		}
		return fmt.Sprintf("%v flags %d, %d packets, %d bytes", &s.Rule, s.Rule.Flags, s.Packets, s.Bytes)
	}
	for _, m := range messages {
		page, _, notRules := new(ofp.Decoder).FlowStats(m)
		removal, notRemoval := ofp.ParseFlowRemoved(m)
		sums, isSums := ofp.ParseAggregate(m)
		switch {
		case notRules == nil:
			first := len(lines)
			for _, s := range page {
				lines = append(lines, rule(s))
			}
			slices.Sort(lines[first:])
		case notRemoval == nil:
			lines = append(lines, fmt.Sprint("removed for reason ", removal.Reason, ": ", rule(removal.FlowStats)))
		case isSums && g.rebooted:
			lines = append(lines, fmt.Sprint(sums.Rules, " rules"))
		case m.Type() == ofp.TypeError:
			lines = append(lines, fmt.Sprintf("%v for %#x: %x", oftest.Code(m), m.XID(), []byte(m)))
		default:
			lines = append(lines, fmt.Sprintf("%v %x", m.Type(), []byte(m)))
		}
	}
	return lines
}

func compare(what string, direct, tailored []string) string {
	if slices.Equal(direct, tailored) {
		return ""
	}
	for len(direct) > 0 && len(tailored) > 0 && direct[0] == tailored[0] {
		direct, tailored = direct[1:], tailored[1:]
	}
	for len(direct) > 0 && len(tailored) > 0 && direct[len(direct)-1] == tailored[len(tailored)-1] {
		direct, tailored = direct[:len(direct)-1], tailored[:len(tailored)-1]
	}
	return fmt.Sprintf("the %s differ; directly\n\t%s\nand through tailor\n\t%s", what, strings.Join(direct, "\n\t"), strings.Join(tailored, "\n\t"))
}
