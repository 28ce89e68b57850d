package frontend

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
)

// This file is for a front end that only observes. A controller's messages go to the switch by
// [Front.Relay], and the records follow them by [Front.Follow]. Only a barrier of tailor's own could tell
// which the switch has refused, so all count as accepted until [Front.Audit] finds otherwise.

// A relayer is a device that can be sent messages without an exchange. Their answers go to its listener.
type relayer interface {
	Relay(on device.Channel, messages []byte) error
}

// Relays reports whether [Front.Relay] may be used. It is safe for concurrent use.
func (f *Front) Relays() bool {
	_, can := f.device.Device.(relayer)
	return can && f.config.Observe
}

// Relay sends messages as they are, and waits for no answer. The front end must be idle.
func (f *Front) Relay(on device.Channel, messages []byte) error {
	if err := f.device.allow(); err != nil {
		return err
	}
	return f.device.Device.(relayer).Relay(on, messages)
}

// Follow reports events that have been relayed. They change the records if their sender may write.
func (f *Front) Follow(ctx context.Context, events []event.Event, mayWrite bool) error {
	b := f.begin(pointersTo(events))
	b.Passed = make(map[int]bool, len(events))
	for i := range events {
		b.Passed[i] = true
		if !mayWrite {
			continue
		}
		if err := f.follow(ctx, &events[i]); err != nil {
			return err
		}
	}
	return f.report()
}

func (f *Front) follow(ctx context.Context, e *event.Event) error {
	if f.nicira {
		Imply(e)
	}
	switch e.Kind {
	case event.Barrier:
		return nil
	case event.Mod:
		f.device.count([]backends.Step{{Mod: &e.Mod}}, nil)
		sent := func(context.Context, []backends.Step, []int) (*backends.Rejection, error) { return nil, nil }
		_, err := f.commit(ctx, reconcile.Txn{Mods: []*flow.Mod{&e.Mod}, Via: sent})
		return err
	}
	committed := f.bundles.Note(e.Switch, e.Raw, true)
	for i := range committed {
		f.fed = true
		if err := f.follow(ctx, &committed[i]); err != nil {
			return err
		}
	}
	f.objects.Note(e.Raw)
	t := reconcile.Txn{Kind: reconcile.Removal, Lessons: recovery.LessonsOf(e.Raw)}
	if objects.Deletes(e.Raw) {
		t.ObjectsGone, t.Gone = true, objects.Orphans(f.rules.Table(), e.Raw)
	}
	if t.Lessons == (reconcile.Lessons{}) {
		return nil
	}
	_, err := f.commit(ctx, t)
	return err
}

// wantOnlyHeld takes out of a ledger all that a recovery would restore.
func (f *Front) wantOnlyHeld(l *recovery.Ledger, entries []device.Entry) {
	spelling := dialect(f.device.Info())
	held := make(map[flow.Key]*flow.Rule, len(entries))
	for _, r := range device.RulesOf(entries) {
		held[r.Key()] = r
	}
	for _, r := range slices.Collect(l.Table.All()) {
		reported := r.Key()
		reported.Match = spelling.Reported(r.Match)
		if spelling.Same(held[r.Key()], r) || spelling.Same(held[reported], r) {
			continue
		}
		l.Table.Commit(flow.Change{Old: r})
		delete(l.Records, r.Key())
		f.batch.Deeds = append(f.batch.Deeds, recovery.Deed{Verb: recovery.Forgotten, Rule: r})
	}
	if len(held) == 0 {
		l.Objects = new(objects.Set)
	}
	l.Restoring, f.batch.Unrecorded = false, true
}
