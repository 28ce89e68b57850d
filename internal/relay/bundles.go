package relay

import (
	"tailor/internal/ofp"
	"tailor/internal/trace"
)

// Bundles follows the controllers' open bundles. They pass to the switch as
// they are, which keeps them atomic, so what they do to the table has to be
// worked out on the side. The zero value has none.
type Bundles struct {
	open  map[bundleKey][]ofp.Message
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
	switch m.Type() {
	case ofp.TypeBundleAdd:
		if add, err := ofp.ParseBundleAdd(m); err == nil && accepted {
			if b.open == nil {
				b.open = map[bundleKey][]ofp.Message{}
			}
			key := bundleKey{session, add.ID}
			b.open[key], b.bytes = append(b.open[key], m), b.bytes+len(m)
		}
	case ofp.TypeBundleControl:
		control, err := ofp.ParseBundleControl(m)
		if err != nil || control.Op == ofp.BundleClose || control.Op == ofp.BundleOpen && !accepted {
			return nil
		}
		// A bundle that opens again has timed out on the switch.
		adds := b.remove(bundleKey{session, control.ID})
		if control.Op == ofp.BundleCommit && accepted {
			return unpack(adds)
		}
	}
	return nil
}

func unpack(adds []ofp.Message) []trace.Event {
	var decoder ofp.Decoder
	events := make([]trace.Event, len(adds))
	for i, m := range adds {
		add, _ := ofp.ParseBundleAdd(m) // Note has checked it
		events[i] = event(&decoder, add.Message)
	}
	return events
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

// An Addition is a bundle-add message of a session.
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
