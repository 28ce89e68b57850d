package reconcile

import (
	"context"
	"maps"
	"slices"

	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/numbering"
)

// findShape chooses the match of a table's placeholders, if its driver has a use for any.
func (s *Switch) findShape(ctx context.Context, t *numbered) (err error) {
	if t.hasShape || t.shapeless || s.crowded || !s.config.Profile.ForTable(t.id).Driver.LeavesHoles() || s.isFull(t.id) {
		return nil
	}
	t.shape, t.hasShape = fitness.Shapes[0], true
	if examiner := s.options.Examiner; examiner != nil {
		t.shape, t.hasShape, err = examiner.FindShape(ctx, t.id)
	}
	t.shapeless = !t.hasShape
	t.stale = t.stale || t.shapeless
	return err
}

func (t *numbered) placeholder(priority uint16) *flow.Rule {
	return &flow.Rule{Match: t.shape, Table: t.id, Priority: priority}
}

// queuePlaceholder queues an operation on a placeholder.
func (s *Switch) queuePlaceholder(t *numbered, op numbering.Op) {
	switch {
	case op.Kind == numbering.Delete:
		s.removePlaceholder(t, op.From)
	case !t.hasShape || t.shapeless || s.crowded:
		t.stale = t.stale || t.shapeless || s.crowded
	case !t.placeholders[op.To]:
		s.enqueue(adding(t.placeholder(op.To)), noOrigin, func() {
			t.placeholders[op.To] = true
			s.onRefusal(func() { delete(t.placeholders, op.To) })
		}).placeholder = true
	}
}

func (s *Switch) removePlaceholder(t *numbered, priority uint16) {
	q := &s.queue
	if !t.placeholders[priority] {
		return
	}
	// It must have come before it goes, and be gone before its slot is needed.
	q.wait = q.wait || (len(q.steps) > 0 && q.steps[len(q.steps)-1].Mod.Command == flow.Add)
	s.enqueue(deleting(t.placeholder(priority)), noOrigin, func() {
		delete(t.placeholders, priority)
		s.onRefusal(func() { t.placeholders[priority] = true })
	}).placeholder = true
	q.waitBeforeAdd = true
}

// queueDue queues the placeholders that are to follow the removal of rules.
func (s *Switch) queueDue() {
	for table := range s.due.All() {
		t := s.tables[table]
		if t == nil {
			continue
		}
		s.queue.waitBeforeAdd = s.queue.waitBeforeAdd || len(t.due) > 0
		for _, op := range t.due {
			s.queuePlaceholder(t, op)
		}
		t.due = nil
	}
	clear(s.due[:])
}

func (s *Switch) placeholderRefused(step *queued) {
	t := s.tables[step.Mod.Table]
	if t == nil {
		return
	}
	t.stale = true
	if isFull(step.refusal) {
		s.crowded = true
	} else {
		t.shapeless = true
	}
}

func (s *Switch) removePlaceholders(t *numbered) {
	for _, priority := range slices.Sorted(maps.Keys(t.placeholders)) {
		s.removePlaceholder(t, priority)
	}
	t.stale, t.due = true, nil
}

// giveUpPlaceholders queues the deletes of all placeholders, and reports whether there are any.
func (s *Switch) giveUpPlaceholders() (some bool) {
	for _, t := range s.all() {
		if len(t.placeholders) > 0 {
			s.removePlaceholders(t)
			some, s.crowded = true, true
		}
	}
	return some
}

// checkPlaceholders takes a reading of the whole switch, which may have been flushed.
func (s *Switch) checkPlaceholders(seen reading) {
	for _, t := range s.tables {
		before := len(t.placeholders)
		maps.DeleteFunc(t.placeholders, func(priority uint16, _ bool) bool { return seen.at(t.placeholder(priority).Key()) == nil })
		t.stale = t.stale || len(t.placeholders) < before
	}
}
