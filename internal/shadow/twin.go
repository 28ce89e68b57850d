package shadow

import (
	"context"
	"errors"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/frontend"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
)

// A twin stands in memory for an OpenFlow switch. It takes every mod, bundle, group and meter, and has no clock.
type twin struct {
	device.NoOpenFlow
	device.InMemory
	info       device.Info
	traits     backends.Traits
	capacities map[uint8]int

	table    flow.Table
	bundles  bundles.Open
	listener device.Listener
}

func newTwin(live *frontend.Front, capacities map[uint8]int) *twin {
	t := &twin{info: live.Device().Info(), traits: live.Device().Traits(), capacities: capacities}
	t.info.Modelled = true
	for r := range live.Switch().Table().All() {
		t.table.Commit(flow.Change{New: r})
	}
	return t
}

// A connection is a controller's channel to a twin, which keeps its bundles apart from others'.
type connection struct {
	device.InMemory
	session string
}

func (t *twin) Info() device.Info       { return t.info }
func (t *twin) Traits() backends.Traits { return t.traits }
func (t *twin) Work() device.Work       { return device.Work{} }

func (t *twin) Listen(l device.Listener) { t.listener = l }

func (t *twin) Capacities(context.Context) (map[uint8]int, error) { return t.capacities, nil }

func (t *twin) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for i, step := range steps {
		changes, err := t.table.Effect(nil, step.Mod)
		if refusal, refused := errors.AsType[*flow.Error](err); refused {
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal})
		}
		for _, c := range changes {
			t.table.Commit(c)
			if c.New == nil {
				t.announceRemoved(c.Old)
			}
		}
	}
	return rejected, nil
}

// announceRemoved lets the twin pass the probes that come before renumbering.
func (t *twin) announceRemoved(r *flow.Rule) {
	if m := new(responder.Responder).Removed(r, ofp.RemovedDelete); m != nil {
		t.listener(nil, m)
	}
}

func (t *twin) Rules(_ context.Context, selectors ...*flow.Mod) (entries []device.Entry, _ error) {
	if len(selectors) == 0 {
		for r := range t.table.All() {
			entries = append(entries, device.Entry{Rule: r})
		}
	}
	listed := map[*flow.Rule]bool{}
	for _, selector := range selectors {
		deletion := *selector
		deletion.Command = flow.Delete
		changes, _ := t.table.Effect(nil, &deletion) // a delete is never refused
		for _, c := range changes {
			if !listed[c.Old] {
				listed[c.Old], entries = true, append(entries, device.Entry{Rule: c.Old})
			}
		}
	}
	return entries, nil
}

func (t *twin) Forward(_ context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	from, _ := on.(connection)
	for m := range ofp.Each(messages) {
		if ofp.AsksForAggregate(m) { // an audit counts the rules
			for _, reply := range (&responder.Responder{Table: &t.table}).Answer(m) {
				answer(reply)
			}
		}
		t.run(&event.Event{Kind: event.Message, Raw: m})
		committed := t.bundles.Note(from.session, m, true)
		for i := range committed {
			t.run(&committed[i])
		}
	}
	return nil
}

func (t *twin) run(e *event.Event) {
	if t.info.Nicira {
		frontend.Imply(e)
	}
	if e.Kind == event.Mod {
		_ = t.table.Apply(&e.Mod) // the next comparison with the real switch shows what became of it
		return
	}
	for _, r := range objects.Orphans(&t.table, e.Raw) {
		t.table.Commit(flow.Change{Old: r})
	}
}
