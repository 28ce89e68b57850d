package effects

import (
	"slices"
	"testing"

	"tailor/internal/testing/flowtest"
)

func TestEffects(t *testing.T) {
	for line, want := range map[string]struct {
		transient, onRemoval bool
		learned              []uint8
	}{
		"ip actions=output:1":                            {},
		"ip actions=resubmit(,4)":                        {},
		"send_flow_rem,ip actions=drop":                  {onRemoval: true},
		"idle_timeout=1 actions=drop":                    {transient: true, onRemoval: true},
		"tcp actions=fin_timeout(idle_timeout=1)":        {transient: true, onRemoval: true},
		"actions=learn(NXM_OF_IN_PORT[])":                {onRemoval: true, learned: []uint8{1}},
		"actions=clone(learn(table=9,NXM_OF_IN_PORT[]))": {onRemoval: true, learned: []uint8{9}},
	} {
		r := &flowtest.Mod(line).Rule
		if Transient(r) != want.transient || OnRemoval(r) != want.onRemoval || !slices.Equal(LearnedTables(r), want.learned) {
			t.Errorf("%s: transient %v, on removal %v, learns into %v", line, Transient(r), OnRemoval(r), LearnedTables(r))
		}
	}
}
