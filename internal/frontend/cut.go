package frontend

import (
	"time"

	"tailor/flow"
	"tailor/internal/reload"
)

// This file tells a reload that was cut short from one that has revoked rules. Only what comes next can show that.

// A Cut is a reload that ended before its rules were back.
type Cut struct {
	// Missing is how many rules were deleted for that.
	Missing int
	// Cause is what ended it. It is empty for silence, of which so much was seen until the first rule came back.
	Cause   string
	Silence time.Duration
}

// cutShort remembers a reload that has ended with rules missing. If they come after all, it was cut short.
type cutShort struct {
	Cut
	awaited reload.Awaited
	last    time.Time
}

// cutMemory is how long a reload's missing rules are remembered, beyond the silence that has ended it.
const cutMemory = 30 * time.Second

// checkCut returns the last reload if mods that are about to be committed bring back one of its rules, and else nil.
func (f *Front) checkCut(mods []*flow.Mod, now time.Time) *Cut {
	c := f.cut
	if c == nil || now.Sub(c.last) > f.config.ReloadWait+cutMemory {
		f.cut = nil
		return nil
	}
	for _, m := range mods {
		// Another reload may well grant again what the last has revoked. But Faucet, on
		// connecting, repeats its wipe after the pause, and that one finds nothing.
		if f.wipesWidely(m) {
			f.cut = nil
			return nil
		}
		// A rule with a timeout is most likely learnt, and has come back only because it had gone.
		if m.Command == flow.Add && !m.Expires() && c.awaited.Return(&m.Rule) {
			f.cut, c.Silence = nil, now.Sub(c.last)
			return &c.Cut
		}
	}
	return nil
}
