package reconcile

import (
	"slices"
	"sync"
	"time"

	"tailor/flow"
)

// A flow-removed message names an entry that is gone. It comes on each connection in its own time,
// perhaps after the priority has been given to another rule. So a notice is kept for each entry
// whose message would need correcting, until a while after it has gone.

// noticeLife is how long after an entry's end its messages may still come.
const noticeLife = 30 * time.Second

// A notice says how to report the removal of one entry.
type notice struct {
	record  Record
	key     flow.Key // as the switch reports it
	verdict Verdict
	retired time.Time // zero while the entry is believed to be there
	told    []*Listener
}

// A Verdict says what a controller is told of a removal.
type Verdict uint8

// The verdicts.
const (
	Shown    Verdict = iota
	Hidden           // the rule has only moved
	TimedOut         // tailor has deleted the entry, but the reason was its hard timeout
)

// A Listener stands for one connection on which the switch reports removals.
type Listener struct{ Since time.Time }

// notices are safe for concurrent use. Each change returns a function that takes it back, or nil.
type notices struct {
	reported func(flow.Match) flow.Match

	mu      sync.Mutex
	byKey   map[flow.Key][]*notice // oldest first
	retired []*notice              // likewise
	used    bool                   // belongs to the switch's goroutine
}

func (n *notices) reportedKey(key flow.Key) flow.Key {
	key.Match = n.reported(key.Match)
	return key
}

// follow takes the latest record of an entry.
func (n *notices) follow(r *Record, now time.Time) (undo func()) {
	return n.keep(r, reportsRemoval(r.Rule) && r.showsOtherwise(), now)
}

// hide sees to it that no controller is told of the removal of an entry, whatever its record.
func (n *notices) hide(entry *flow.Rule, now time.Time) (undo func()) {
	if reportsRemoval(entry) {
		n.keep(&Record{Rule: entry, Priority: entry.Priority}, true, now)
	}
	return n.retire(entry.Key(), Hidden, now)
}

func (n *notices) keep(r *Record, needed bool, now time.Time) (undo func()) {
	if !needed && !n.used {
		return nil
	}
	key := n.reportedKey(r.heldKey())
	n.mu.Lock()
	defer n.mu.Unlock()
	before := n.byKey[key]
	live := n.live(key)
	isRewritten := live != nil && !r.Written.Equal(live.record.Written)
	if live != nil && len(live.told) > 0 && isRewritten { // it had ended by itself, and this is another
		n.end(live, now)
		live = nil
	}
	switch {
	case live == nil && !needed:
		return nil
	case live == nil:
		n.used = true
		n.set(key, append(slices.Clip(before), &notice{record: *r, key: key}))
	case !reportsRemoval(r.Rule): // it has been overwritten, and now owes no message
		n.set(key, before[:len(before)-1])
	default:
		earlier := live.record
		live.record = *r
		return n.locked(func() { live.record = earlier })
	}
	return n.locked(func() { n.set(key, before) })
}

func (n *notices) set(key flow.Key, all []*notice) {
	if n.byKey == nil {
		n.byKey = map[flow.Key][]*notice{}
	}
	n.byKey[key] = all
	if len(all) == 0 {
		delete(n.byKey, key)
	}
}

func (n *notices) locked(f func()) func() {
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		f()
	}
}

func (n *notices) live(key flow.Key) *notice {
	if all := n.byKey[key]; len(all) > 0 && all[len(all)-1].retired.IsZero() {
		return all[len(all)-1]
	}
	return nil
}

// retire notes that an entry goes.
func (n *notices) retire(key flow.Key, verdict Verdict, now time.Time) (undo func()) {
	if !n.used {
		return nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	live := n.live(n.reportedKey(key))
	if live == nil {
		return nil
	}
	live.verdict = verdict
	n.end(live, now)
	return n.locked(func() {
		live.retired, live.verdict = time.Time{}, Shown
		n.retired = slices.DeleteFunc(n.retired, func(other *notice) bool { return other == live })
	})
}

// end retires a notice, and drops those that have had their time.
func (n *notices) end(last *notice, now time.Time) {
	last.retired, n.retired = now.Add(time.Nanosecond), append(n.retired, last) // never zero
	for now.Sub(n.retired[0].retired) > noticeLife {
		old := n.retired[0]
		n.retired = n.retired[1:]
		n.set(old.key, slices.DeleteFunc(slices.Clone(n.byKey[old.key]), func(other *notice) bool { return other == old }))
	}
}

// ShowRemoved is [Switch.Show] for a flow-removed message that has come on a connection. It is safe for concurrent use.
func (s *Switch) ShowRemoved(e *Entry, on *Listener, now time.Time) Verdict {
	n := &s.notices
	n.mu.Lock()
	defer n.mu.Unlock()
	all := n.byKey[n.reportedKey(e.Rule.Key())]
	if len(all) == 0 {
		return Shown
	}
	found := n.live(all[0].key)
	for _, candidate := range all {
		endedBefore := !candidate.retired.IsZero() && candidate.retired.Before(on.Since)
		if !endedBefore && !slices.Contains(candidate.told, on) {
			found, candidate.told = candidate, append(candidate.told, on)
			break
		}
	}
	if found == nil { // a later entry of the same key, which needs no correcting
		return Shown
	}
	found.record.correct(e, now)
	return found.verdict
}
