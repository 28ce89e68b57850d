package serve

import (
	"testing"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

func TestOnlyWhatMayStandAloneGoesAheadOfTheDisk(t *testing.T) {
	spell := map[rune]trace.Event{
		'a': {Kind: trace.Mod},
		'd': {Kind: trace.Mod, Mod: flow.Mod{Command: flow.DeleteStrict}},
		'w': {Kind: trace.Mod, Mod: flow.Mod{Command: flow.Delete}},
		'p': {Kind: trace.Message, Raw: ofp.New(ofp.V13, ofp.TypePacketOut, 1, nil)},
		'|': {Kind: trace.Barrier},
	}
	for said, want := range map[string]int{
		"a|": 1, "d|": 1, "ap": 2, "aap": 3, "dpaapa|": 6,
		"a": 0, "w|": 0, "da|": 0, "aa|": 0, "dap": 0, "apda|": 2,
	} {
		var events []trace.Event
		for _, letter := range said {
			events = append(events, spell[letter])
		}
		if got := repeatableRun(events); got != want {
			t.Errorf("of %q, %d events go early, want %d", said, got, want)
		}
	}
}
