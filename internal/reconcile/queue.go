package reconcile

import (
	"context"
	"slices"

	"tailor/backends"
	"tailor/flow"
)

// A queue holds steps for the switch until one depends on their outcome. The records change
// as a step is queued, so that the next can be worked out, and change back if it is refused.
type queue struct {
	steps []*queued
	// open is the step whose changes are being made, or nil.
	open *queued
	// errs, if not nil, gets the refusal of each step under its origin.
	errs   []*flow.Error
	origin int
	// wait says that the next step must follow all before it, and waitBeforeAdd that the next add must.
	wait, waitBeforeAdd bool
	// atomic says that nothing is sent until the end, and then all at once.
	atomic bool

	unconfirmed map[flow.Key]bool // the wanted rules that queued steps write
	fenced      bool              // a queued step may write to any rule
}

type queued struct {
	backends.Step
	origin      int // or noOrigin
	placeholder bool
	refusal     *flow.Error // once it is sent
	undo        []func()
}

// noOrigin marks a step whose failure is no failure of the controller's.
const noOrigin = -1

// enqueue queues a step. What change does to the records is taken back if the switch refuses it.
func (s *Switch) enqueue(step backends.Step, origin int, change func()) *queued {
	q := &s.queue
	if q.waitBeforeAdd && step.Mod.Command == flow.Add {
		q.wait, q.waitBeforeAdd = true, false
	}
	step.Wait, q.wait = (step.Wait || q.wait) && len(q.steps) > 0, false
	if q.atomic {
		origin = q.origin
	}
	next := &queued{Step: step, origin: origin}
	q.steps = append(q.steps, next)
	if change != nil {
		q.open = next
		change()
		q.open = nil
	}
	return next
}

// onRefusal has undo, which may be nil, called if the switch refuses the step that is being queued.
func (s *Switch) onRefusal(undo func()) {
	if open := s.queue.open; open != nil && undo != nil {
		open.undo = append(open.undo, undo)
	}
}

func (q *queued) takeBack() {
	for _, undo := range slices.Backward(q.undo) {
		undo()
	}
}

func (q *queue) take() []*queued {
	steps := q.steps
	q.steps, q.fenced, q.waitBeforeAdd = nil, false, false
	clear(q.unconfirmed)
	return steps
}

// flush sends the steps that wait, and takes back those that the switch refuses.
func (s *Switch) flush(ctx context.Context) error {
	q := &s.queue
	if q.atomic || len(q.steps) == 0 {
		return nil
	}
	steps := q.take()
	if err := s.exchange(ctx, steps); err != nil {
		return err
	}
	for _, step := range slices.Backward(steps) {
		if step.refusal != nil && step.placeholder {
			step.takeBack()
			s.placeholderRefused(step)
		}
	}
	if err := s.retryCrowdedOut(ctx, steps); err != nil {
		return err
	}
	for _, step := range slices.Backward(steps) {
		if step.refusal == nil || step.placeholder {
			continue
		}
		step.takeBack()
		if step.origin != noOrigin && q.errs != nil {
			q.errs[step.origin] = step.refusal
		}
	}
	return nil
}

// exchange hands steps to the device, and notes the refusal of each.
func (s *Switch) exchange(ctx context.Context, steps []*queued) error {
	plain := make([]backends.Step, len(steps))
	for i, step := range steps {
		plain[i], step.refusal = step.Step, nil
	}
	rejected, err := s.device.Apply(ctx, plain)
	for _, r := range rejected {
		steps[r.Step].refusal = r.Err
	}
	return err
}

func isFull(refusal *flow.Error) bool { return refusal != nil && refusal.Code == flow.TableFull }

// retryCrowdedOut sees to it that no placeholder costs the controller a slot,
// even if a table is smaller than was said, or shares its slots with others.
func (s *Switch) retryCrowdedOut(ctx context.Context, sent []*queued) error {
	var crowded []*queued
	placeholdersWent := false
	for _, step := range sent {
		if isFull(step.refusal) && !step.placeholder {
			crowded = append(crowded, step)
		}
		placeholdersWent = placeholdersWent || (len(crowded) > 0 && step.placeholder && step.Mod.Command.Deletes())
	}
	if len(crowded) == 0 || (!s.giveUpPlaceholders() && !placeholdersWent) {
		return nil
	}
	for _, step := range crowded {
		step.Wait = true
	}
	s.result.Forced += len(crowded) // later steps have overtaken them
	return s.exchange(ctx, append(s.queue.take(), crowded...))
}

// carry sends the whole queue by a carrier. It returns the step that was refused, after taking all of them back.
// It counts as a placeholder if one may be to blame.
func (s *Switch) carry(ctx context.Context, via Carrier) (refused *queued, err error) {
	steps := s.queue.steps
	plain, origins := make([]backends.Step, len(steps)), make([]int, len(steps))
	for i, step := range steps {
		plain[i], origins[i] = step.Step, step.origin
	}
	rejection, err := via(ctx, plain, origins)
	if err != nil {
		return nil, err
	}
	if rejection == nil {
		s.queue.take()
		return nil, nil
	}
	s.abandon()
	refused = &queued{refusal: rejection.Err}
	for _, step := range steps {
		isOurs := step.placeholder && step.Mod.Command == flow.Add
		if isOurs && (isFull(rejection.Err) || step == steps[min(rejection.Step, len(steps)-1)]) {
			step.refusal, refused.placeholder = rejection.Err, true
			s.placeholderRefused(step)
		}
	}
	if rejection.Step < len(steps) {
		refused.origin = steps[rejection.Step].origin
	}
	return refused, nil
}

// abandon takes back all that waits, unsent.
func (s *Switch) abandon() {
	for _, t := range s.tables { // first, since a numbering may be younger than the steps
		t.stale, t.due = true, nil
	}
	for _, step := range slices.Backward(s.queue.take()) {
		step.takeBack()
	}
}

func deletion(r *flow.Rule) *flow.Mod {
	return &flow.Mod{Command: flow.DeleteStrict, Rule: flow.Rule{Match: r.Match, Priority: r.Priority, Table: r.Table}}
}

func deleting(entry *flow.Rule) backends.Step { return backends.Step{Mod: deletion(entry), Old: entry} }

func adding(entry *flow.Rule) backends.Step {
	return backends.Step{Mod: &flow.Mod{Rule: *entry}, New: entry}
}
