package conversation

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
)

// The rule of this line learns, so its table gets the controller's priorities back, and every rule there moves.
const moveEveryRule = "priority=50,tcp actions=learn(table=0,priority=9,eth_type=0x800,NXM_OF_IP_DST[])"

// These conversations take too many steps to come up often by chance.
var written = map[string]func(a *author){
	"a rule does not inherit the counters of one that had moved to its priority": func(a *author) {
		a.lines("priority=12,ip,send_flow_rem actions=output:2")
		a.burst(a.packet())
		a.lines(moveEveryRule)
		a.lines("delete")
		a.lines("priority=12,ip,send_flow_rem actions=output:2")
		a.lines("delete")
	},
	"a removal has its rule's priority after a refused add of that match": func(a *author) {
		a.lines("priority=12,ip,send_flow_rem actions=group:1")
		a.lines("priority=13,ip,send_flow_rem actions=output:2")
		a.lines("delete")
	},
	"a rule whose priority shifts in a reload loses the flags of its old add": func(a *author) {
		a.lines("priority=12,ip,reset_counts actions=output:2")
		a.burst(a.packet())
		a.lines("delete table=0", "priority=13,ip actions=output:2")
		a.burst(a.packet())
	},
	"a moved rule that has idled out is in no sum": func(a *author) {
		a.lines("priority=12,ip,idle_timeout=500 actions=output:2")
		a.burst(a.packet())
		a.lines(moveEveryRule)
		a.steps = append(a.steps, step{happening: timePasses})
		a.burst(a.say("count the rules", ofp.CountQuery(a.version, 0)))
	},
}

func TestWrittenConversations(t *testing.T) {
	whileRenumbering(t, func(t *testing.T, r *rig) {
		for name, compose := range written {
			a := &author{script: script{version: ofp.V14}, encoder: ofp.Encoder{Version: ofp.V14}}
			compose(a)
			if difference := r.play(a.script); difference != "" {
				t.Errorf("%s: %s\n%v", name, difference, a.script)
			}
			r.wipe()
			r.restartServe()
		}
	})
}

// A bundle of many adds to one table moves some rules several times before the switch sees any of it.
func TestCrowdedBundles(t *testing.T) {
	whileRenumbering(t, func(t *testing.T, r *rig) {
		for seed := *firstSeed; seed < *firstSeed+*seeds/4; seed++ {
			a := &author{Rand: rand.New(rand.NewPCG(uint64(seed), 1)), script: script{version: ofp.V14}, encoder: ofp.Encoder{Version: ofp.V14}}
			a.flags = a.oneIn(2)
			var lines []string
			for _, priority := range a.Perm(40)[:min(20, r.slots)] {
				timeout := pick(a, "", "", "", ",hard_timeout=600")
				lines = append(lines, fmt.Sprintf("priority=%d,%s%s%s actions=drop", priority+1, pick(a, matches[1:]...), timeout, a.flag("send_flow_rem")))
			}
			before := len(lines) / 3
			for _, line := range lines[:before] {
				a.lines(line)
			}
			a.burst(a.packet())
			a.burst(a.bundled(a.mods(lines[before:]))...)
			if difference := r.play(a.script); difference != "" {
				s, difference := r.shrink(a.script, difference)
				t.Fatalf("seed %d: %s\n%v", seed, difference, s)
			}
		}
	})
}

func whileRenumbering(t *testing.T, test func(*testing.T, *rig)) {
	for _, m := range modes {
		if m.settings.Renumber != nil {
			t.Run(m.name, func(t *testing.T) {
				t.Parallel()
				test(t, newRig(t, m))
			})
		}
	}
}

// lines adds a burst of flow-mods.
func (a *author) lines(lines ...string) { a.burst(a.mods(lines)...) }

func (a *author) mods(lines []string) (messages []message) {
	for _, line := range lines {
		messages = append(messages, a.mod(line))
	}
	return messages
}

func (a *author) packet() message {
	return a.say("packet", oftest.Probe(a.version, [4]byte{10, 0, 0, 1}))
}

func (a *author) bundled(messages []message) []message {
	bundle := []message{a.bundleControl("open a bundle", ofp.BundleOpen)}
	for _, m := range messages {
		bundle = append(bundle, inBundle(m))
	}
	return append(bundle, a.bundleControl("commit it", ofp.BundleCommit))
}
