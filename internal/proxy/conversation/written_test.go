package conversation

import (
	"slices"
	"testing"

	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
)

// These conversations take too many steps to come up often by chance. Each inner list is one burst.
var written = map[string][][]string{
	"a rule does not inherit the counters of one that had moved to its priority": {
		{"priority=12,ip,send_flow_rem actions=output:2", "packet"},
		{"priority=50,tcp actions=learn(table=2,priority=9,eth_type=0x800,NXM_OF_IP_DST[])"},
		{"delete"},
		{"priority=12,ip,send_flow_rem actions=output:2"},
		{"delete"},
	},
	"a removal has its rule's priority after a refused add of that match": {
		{"priority=12,ip,send_flow_rem actions=group:1"},
		{"priority=13,ip,send_flow_rem actions=output:2"},
		{"delete"},
	},
}

func TestWrittenConversations(t *testing.T) {
	renumbering := modes[slices.IndexFunc(modes, func(m mode) bool { return m.name == "renumber-groups" })]
	for name, bursts := range written {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := &author{script: script{version: ofp.V13}, encoder: ofp.Encoder{Version: ofp.V13}}
			for _, lines := range bursts {
				var messages []message
				for _, line := range lines {
					messages = append(messages, a.line(line))
				}
				a.steps = append(a.steps, step{messages: messages})
			}
			if difference := newRig(t, renumbering).play(a.script); difference != "" {
				t.Errorf("%s\n%v", difference, a.script)
			}
		})
	}
}

// line returns a flow-mod, or for "packet" one that the switch is to look up.
func (a *author) line(text string) message {
	if text == "packet" {
		return a.say(text, oftest.Probe(a.version, [4]byte{10, 0, 0, 1}))
	}
	return a.mod(text)
}
