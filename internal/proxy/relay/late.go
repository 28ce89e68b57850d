package relay

import (
	"slices"
	"sync"

	"tailor/internal/openflow/ofp"
)

// Some switches answer a barrier before they are through with what came before
// it. The late answer then arrives unasked, or amid another's answers, and only
// its transaction id tells whose it is.

// recentRequests is how many transaction ids a session remembers.
const recentRequests = 4096

// requests are the latest transaction ids of a session. They are safe for concurrent use.
type requests struct {
	mu   sync.Mutex
	xids []uint32
	next int // the oldest, once there are recentRequests
}

func (r *requests) note(m ofp.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.xids) < recentRequests {
		r.xids = append(r.xids, m.XID())
		return
	}
	r.xids[r.next], r.next = m.XID(), (r.next+1)%recentRequests
}

func (r *requests) has(reply ofp.Message) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Contains(r.xids, reply.XID())
}

// routeLate gives an answer to a session that has asked for it, and reports whether there is one.
func (r *Relay) routeLate(reply ofp.Message) bool {
	if s := r.sole(); s != nil {
		s.send(reply)
		return true
	}
	for _, s := range r.all() {
		if s.version == reply.Version() && s.asked.has(reply) {
			s.send(reply)
			return true
		}
	}
	return false
}

// isEvent reports whether a switch sends m to all its controllers, and not in answer to one.
func isEvent(m ofp.Message) bool {
	switch m.Type() {
	case ofp.TypePacketIn, ofp.TypeFlowRemoved, ofp.TypePortStatus, ofp.TypeRoleStatus, ofp.TypeTableStatus,
		ofp.TypeRequestForward, ofp.TypeControllerStatus, ofp.TypeExperimenter:
		return true
	}
	return false
}
