package conversation

import (
	"strings"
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
	"a moved rule that has idled out is in no sum": func(a *author) {
		a.lines("priority=12,ip,idle_timeout=500 actions=output:2")
		a.burst(a.packet())
		a.lines(moveEveryRule)
		a.steps = append(a.steps, step{happening: timePasses})
		a.burst(a.say("count the rules", ofp.CountQuery(a.version, 0)))
	},
	"a rule can move twice in one bundle": func(a *author) {
		a.lines("priority=2,arp actions=drop")
		a.burst(a.bundled([]message{
			a.mod("priority=24,ip actions=drop"), a.mod("priority=21,in_port=1 actions=drop"),
			a.mod("priority=19,tcp actions=drop"), a.mod("priority=4,in_port=1 actions=drop"),
		})...)
	},
}

func TestWrittenConversations(t *testing.T) {
	for _, m := range modes {
		if !strings.HasPrefix(m.name, "renumber") {
			continue
		}
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, m)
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
}

// lines adds a burst of flow-mods.
func (a *author) lines(lines ...string) {
	var messages []message
	for _, line := range lines {
		messages = append(messages, a.mod(line))
	}
	a.burst(messages...)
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
