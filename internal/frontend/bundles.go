package frontend

import (
	"tailor/flow"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reload"
)

// A controller's bundle passes to the switch as it comes, with two exceptions. A
// bundle that reloads an exclusive switch shrinks to its net effect, and one for a
// renumbered switch needs other priorities. Then the messages that the switch is sure to
// take are withheld, and the others go to it only so that it can refuse them. At the commit
// tailor discards that bundle, and commits one of its own with the same id and flags.

type bundleID struct {
	session string
	id      uint32
}

// A draft is what the front end knows of a bundle that a controller has opened.
type draft struct {
	flags    uint16
	closed   bool
	wipes    bool
	mixed    bool // it has a message that cannot be part of a reload
	withheld bool
	mods     int // that the switch has been sent
}

// withholds reports whether a message is kept from the switch until its bundle is committed.
func (f *Front) withholds(e *event.Event) bool {
	add, err := ofp.ParseBundleAdd(e.Raw)
	if len(f.drafts) == 0 || err != nil {
		return false
	}
	draft := f.drafts[bundleID{e.Switch, add.ID}]
	wellFormed := add.Message.Version() == ofp.Message(e.Raw).Version() && add.Message.XID() == ofp.Message(e.Raw).XID()
	if draft == nil || draft.closed || draft.flags != add.Flags || !wellFormed {
		return false
	}
	inner := event.FromWire(&f.decoder, add.Message)
	draft.wipes = draft.wipes || (f.reloads() && reload.Begins(&inner))
	draft.mixed = draft.mixed || !reload.Takes(&inner)
	var sure bool
	switch {
	case !f.rules.Renumbers() && !f.mayShrink(draft):
	case inner.Kind != event.Mod: // not every switch takes these in a bundle
	case inner.Mod.Command.Deletes():
		sure = inner.Mod.Table == flow.AllTables || f.rules.Table().Occupancy(inner.Mod.Table) > 0
	default:
		sure = inner.Mod.Command == flow.Add && f.rules.Table().Occupancy(inner.Mod.Table) > 0 && f.rules.Accepts(&inner.Mod)
	}
	draft.withheld = draft.withheld || sure
	if inner.Kind == event.Mod && !sure {
		draft.mods++
	}
	return sure
}

// mayShrink reports whether a bundle is part of a reload. An empty switch has
// nothing to keep, and would only get the bundle's mods twice.
func (f *Front) mayShrink(d *draft) bool {
	return (d.wipes || f.reload != nil) && f.rules.Table().Len() > 0
}

// followDraft takes a bundle's control message that the switch has dealt with.
func (f *Front) followDraft(e *event.Event, accepted bool) {
	control, err := ofp.ParseBundleControl(e.Raw)
	if err != nil {
		return
	}
	id := bundleID{e.Switch, control.ID}
	switch known := f.drafts[id]; {
	case control.Op == ofp.BundleOpen && accepted && f.rules.Exclusive():
		f.drafts[id] = &draft{flags: control.Flags}
	case control.Op == ofp.BundleClose && accepted && known != nil:
		known.closed = true
	case control.Op%2 == 0: // a request, after which the switch has no such bundle
		delete(f.drafts, id)
	}
}

// rebuilds reports whether e commits a bundle for which tailor must send its own.
func (f *Front) rebuilds(e *event.Event) bool {
	control, err := ofp.ParseBundleControl(e.Raw)
	if err != nil || control.Op != ofp.BundleCommit {
		return false
	}
	draft := f.drafts[bundleID{e.Switch, control.ID}]
	if withheld := draft != nil && draft.withheld; !withheld && !f.rules.Renumbers() {
		return false
	}
	flags, filled := f.bundles.Flags(e.Switch, control.ID)
	return filled && flags == control.Flags
}

// mayPutOff reports whether an event commits a bundle that begins or continues a reload.
func (f *Front) mayPutOff(e *event.Event) bool {
	commit, err := ofp.ParseBundleControl(e.Raw)
	if err != nil || commit.Op != ofp.BundleCommit {
		return false
	}
	draft := f.drafts[bundleID{e.Switch, commit.ID}]
	return draft != nil && f.mayShrink(draft) && !draft.mixed && draft.flags == commit.Flags && f.responder == nil
}

// Prune forgets the bundles of sessions that are no longer alive.
func (f *Front) Prune(alive func(session string) bool) {
	f.bundles.Prune(alive)
	for id := range f.drafts {
		if !alive(id.session) {
			delete(f.drafts, id)
		}
	}
}
