package dispatch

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
)

func flowMod(line string) ofp.Message {
	return must.Get((&ofp.Encoder{Version: ofp.V13}).AppendFlowMod(nil, 1, flowtest.Mod(line)))
}

func inBundle(m ofp.Message) ofp.Message {
	return must.Get(ofp.BundleAdd{ID: 1, Message: m}.Append(nil))
}

func onTCAM(t *testing.T, c pipeline.Config) *Dispatcher {
	return must.Get(Connect(t.Context(), model.Endpoint{}, Config{Config: c}, device.Options{}))
}

// play pushes events and flushes them, and returns the size of each batch.
func play(t *testing.T, d *Dispatcher, events ...trace.Event) (batches []int) {
	for i := range events {
		if full := d.Push(&events[i], time.Time{}); full || i == len(events)-1 {
			batches = append(batches, len(must.Get(d.Flush(t.Context(), time.Time{})).Events))
		}
	}
	return batches
}

func mod(line string) trace.Event { return trace.Event{Mod: *flowtest.Mod(line)} }

func TestFences(t *testing.T) {
	add, barrier, message := mod("actions=1"), trace.Event{Kind: trace.Barrier}, trace.Event{Kind: trace.Message}
	for merge, want := range map[bool][]int{false: {2, 2, 2, 1}, true: {6, 1}} {
		d := onTCAM(t, pipeline.Config{MergeBarriers: merge})
		if got := play(t, d, add, barrier, add, barrier, add, message, add); !slices.Equal(got, want) {
			t.Errorf("merging %v: batches of %v, want %v", merge, got, want)
		}
	}
}

func TestDeletingAGroupRemovesItsRules(t *testing.T) {
	d := onTCAM(t, pipeline.Config{Capacity: 4})
	play(t, d, mod("priority=1 actions=group:1"), mod("priority=2 actions=group:2"))
	deletion := trace.Event{Kind: trace.Message, Raw: ofp.GroupMod{Command: 2, ID: 2}.Encode(4, 0)}
	must.Get(d.Forward(t.Context(), nil, []trace.Event{deletion}, func(ofp.Message) {}))
	if got := flowtest.Text(d.Table().Sorted()); got != "priority=1 actions=group:1\n" {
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
