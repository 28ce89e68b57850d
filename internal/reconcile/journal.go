package reconcile

import (
	"slices"

	"tailor/flow"
)

// A journal sums changes up, rule by rule.
type journal struct {
	changes []flow.Change
	index   map[flow.Key]int // made only when a second set of changes comes
}

func (j *journal) reset() {
	j.changes, j.index = slices.Delete(j.changes, 0, len(j.changes)), nil
}

// add takes in changes to distinct rules.
func (j *journal) add(changes []flow.Change) {
	if len(j.changes) == 0 {
		j.changes = append(j.changes, changes...)
		return
	}
	if j.index == nil {
		j.index = map[flow.Key]int{}
		for i, c := range j.changes {
			j.index[c.Rule().Key()] = i
		}
	}
	for _, c := range changes {
		if i, ok := j.index[c.Rule().Key()]; ok {
			j.changes[i].New = c.New
		} else {
			j.index[c.Rule().Key()] = len(j.changes)
			j.changes = append(j.changes, c)
		}
	}
}

// net returns the sum.
func (j *journal) net() []flow.Change {
	j.changes, j.index = slices.DeleteFunc(j.changes, func(c flow.Change) bool { return c.Old == c.New }), nil
	return j.changes
}

// inverse returns the changes that undo the given ones.
func inverse(changes []flow.Change) []flow.Change {
	undo := make([]flow.Change, len(changes))
	for i, c := range changes {
		undo[i] = flow.Change{Old: c.New, New: c.Old}
	}
	return undo
}

func commit(t *flow.Table, changes []flow.Change) {
	for _, c := range changes {
		t.Commit(c)
	}
}

// play runs a mod on a table and enters its changes.
func (j *journal) play(t *flow.Table, m *flow.Mod) error {
	changes, err := t.Effect(nil, m)
	commit(t, changes)
	j.add(changes)
	return err
}
