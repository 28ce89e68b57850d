package trace

import (
	"fmt"
	"slices"

	"tailor/internal/openflow/ofp"
)

// Limits on the bundles that are open at one time.
const (
	maxBundles = 256
	maxBundled = 1 << 21 // messages in all of them
)

// bundles holds messages back until their bundle is committed.
type bundles struct {
	open    []*bundle // oldest first
	bundled int

	// committed awaits the switch's answer, which may yet be an error. Many
	// sources have no answers, so the next event or the end confirms it too.
	committed *bundle
	commit    origin
	commitXID uint32
}

type bundle struct {
	link    link
	id      uint32
	entries []entry
}

func (b *bundles) find(l link, id uint32) int {
	return slices.IndexFunc(b.open, func(o *bundle) bool { return o.id == id && o.link == l })
}

// remove takes the i'th bundle from the open ones.
func (b *bundles) remove(i int) *bundle {
	o := b.open[i]
	b.open, b.bundled = slices.Delete(b.open, i, i+1), b.bundled-len(o.entries)
	return o
}

// add puts an entry in a bundle, which that opens if need be.
func (s *sessions) add(at origin, id uint32, e entry) error {
	i := s.find(at.link(), id)
	if i < 0 {
		if len(s.open) == maxBundles {
			s.abandon(s.open[0].link)
		}
		i, s.open = len(s.open), append(s.open, &bundle{link: at.link(), id: id})
	}
	s.bundled++
	if s.bundled > maxBundled {
		return fmt.Errorf("the open bundles hold more than the limit of %d messages", maxBundled)
	}
	s.open[i].entries = append(s.open[i].entries, s.stamp(at, e))
	return nil
}

func (s *sessions) control(at origin, c ofp.BundleControl, xid uint32) {
	i := s.find(at.link(), c.ID)
	switch {
	case c.Op == ofp.BundleCommitReply && at.reversed().link() == s.commit.link():
		s.emitCommitted()
	case i < 0:
	case c.Op == ofp.BundleCommit:
		s.emitCommitted()
		s.committed, s.commit, s.commitXID = s.remove(i), at, xid
	case c.Op == ofp.BundleDiscard:
		s.remove(i)
	case c.Op == ofp.BundleOpen:
		s.leaveOut(s.remove(i))
	}
}

// emitCommitted emits the committed bundle, if there is one, at the time of its commit
// and between two fences.
func (s *sessions) emitCommitted() {
	if s.committed == nil {
		return
	}
	fence := s.stamp(s.commit, entry{Event: Event{Kind: Message}})
	s.emit(fence.Event, nil)
	for _, e := range s.committed.entries {
		e.Time, e.Switch = fence.Time, fence.Switch
		s.emit(e.Event, e.err)
	}
	s.emit(fence.Event, nil)
	s.committed = nil
}

// cancel drops the committed bundle if xid is its commit, and reports whether it was.
func (s *sessions) cancel(l link, xid uint32, line int) bool {
	if s.committed == nil || s.committed.link != l || s.commitXID != xid {
		return false
	}
	s.warnf(line, "left out a bundle that the switch refused to commit, with %s", s.committed.size())
	s.committed = nil
	return true
}

// abandon drops the bundles that a connection left open.
func (s *sessions) abandon(l link) {
	for i := 0; i < len(s.open); {
		if s.open[i].link == l {
			s.leaveOut(s.remove(i))
		} else {
			i++
		}
	}
}

func (s *sessions) leaveOut(b *bundle) {
	first := b.entries[0].Event
	if s.strict {
		s.emit(first, fmt.Errorf("bundle %d is not committed; put its commit in the same message", b.id))
		return
	}
	s.warnf(first.Line, "left out a bundle that is never committed, with %s", b.size())
}

func (b *bundle) size() string {
	if len(b.entries) == 1 {
		return "1 message"
	}
	return fmt.Sprintf("%d messages", len(b.entries))
}
