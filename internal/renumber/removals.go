package renumber

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// A flow-removed message names an entry that is gone. It comes on each connection
// in its own time, perhaps after the priority has been given to another rule. So
// the stage keeps a notice for each entry that owes one, for a while after it has gone.

// noticeLife is how long after an entry's end its messages may still come.
const noticeLife = 30 * time.Second

// A notice says how to report the removal of one entry.
type notice struct {
	record  record // a copy
	key     flow.Key
	silent  bool      // the rule has only moved
	retired time.Time // zero while the entry is believed to be there
	told    []device.Channel
}

// notices are safe for concurrent use.
type notices struct {
	mu      sync.Mutex
	byKey   map[flow.Key][]*notice // oldest first
	retired []*notice              // likewise
	opened  map[device.Channel]time.Time
	// undo takes back, from last to first, what the latest bundle has done to the notices.
	// A notice for a removal that never comes would be given to the next one at its priority.
	undo     []func()
	inBundle bool
}

// beginBundle has the changes until endBundle recorded.
func (n *notices) beginBundle() { n.undo, n.inBundle = nil, true }

func (n *notices) endBundle() { n.inBundle = false }

func (n *notices) onFailure(undo func()) {
	if n.inBundle {
		n.undo = append(n.undo, undo)
	}
}

// BundleFailed says that the switch has run nothing of the latest [Stage.Bundle].
func (s *Stage) BundleFailed() {
	n := &s.notices
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, undo := range slices.Backward(n.undo) {
		undo()
	}
	n.undo = nil
}

// withdraw drops the notice of an entry that the switch has refused to make.
func (n *notices) withdraw(key flow.Key) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dropLive(key)
}

func (n *notices) dropLive(key flow.Key) {
	if n.live(key) == nil {
		return
	}
	n.byKey[key] = n.byKey[key][:len(n.byKey[key])-1]
	if len(n.byKey[key]) == 0 {
		delete(n.byKey, key)
	}
}

// expect notes a record whose entry has been written.
func (n *notices) expect(rec *record) {
	key := heldKey(rec.rule, rec.priority)
	if rec.rule.Flags&flow.SendFlowRemoved == 0 {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	live := n.live(key)
	if live != nil && len(live.told) == 0 {
		earlier := live.record
		live.record = *rec
		n.onFailure(func() { live.record = earlier })
		return
	}
	n.end(live) // it has ended by itself, and the write has made another
	if n.byKey == nil {
		n.byKey = map[flow.Key][]*notice{}
	}
	n.byKey[key] = append(n.byKey[key], &notice{record: *rec, key: key})
	n.onFailure(func() { n.dropLive(key) })
}

func (n *notices) live(key flow.Key) *notice {
	if all := n.byKey[key]; len(all) > 0 && all[len(all)-1].retired.IsZero() {
		return all[len(all)-1]
	}
	return nil
}

// retire notes that an entry goes.
func (n *notices) retire(key flow.Key, silent bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if live := n.live(key); live != nil {
		live.silent = silent
		n.end(live)
	}
}

// end retires a notice, which may be nil, and drops those that have had their time.
func (n *notices) end(last *notice) {
	now := time.Now()
	if last != nil {
		last.retired, n.retired = now, append(n.retired, last)
		n.onFailure(func() {
			if end := len(n.retired) - 1; end >= 0 && n.retired[end] == last {
				last.retired, last.silent, n.retired = time.Time{}, false, n.retired[:end]
			}
		})
	}
	for len(n.retired) > 0 && now.Sub(n.retired[0].retired) > noticeLife {
		key := n.retired[0].key
		n.byKey[key], n.retired = n.byKey[key][1:], n.retired[1:]
		if len(n.byKey[key]) == 0 {
			delete(n.byKey, key)
		}
	}
}

// take returns the notice for a message that has come on a channel: the oldest of which that was not told.
func (n *notices) take(key flow.Key, on device.Channel) (found notice, ok bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	all := n.byKey[key]
	for _, candidate := range all {
		endedBefore := !candidate.retired.IsZero() && candidate.retired.Before(n.opened[on])
		if !endedBefore && !slices.Contains(candidate.told, on) {
			candidate.told = append(candidate.told, on)
			return *candidate, true
		}
	}
	if len(all) == 0 {
		return found, false
	}
	return *all[len(all)-1], true
}

// Open implements [device.Device].
func (s *Stage) Open(ctx context.Context, v ofp.Version, events bool) (device.Channel, error) {
	now := time.Now()
	channel, err := s.Device.Open(ctx, v, events)
	if err != nil {
		return nil, err
	}
	n := &s.notices
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.opened == nil {
		n.opened = map[device.Channel]time.Time{}
	}
	maps.DeleteFunc(n.opened, func(c device.Channel, _ time.Time) bool { return c.Err() != nil })
	n.opened[channel] = now
	return channel, nil
}

// Listen implements [device.Device].
func (s *Stage) Listen(l device.Listener) { s.listener.Store(&l) }

// hear runs on the device's goroutines.
func (s *Stage) hear(from device.Channel, m ofp.Message) {
	if m.Type() == ofp.TypeFlowRemoved {
		m = s.translateRemoval(from, m)
	}
	if l := s.listener.Load(); l != nil && m != nil {
		(*l)(from, m)
	}
}

// translateRemoval returns nil for a message that the controller must not get.
func (s *Stage) translateRemoval(from device.Channel, m ofp.Message) ofp.Message {
	report, err := ofp.ParseFlowRemoved(m)
	if err != nil {
		return m
	}
	key := heldKey(&report.Rule, report.Rule.Priority)
	if key.Table == flow.AllTables {
		key.Table = 0 // plain OpenFlow 1.0 names no table
	}
	n, known := s.notices.take(key, from)
	switch {
	case !known:
		return m
	case n.silent:
		return nil
	}
	n.record.correct(&report.FlowStats, time.Now())
	return ofp.PatchRemoved(m, report)
}
