// Package bundles follows the bundles that controllers have open on a switch.
package bundles

import (
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// Open holds what is in the open bundles, so that a commit's effect on the
// table is known. The zero value has none.
type Open struct {
	open  map[key][]ofp.Message // the adds, and last the close if there was one
	bytes int
}

type key struct {
	session string
	id      uint32
}

// Note takes account of a session's message and whether the switch accepted
// it. If it committed a bundle, Note returns the events that were in that.
func (b *Open) Note(session string, m ofp.Message, accepted bool) (committed []event.Event) {
	if len(m) < ofp.HeaderLen {
		return nil
	}
	if add, err := ofp.ParseBundleAdd(m); err == nil {
		k := key{session, add.ID}
		if accepted {
			b.hold(k, m)
		} else if spoils(b.open[k], add) {
			b.remove(k)
		}
		return nil
	}
	control, err := ofp.ParseBundleControl(m)
	if err != nil {
		return nil
	}
	k := key{session, control.ID}
	switch {
	case control.Op == ofp.BundleClose && accepted:
		b.hold(k, m)
	case control.Op == ofp.BundleCommit && accepted:
		return unpack(b.remove(k))
	case control.Op == ofp.BundleOpen, control.Op == ofp.BundleClose, control.Op == ofp.BundleCommit, control.Op == ofp.BundleDiscard:
		// A switch discards the bundle when it refuses one of these. One that
		// opens again has timed out there.
		b.remove(k)
	}
	return nil
}

// spoils reports whether a refused add makes the switch discard the bundle: it
// came after the close, or with other flags. The bundle outlives any other refusal.
func spoils(held []ofp.Message, add ofp.BundleAdd) bool {
	if len(held) == 0 {
		return false
	}
	last, err := ofp.ParseBundleAdd(held[len(held)-1])
	return err != nil || last.Flags != add.Flags
}

func unpack(held []ofp.Message) []event.Event {
	var decoder ofp.Decoder
	events := make([]event.Event, 0, len(held))
	for _, m := range held {
		if add, err := ofp.ParseBundleAdd(m); err == nil {
			events = append(events, event.FromWire(&decoder, add.Message))
		}
	}
	return events
}

func (b *Open) hold(k key, m ofp.Message) {
	if b.open == nil {
		b.open = map[key][]ofp.Message{}
	}
	b.open[k], b.bytes = append(b.open[k], m), b.bytes+len(m)
}

func (b *Open) remove(k key) []ofp.Message {
	adds := b.open[k]
	delete(b.open, k)
	for _, m := range adds {
		b.bytes -= len(m)
	}
	return adds
}

// Size returns the bytes in all open bundles.
func (b *Open) Size() int { return b.bytes }

// An Addition is a session's message that adds to a bundle, or closes it.
type Addition struct {
	Session string
	Message ofp.Message
}

// All returns the messages from which Note rebuilds the open bundles.
func (b *Open) All() (all []Addition) {
	for k, adds := range b.open {
		for _, m := range adds {
			all = append(all, Addition{k.session, m})
		}
	}
	return all
}

// Prune forgets the bundles of the sessions that are no longer alive.
func (b *Open) Prune(alive func(session string) bool) {
	for k := range b.open {
		if !alive(k.session) {
			b.remove(k)
		}
	}
}

// Flags returns those with which messages were added to an open bundle, if any were.
func (b *Open) Flags(session string, id uint32) (flags uint16, filled bool) {
	held := b.open[key{session, id}]
	if len(held) == 0 {
		return 0, false
	}
	first, err := ofp.ParseBundleAdd(held[0])
	return first.Flags, err == nil
}
