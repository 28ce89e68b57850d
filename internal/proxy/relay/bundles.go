package relay

import (
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// Bundles follows the controllers' open bundles. They pass to the switch as
// they are, which keeps them atomic, so what they do to the table has to be
// worked out on the side. The zero value has none.
type Bundles struct {
	open  map[bundleKey][]ofp.Message // the adds, and last the close if there was one
	bytes int
}

type bundleKey struct {
	session string
	id      uint32
}

// Note takes account of a session's message and whether the switch accepted
// it. If it committed a bundle, Note returns the events that were in that.
func (b *Bundles) Note(session string, m ofp.Message, accepted bool) (committed []trace.Event) {
	if len(m) < ofp.HeaderLen {
		return nil
	}
	if add, err := ofp.ParseBundleAdd(m); err == nil {
		if key := (bundleKey{session, add.ID}); accepted {
			b.hold(key, m)
		} else if spoils(b.open[key], add) {
			b.remove(key)
		}
		return nil
	}
	control, err := ofp.ParseBundleControl(m)
	if err != nil {
		return nil
	}
	key := bundleKey{session, control.ID}
	switch {
	case control.Op == ofp.BundleClose && accepted:
		b.hold(key, m)
	case control.Op == ofp.BundleCommit && accepted:
		return unpack(b.remove(key))
	case control.Op == ofp.BundleOpen, control.Op == ofp.BundleClose, control.Op == ofp.BundleCommit, control.Op == ofp.BundleDiscard:
		// A switch discards the bundle when it refuses one of these. One that
		// opens again has timed out there.
		b.remove(key)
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

func unpack(held []ofp.Message) []trace.Event {
	var decoder ofp.Decoder
	events := make([]trace.Event, 0, len(held))
	for _, m := range held {
		if add, err := ofp.ParseBundleAdd(m); err == nil {
			events = append(events, event(&decoder, add.Message))
		}
	}
	return events
}

func (b *Bundles) hold(key bundleKey, m ofp.Message) {
	if b.open == nil {
		b.open = map[bundleKey][]ofp.Message{}
	}
	b.open[key], b.bytes = append(b.open[key], m), b.bytes+len(m)
}

func (b *Bundles) remove(key bundleKey) []ofp.Message {
	adds := b.open[key]
	delete(b.open, key)
	for _, m := range adds {
		b.bytes -= len(m)
	}
	return adds
}

// Size returns the bytes in all open bundles.
func (b *Bundles) Size() int { return b.bytes }

// An Addition is a session's message that adds to a bundle, or closes it.
type Addition struct {
	Session string
	Message ofp.Message
}

// All returns the messages from which Note rebuilds the open bundles.
func (b *Bundles) All() (all []Addition) {
	for key, adds := range b.open {
		for _, m := range adds {
			all = append(all, Addition{key.session, m})
		}
	}
	return all
}

// Prune forgets the bundles of the sessions that r no longer has.
func (b *Bundles) Prune(r *Relay) {
	for key := range b.open {
		if r.Session(key.session) == nil {
			b.remove(key)
		}
	}
}
