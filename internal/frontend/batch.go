package frontend

import (
	"cmp"
	"context"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/internal/recovery"
)

// A Batch is the outcome of some events, or of work that none has asked for. It is valid only while it is reported.
type Batch struct {
	// Events are in the order in which they came, and Errors has the rejection of each, or nil.
	Events []*event.Event
	Errors []*flow.Error
	// Replies has what the switch has answered to the messages that were put off, by their places.
	Replies map[int][]ofp.Message
	// Passed has the places of the events that their sender has answered already.
	Passed map[int]bool

	reconcile.Counts
	// Changed counts the rules that have come, gone or changed, and Sent the flow-mods that the switch has had.
	Changed, Sent int
	// Unrecorded says that something has changed which only a checkpoint can keep.
	Unrecorded bool
	Deeds      []recovery.Deed
	// Cut, if not nil, says that an earlier reload has turned out to have been cut short.
	Cut *Cut
	// Tidied says that the work was done in a pause, to make later adds cheaper.
	Tidied bool

	// Work is what the device did inside, as far as it can tell.
	Work device.Work
	// ModelMS is the time that the profile gives the switch for the batch, in milliseconds.
	ModelMS float64
	// DirectMS is the time that the same mods would have taken a real switch without tailor.
	DirectMS float64
	// PlanTime and ApplyTime are measured: in tailor, and in the device.
	PlanTime, ApplyTime time.Duration

	began time.Time
}

// Remedy says what has cut the reload short, or what would have prevented that.
func (c *Cut) Remedy() string {
	if c.Cause != "" {
		return "it was ended by " + c.Cause
	}
	return "--reload-wait " + c.Covering().String() + " would have covered the silence"
}

// Covering returns a reload wait with some room beyond the silence.
func (c *Cut) Covering() time.Duration {
	return (c.Silence + c.Silence/4).Truncate(100*time.Millisecond) + 100*time.Millisecond
}

// begin starts the batch of the given events. A malformed flow-mod has its error from the start.
func (f *Front) begin(events []*event.Event) *Batch {
	b := &f.batch
	*b = Batch{Events: events, Errors: b.Errors[:0], began: time.Now()}
	for _, e := range events {
		b.Errors = append(b.Errors, e.Refusal)
	}
	return b
}

// commit is the front end's only call of the reconciler that changes anything.
func (f *Front) commit(ctx context.Context, t reconcile.Txn) (*reconcile.Result, error) {
	t.Evicting.Join(f.heard.evictingTables())
	now := f.config.Now()
	f.batch.Cut = cmp.Or(f.batch.Cut, f.checkCut(t.Mods, now))
	r, err := f.rules.Commit(ctx, t, now)
	if err != nil {
		return nil, err
	}
	b := &f.batch
	b.Add(r.Counts)
	b.Changed, b.Unrecorded = b.Changed+len(r.Changes), b.Unrecorded || r.Unrecorded
	f.device.follow(&t, r)
	for _, found := range r.Found {
		if !found.Gone && f.rules.Exclusive() && !f.rules.Shared(found.Rule.Table) {
			b.Deeds = append(b.Deeds, recovery.Deed{Verb: recovery.Adopted, Rule: found.Rule})
		}
	}
	f.announceRemoved(r.Removed, reasonFor(&t))
	if f.config.Renumber {
		f.noteFilled()
	}
	if len(t.Mods) > 0 {
		f.upkeep.pause = f.config.Now().Add(PauseLength) // a slow switch has not left the controller idle
	}
	return r, nil
}

// reasonFor returns the reason for which a transaction removes rules.
func reasonFor(t *reconcile.Txn) uint8 {
	switch {
	case t.Expires:
		return ofp.RemovedHardTimeout
	case t.GroupsGone:
		return ofp.RemovedGroupDelete
	}
	return ofp.RemovedDelete
}

// report ends the batch.
func (f *Front) report() error {
	b := &f.batch
	for i, e := range b.Events {
		f.fed = f.fed || (e.Switch != "" && (e.Kind == event.Mod || isBundleAdd(e)))
		if e.Refusal != nil && b.Errors[i] != nil {
			b.Mods++
			b.Rejected++
		}
	}
	f.device.account(b, f.rules.Renumbers())
	b.PlanTime = time.Since(b.began) - b.ApplyTime
	if f.config.Report == nil {
		return nil
	}
	return f.config.Report(b)
}

func pointersTo(events []event.Event) []*event.Event {
	pointers := make([]*event.Event, len(events))
	for i := range events {
		pointers[i] = &events[i]
	}
	return pointers
}

func isBundleAdd(e *event.Event) bool {
	return len(e.Raw) >= ofp.HeaderLen && ofp.Message(e.Raw).Type() == ofp.TypeBundleAdd
}
