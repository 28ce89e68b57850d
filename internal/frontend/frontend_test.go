package frontend

import (
	"slices"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/testing/flowtest"
	"tailor/internal/trace"
	"tailor/profiles"
)

func flowMod(line string) ofp.Message {
	return must.Get((&ofp.Encoder{Version: ofp.V13}).AppendFlowMod(nil, 1, flowtest.Mod(line)))
}

func inBundle(m ofp.Message) ofp.Message {
	return must.Get(ofp.BundleAdd{ID: 1, Message: m}.Append(nil))
}

// A rig is a front end, and the sender of its events.
type rig struct {
	*Front
	tb      testing.TB
	now     time.Time
	batches []Batch
}

func newRig(tb testing.TB, dev device.Device, c Config) *rig {
	r := &rig{tb: tb, now: time.Unix(1000, 0)}
	c.Now = func() time.Time { return r.now }
	c.Report = func(b *Batch) error {
		r.batches = append(r.batches, *b)
		return nil
	}
	r.Front = must.Get(New(tb.Context(), dev, c))
	return r
}

func onTCAM(t *testing.T, c pipeline.Config) *rig {
	return newRig(t, must.Get(model.Endpoint{}.Connect(t.Context(), device.Options{Slots: c.Slots()})), Config{Config: c})
}

func (*rig) MergesBarriers() bool      { return false }
func (*rig) MayWrite() bool            { return true }
func (*rig) Reacts() bool              { return false }
func (*rig) Silent(time.Duration) bool { return true }

func (*rig) Pass(events []trace.Event, forward Forward) ([]*flow.Error, error) {
	return forward(Passage{Events: events[:1]})
}

func (r *rig) take(events ...trace.Event) { must.Do(r.Take(r.tb.Context(), r, events)) }

// play takes events, lets time pass until all are reported, and returns the size of each batch.
func (r *rig) play(events ...trace.Event) (sizes []int) {
	r.batches = nil
	for r.take(events...); !r.Idle(); must.Do(r.Tick(r.tb.Context(), false)) {
		r.now, _ = r.Due()
	}
	for _, b := range r.batches {
		sizes = append(sizes, len(b.Events))
	}
	return sizes
}

func mod(line string) trace.Event { return trace.Event{Mod: *flowtest.Mod(line)} }

func TestFences(t *testing.T) {
	add, barrier, message := mod("actions=1"), trace.Event{Kind: trace.Barrier}, trace.Event{Kind: trace.Message}
	for merge, want := range map[bool][]int{false: {2, 2, 2, 1}, true: {6, 1}} {
		d := onTCAM(t, pipeline.Config{MergeBarriers: merge})
		if got := d.play(add, barrier, add, barrier, add, message, add); !slices.Equal(got, want) {
			t.Errorf("merging %v: batches of %v, want %v", merge, got, want)
		}
	}
}

func TestDeletingAGroupRemovesItsRules(t *testing.T) {
	d := onTCAM(t, pipeline.Config{Capacity: 4})
	d.play(mod("priority=1 actions=group:1"), mod("priority=2 actions=group:2"))
	deletion := trace.Event{Kind: trace.Message, Raw: ofp.GroupMod{Command: 2, ID: 2}.Encode(4, 0)}
	d.play(deletion)
	if got := flowtest.Text(d.Switch().Table().Sorted()); got != "priority=1 actions=group:1\n" {
		t.Errorf("left\n%s", got)
	}
}

func TestCulpritAmongEqualIDs(t *testing.T) {
	bad := flowMod("udp,actions=group:1")
	events, _ := trace.AppendProxied(nil, "a", slices.Concat(inBundle(flowMod("tcp,actions=drop")), inBundle(bad), inBundle(bad)))
	refusals := make([]*flow.Error, len(events))
	for want, reply := range []ofp.Message{1: bad.Refuse(ofp.BadOutGroup), 2: inBundle(bad).Refuse(ofp.BadOutGroup)} {
		if reply == nil {
			continue
		}
		if got, _ := culprit(events, refusals, reply); got != want {
			t.Errorf("blamed %d, want %d", got, want)
		}
		refusals[want] = new(flow.Error)
	}
}

func TestPrediction(t *testing.T) {
	p := *profiles.Default()
	p.Cost.Add, p.Cost.Move = 1, 10
	for scheme, want := range map[string]float64{"plain": 33, "tailor": 3} {
		r := newRig(t, unpriced{must.Get(model.NewStock(&p, 0, nil))}, Config{Config: pipeline.Config{Scheme: scheme, Profile: &p}})
		r.play(mod("priority=1 actions=1"), mod("priority=2 actions=1"), mod("priority=300 actions=1"))
		if got := r.batches[0].ModelMS; got != want {
			t.Errorf("%s: predicted %v ms, want %v", scheme, got, want)
		}
	}
}

// unpriced is a device that does not know its own time.
type unpriced struct{ device.Device }

func (unpriced) Info() device.Info { return device.Info{} }
