package pipeline

import (
	"time"

	"tailor/flow"
)

var never time.Time

const (
	// expiryTick is the least time between two searches for expired rules.
	expiryTick = 100 * time.Millisecond
	// expiryGrace is how long an OpenFlow switch is given to expire a rule
	// itself. Forgetting one that it still holds could make us skip its delete.
	expiryGrace = 3 * time.Second
)

// deadlines follows the rules that have a hard timeout. Idle timeouts depend on
// traffic, which only the switch sees.
type deadlines struct {
	at   map[flow.Key]time.Time
	next time.Time // no later than the first, give or take a tick
}

// follow restarts the timer of each changed rule, as Open vSwitch does.
func (d *deadlines) follow(changes []flow.Change, now time.Time) {
	for _, c := range changes {
		if c.New != nil && c.New.HardTimeout != 0 {
			d.set(c.New.Key(), now.Add(time.Duration(c.New.HardTimeout)*time.Second))
		} else if c.Old != nil && c.Old.HardTimeout != 0 {
			delete(d.at, c.Old.Key())
		}
	}
}

func (d *deadlines) set(k flow.Key, at time.Time) {
	if d.at == nil {
		d.at = map[flow.Key]time.Time{}
	}
	if len(d.at) == 0 || at.Before(d.next) {
		d.next = at
	}
	d.at[k] = at
}

// Deadline returns when a rule's hard timeout ends, if it has one.
func (p *Pipeline) Deadline(r *flow.Rule) (time.Time, bool) {
	at, ok := p.deadlines.at[r.Key()]
	return at, ok
}

// SetDeadline corrects the end of a loaded rule's hard timeout.
func (p *Pipeline) SetDeadline(r *flow.Rule, at time.Time) {
	if _, ok := p.Deadline(r); ok {
		p.deadlines.set(r.Key(), at)
	}
}

func (p *Pipeline) grace() time.Duration {
	if p.traits().Passive {
		return 0
	}
	return expiryGrace
}

// NextExpiry returns when to call Expired, or false if no rule has a hard timeout.
func (p *Pipeline) NextExpiry() (time.Time, bool) {
	return p.deadlines.next.Add(p.grace()), len(p.deadlines.at) > 0
}

// Expired returns the rules whose hard timeout has ended, for [Pipeline.Remove].
func (p *Pipeline) Expired(now time.Time) []*flow.Rule {
	if at, ok := p.NextExpiry(); !ok || now.Before(at) {
		return nil
	}
	d, now := &p.deadlines, now.Add(-p.grace())
	d.next = now.Add(1 << 16 * time.Second)
	var expired flow.Table // for an order that does not depend on the map's
	for key, at := range d.at {
		if !at.After(now) {
			expired.Commit(flow.Change{New: p.table.Get(key)})
		} else if at.Before(d.next) {
			d.next = at
		}
	}
	if soonest := now.Add(expiryTick); d.next.Before(soonest) {
		d.next = soonest
	}
	return expired.Sorted()
}
