package tc

import (
	"math"
	"time"

	"tailor/flow"
)

// An expiry is a rule that has timed out.
type expiry struct {
	reading
	hard bool
}

// expire deletes the rules that have timed out. tc has no timeouts, but the
// kernel knows each filter's age and idle time, so they outlast a restart of
// tailor. A rule is looked at only once it can be due.
func (t *table) expire(now time.Time) (expired []expiry, err error) {
	asked := map[*flow.Rule][]*request{}
	var requests []*request
	for r := range t.timed {
		if e := t.entries[r]; !now.Before(e.due) {
			asked[r] = t.gets(r, e.handle)
			requests = append(requests, asked[r]...)
		}
	}
	if err := t.socket.exchange(requests); err != nil {
		return nil, err
	}
	var deletes []*request
	for r, gets := range asked {
		e, used := t.entries[r], t.usageIn(gets)
		hard, idle := left(r.HardTimeout, e.aged+used.age), left(r.IdleTimeout, used.idle)
		if min(hard, idle) > 0 {
			e.due = now.Add(min(hard, idle))
			continue
		}
		expired = append(expired, expiry{reading{r, e.total(used)}, hard <= 0})
		deletes = append(deletes, t.deletes(r, e.handle)...)
		t.commit(flow.Change{Old: r}, nil)
	}
	if err := t.mustRun(deletes); err != nil {
		return nil, err
	}
	return expired, t.dropIdleSplits()
}

// left returns what remains of a timeout in seconds, of which zero means never.
func left(timeout uint16, spent time.Duration) time.Duration {
	if timeout == 0 {
		return math.MaxInt64
	}
	return time.Duration(timeout)*time.Second - spent
}
