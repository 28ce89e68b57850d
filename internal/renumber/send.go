package renumber

import (
	"context"
	"maps"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/renumber/numbering"
)

// A queue holds the switch's steps until one depends on their outcome, or the batch ends.
type queue struct {
	waiting []*queued
	errs    []*flow.Error // of the controller's steps
	// atomic says that nothing is sent: the caller makes a bundle of all that waits.
	atomic bool
	// made has the entries that the bundle makes, for new rules and moved ones. The switch does not have them yet.
	made map[*record]*flow.Rule

	origin        int               // the controller's step that is being translated
	wait          bool              // the next step must follow those before it
	waitBeforeAdd bool              // the next add needs the slot of a placeholder that is being deleted
	resetNext     bool              // the next add overwrites another rule, whose counters it must not inherit
	unconfirmed   map[flow.Key]bool // the controller's rules that waiting steps write
	fenced        bool              // a waiting step may write to any rule
	renamed       []*record
}

type queued struct {
	backends.Step
	origin     int         // or noOrigin
	refusal    *flow.Error // once it is sent
	done, undo func()      // for when the switch has accepted it, or refused it; either may be nil
}

// noOrigin marks a step whose failure is no failure of the controller's.
const noOrigin = -1

func (q *queue) begin(steps int, atomic bool) {
	*q = queue{errs: make([]*flow.Error, steps), atomic: atomic, unconfirmed: map[flow.Key]bool{}}
	if atomic {
		q.made = map[*record]*flow.Rule{}
	}
}

func (q *queue) next(origin int, wait bool) { q.origin, q.wait = origin, q.wait || wait }

func (q *queue) add(m *flow.Mod, undo func()) *queued {
	if m.Command == flow.Add && q.waitBeforeAdd {
		q.wait, q.waitBeforeAdd = true, false
	}
	q.waiting = append(q.waiting, &queued{Step: backends.Step{Mod: m, Wait: q.wait}, origin: q.origin, undo: undo})
	q.wait = false
	return q.last()
}

func (q *queue) last() *queued { return q.waiting[len(q.waiting)-1] }

func (q *queue) refuse(refusal *flow.Error) { q.errs[q.origin] = refusal }

// send applies the steps that wait, and takes back what the switch refuses.
func (s *Stage) send(ctx context.Context) error {
	q := &s.queue
	if q.atomic {
		return nil
	}
	waiting := q.waiting
	q.waiting, q.fenced = nil, false
	clear(q.unconfirmed)
	errs, err := s.exchange(ctx, waiting)
	if err == nil {
		err = s.retryWithoutPlaceholders(ctx, waiting, errs)
	}
	if err != nil {
		return err
	}
	for i, step := range slices.Backward(waiting) {
		step.refusal = errs[i]
		if errs[i] != nil && step.undo != nil {
			step.undo()
		}
		if errs[i] != nil && step.origin != noOrigin {
			q.errs[step.origin] = errs[i]
		}
	}
	for i, step := range waiting {
		if errs[i] == nil && step.done != nil {
			step.done()
		}
	}
	return nil
}

// exchange hands steps to the device, and returns the error of each.
func (s *Stage) exchange(ctx context.Context, waiting []*queued) ([]*flow.Error, error) {
	errs := make([]*flow.Error, len(waiting))
	if len(waiting) == 0 {
		return errs, nil
	}
	steps := make([]backends.Step, len(waiting))
	for i, step := range waiting {
		steps[i] = step.Step
	}
	start := time.Now()
	rejected, err := s.Device.Apply(ctx, steps)
	s.timing.observed += float64(time.Since(start)) / float64(time.Millisecond)
	s.timing.steps += len(steps)
	s.timing.trips++
	for _, r := range rejected {
		errs[r.Step] = r.Err
	}
	return errs, err
}

// retryWithoutPlaceholders sees to it that no placeholder costs the controller a
// slot, even if a table is smaller than was said, or shares its slots with others.
func (s *Stage) retryWithoutPlaceholders(ctx context.Context, sent []*queued, errs []*flow.Error) error {
	var crowded []int
	placeholdersCame := false
	for i, step := range sent {
		isPlaceholder := step.Mod.Match == numbering.Placeholder
		placeholdersCame = placeholdersCame || (isPlaceholder && errs[i] == nil && step.Mod.Command == flow.Add)
		if errs[i] != nil && errs[i].Code == flow.TableFull && !isPlaceholder {
			crowded = append(crowded, i)
		}
	}
	if len(crowded) == 0 {
		return nil
	}
	again := s.dropPlaceholders(flow.AllTables)
	deletes := len(again)
	if deletes == 0 && !placeholdersCame {
		return nil
	}
	for _, i := range crowded {
		sent[i].Wait = true
		again = append(again, sent[i])
	}
	outcomes, err := s.exchange(ctx, again)
	for j, i := range crowded {
		errs[i] = outcomes[deletes+j]
	}
	return err
}

// dropPlaceholders forgets those of a table, or of all, and returns the steps that delete them.
func (s *Stage) dropPlaceholders(table uint8) (deletes []*queued) {
	for _, id := range slices.Sorted(maps.Keys(s.tables)) {
		t := s.tables[id]
		if table != id && table != flow.AllTables {
			continue
		}
		for _, p := range slices.Clone(t.Placeholders()) {
			deletes = append(deletes, &queued{Step: backends.Step{Mod: placeholderMod(flow.DeleteStrict, id, p.Priority())}, origin: noOrigin})
			t.Remove(p)
		}
	}
	return deletes
}

func placeholderMod(command flow.Command, table uint8, priority uint16) *flow.Mod {
	return &flow.Mod{Command: command, Rule: flow.Rule{Match: numbering.Placeholder, Table: table, Priority: priority}}
}

func (s *Stage) queuePlaceholder(t *numbering.Table, op numbering.Op, table uint8) {
	var step *queued
	if op.Kind == numbering.Add {
		step = s.queue.add(placeholderMod(flow.Add, table, op.To), func() { t.Undo(op) })
	} else {
		// It must be gone before its slot is needed, and have come before it goes.
		s.queue.wait = s.queue.wait || (len(s.queue.waiting) > 0 && s.queue.last().Mod.Command == flow.Add)
		step = s.queue.add(placeholderMod(flow.DeleteStrict, table, op.From), nil)
		s.queue.waitBeforeAdd = true
	}
	if !s.queue.atomic {
		step.origin = noOrigin
	}
}
