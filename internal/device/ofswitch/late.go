package ofswitch

import (
	"sync"

	"tailor/backends"
	"tailor/internal/openflow/ofp"
)

// recentMods is how many mods a connection remembers after their barrier.
const recentMods = 4096

// recent remembers the latest mods that the switch has confirmed. One that
// answers barriers early may still refuse them, and that error is passed on as
// the answer to the controller's own message. It is safe for concurrent use.
type recent struct {
	mu    sync.Mutex
	mods  []sentMod
	next  int    // the oldest, once there are recentMods
	until uint32 // the transaction id of the newest
}

type sentMod struct {
	xid  uint32
	wire ofp.Message // as the controller sent it
}

// remember takes steps whose transaction ids count up from first.
func (r *recent) remember(first uint32, steps []backends.Step) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.until = first + uint32(len(steps)) - 1
	for i := max(0, len(steps)-recentMods); i < len(steps); i++ {
		m := sentMod{first + uint32(i), steps[i].Mod.Wire}
		switch {
		case m.wire == nil:
		case len(r.mods) < recentMods:
			r.mods = append(r.mods, m)
		default:
			r.mods[r.next], r.next = m, (r.next+1)%recentMods
		}
	}
}

// lateError reports whether m refuses a mod that was confirmed, and returns it as its sender expects it.
func (r *recent) lateError(m ofp.Message) (restated ofp.Message, late bool) {
	if m.Type() != ofp.TypeError {
		return nil, false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if m.XID() <= firstXID || m.XID() > r.until {
		return nil, false
	}
	for _, sent := range r.mods {
		if sent.xid == m.XID() {
			return ofp.Restate(m, sent.wire)
		}
	}
	return nil, false
}
