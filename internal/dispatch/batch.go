package dispatch

import (
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
)

// A Batch is the outcome of one call of a [Dispatcher]. It is valid until the next.
type Batch struct {
	// Events are in the order in which they came, and Errors has the rejection of each, or nil.
	Events []trace.Event
	Errors []*flow.Error
	// Replies, unless nil, has what the switch has answered to each message in a reload.
	Replies [][]ofp.Message
	// Changes is the net effect of a flush on each rule that it touched.
	Changes []flow.Change
	// Unrecorded says that an audit has found a change that only a checkpoint can keep.
	Unrecorded bool
	pipeline.Counts
	// Work is what the device did inside, as far as it can tell.
	Work device.Work
	// ModelMS is the time that the profile gives the switch for the batch, in milliseconds.
	ModelMS float64
	// DirectMS is the time that the same mods would have taken a real switch without tailor.
	DirectMS float64
}

// RepliesTo returns the replies that were kept for an event.
func (b *Batch) RepliesTo(event int) []ofp.Message {
	if b.Replies == nil {
		return nil
	}
	return b.Replies[event]
}

// Outcome returns the batch of one event that never reached the dispatcher.
func Outcome(refusal *flow.Error) *Batch { return &Batch{Errors: []*flow.Error{refusal}} }

// begin starts the batch of the given events. A malformed flow-mod has its error from the start.
func (d *Dispatcher) begin(events []trace.Event) *Batch {
	b := &d.batch
	*b = Batch{Events: events, Errors: b.Errors[:0]}
	d.gate.sent, d.bundled = 0, 0
	for i := range events {
		refusal := events[i].Refusal
		b.Errors = append(b.Errors, refusal)
		if refusal != nil {
			b.Mods++
			b.Rejected++
		}
	}
	return b
}

// keepChanges copies the batch's changes, before the pipeline uses their memory again.
func (d *Dispatcher) keepChanges() { d.batch.Changes = slices.Clone(d.batch.Changes) }

// take adds what the pipeline has done to the batch. Rules that left a passive
// device are announced with the given reason.
func (d *Dispatcher) take(applied *pipeline.Batch, reason uint8, now time.Time) {
	d.batch.Add(applied.Counts)
	if len(d.batch.Changes) == 0 {
		d.batch.Changes = applied.Changes
	} else {
		d.batch.Changes = append(d.batch.Changes, applied.Changes...)
	}
	d.follow(applied.Changes, now)
	d.announceRemoved(applied.Removed, reason)
}

// follow brings what is kept beside the table up to date with its changes.
func (d *Dispatcher) follow(changes []flow.Change, now time.Time) {
	d.times.Follow(changes, now)
	for i := 0; i < len(changes) && len(d.offsets) > 0; i++ {
		if c := changes[i]; c.New == nil {
			delete(d.offsets, c.Old.Key())
		}
	}
}

func (d *Dispatcher) finish() *Batch {
	b, work := &d.batch, d.device.Work()
	b.Work, d.counted = work.Since(d.counted), work
	b.Sent, b.DirectMS = d.gate.sent+d.bundled, d.direct.take()
	switch {
	case d.priced:
		b.ModelMS = b.Work.Cost
	case d.gate.price != nil:
		b.ModelMS = d.gate.price.take()
	default:
		b.ModelMS = float64(b.Predicted) / float64(time.Millisecond)
	}
	return b
}
