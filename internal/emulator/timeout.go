package emulator

import (
	"time"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// timers know the age of each rule, and when it will time out. There is no
// traffic, so an idle timeout counts from the add.
type timers struct {
	rules map[flow.Key]history
	next  time.Time // no later than the first timeout; zero if none is to come
}

// A modify restarts a rule's hard timeout, but neither its idle timeout nor its age.
type history struct{ added, written time.Time }

func (l *timers) write(r *flow.Rule, added bool, now time.Time) {
	h := l.rules[r.Key()]
	h.written = now
	if added {
		h.added = now
	}
	l.rules[r.Key()] = h
	l.watch(r)
}

func (l *timers) watch(r *flow.Rule) {
	if at, _ := l.expiry(r); r.Expires() && (l.next.IsZero() || at.Before(l.next)) {
		l.next = at
	}
}

func (l *timers) expiry(r *flow.Rule) (at time.Time, reason uint8) {
	h := l.rules[r.Key()]
	idle := h.added.Add(time.Duration(r.IdleTimeout) * time.Second)
	hard := h.written.Add(time.Duration(r.HardTimeout) * time.Second)
	if idlesFirst := r.IdleTimeout != 0 && idle.Before(hard); idlesFirst || r.HardTimeout == 0 {
		return idle, ofp.RemovedIdleTimeout
	}
	return hard, ofp.RemovedHardTimeout
}

func (l *timers) age(r *flow.Rule) time.Duration { return time.Since(l.rules[r.Key()].added) }

// expire deletes the rules whose time is up, at a delete's cost.
func (a *agent) expire() error {
	now := time.Now()
	if a.rules.next.IsZero() || now.Before(a.rules.next) {
		return nil
	}
	var deletes []flow.Mod
	a.rules.next = time.Time{}
	for r := range a.tables.Table().All() {
		if at, _ := a.rules.expiry(r); r.Expires() && !at.After(now) {
			deletes = append(deletes, flow.Mod{Command: flow.DeleteStrict, Rule: *r})
		} else {
			a.rules.watch(r)
		}
	}
	a.hardware.clock.arrive(now)
	for i := range deletes {
		if full := a.window.Add(&deletes[i], now); !full {
			continue
		}
		if err := a.flush(); err != nil {
			return err
		}
	}
	return a.flush()
}

// removed sends the flow-removed message that r may have asked for.
func (a *agent) removed(r *flow.Rule, withGroup bool) {
	at, reason := a.rules.expiry(r)
	if !r.Expires() || at.After(time.Now()) {
		reason = ofp.RemovedDelete
	}
	if withGroup {
		reason = ofp.RemovedGroupDelete
	}
	if m := a.responder.Removed(r, reason); m != nil {
		a.announce(m)
	}
	delete(a.rules.rules, r.Key())
}
