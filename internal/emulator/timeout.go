package emulator

import (
	"cmp"
	"time"

	"tailor/flow"
	"tailor/internal/ofp"
	"tailor/internal/trace"
)

// A ledger knows when each rule was last written, and when it will time out.
// There is no traffic, so an idle timeout runs like a hard one.
type ledger struct {
	written map[flow.Key]time.Time
	next    time.Time // no later than the first timeout; zero if none is to come
}

func (l *ledger) add(r *flow.Rule, now time.Time) {
	l.written[r.Key()] = now
	l.watch(r)
}

func (l *ledger) watch(r *flow.Rule) {
	if at, _ := l.expiry(r); r.Expires() && (l.next.IsZero() || at.Before(l.next)) {
		l.next = at
	}
}

func (l *ledger) expiry(r *flow.Rule) (at time.Time, reason uint8) {
	seconds := min(cmp.Or(r.IdleTimeout, r.HardTimeout), cmp.Or(r.HardTimeout, r.IdleTimeout))
	if reason = ofp.RemovedIdleTimeout; seconds == r.HardTimeout {
		reason = ofp.RemovedHardTimeout
	}
	return l.written[r.Key()].Add(time.Duration(seconds) * time.Second), reason
}

func (l *ledger) age(r *flow.Rule) time.Duration { return time.Since(l.written[r.Key()]) }

// expire deletes the rules whose time is up, at a delete's cost.
func (a *agent) expire() error {
	now := time.Now()
	if a.rules.next.IsZero() || now.Before(a.rules.next) {
		return nil
	}
	var deletes []trace.Event
	a.rules.next = time.Time{}
	for r := range a.pipeline.Table().All() {
		if at, _ := a.rules.expiry(r); r.Expires() && !at.After(now) {
			deletes = append(deletes, trace.Event{Mod: flow.Mod{Command: flow.DeleteStrict, Rule: *r}})
		} else {
			a.rules.watch(r)
		}
	}
	a.hardware.clock.arrive(now)
	for i := range deletes {
		if err := a.pipeline.Push(a.ctx, &deletes[i], now); err != nil {
			return err
		}
	}
	return a.pipeline.Flush(a.ctx, now)
}

// removed sends the flow-removed message that r may have asked for.
func (a *agent) removed(r *flow.Rule) {
	at, reason := a.rules.expiry(r)
	if !r.Expires() || at.After(time.Now()) {
		reason = ofp.RemovedDelete
	}
	if m := a.face.Removed(r, reason); m != nil {
		a.announce(m)
	}
	delete(a.rules.written, r.Key())
}
