package sonic

import (
	"context"
	"errors"

	"tailor/internal/acl"
)

// A Survey sorts the rules of a table by what has become of them.
type Survey struct {
	// Active rules are in the chip.
	Active []*acl.Rule
	// Waiting rules are not, but may go in by themselves. Remove them before any other change.
	Waiting []*acl.Rule
	// Refused rules are invalid. If one was written over a valid rule, the chip
	// still holds that, so remove them after all other changes.
	Refused []*acl.Rule
}

// Glance surveys a table at once. It takes a rule with no status to be on its way into the chip.
func (s *Switch) Glance(ctx context.Context, t *acl.Table) (Survey, error) {
	if t.ControlPlane() {
		return Survey{Active: t.Rules}, nil
	}
	statuses, err := s.store.Statuses(ctx, t.Name)
	return survey(t.Rules, statuses, active), err
}

// Settle surveys a table once orchagent has caught up with earlier writers, such as a tailor that
// was killed. It does not wait for the rules that others own.
func (s *Switch) Settle(ctx context.Context, t *acl.Table, othersOwn func(name string) bool) (Survey, error) {
	if t.ControlPlane() {
		return Survey{Active: t.Rules}, nil
	}
	written := make(map[string]bool, len(t.Rules))
	for _, r := range t.Rules {
		written[r.Name] = true
	}
	statuses, err := s.await(ctx, t.Name, nil, func(statuses map[string]string) (owed int) {
		for name := range written {
			if statuses[name] == "" && !othersOwn(name) {
				owed++
			}
		}
		for name := range statuses {
			if !written[name] && !othersOwn(name) {
				owed++
			}
		}
		return owed
	})
	if errors.Is(err, ErrSilent) && stuck(t.Name, statuses) == nil {
		// Some rules never get a status, and some statuses are of rules in APPL_DB.
		if err := s.probe(ctx, t.Name); err != nil {
			return Survey{}, err
		}
		statuses, err = s.store.Statuses(ctx, t.Name)
	}
	if err := stuck(t.Name, statuses); err != nil {
		return Survey{}, err
	}
	return survey(t.Rules, statuses, pendingCreation), err
}

func survey(rules []*acl.Rule, statuses map[string]string, ifNone string) (s Survey) {
	for _, r := range rules {
		status, has := statuses[r.Name]
		if !has {
			status = ifNone
		}
		switch status {
		case active:
			s.Active = append(s.Active, r)
		case inactive:
			s.Refused = append(s.Refused, r)
		default:
			s.Waiting = append(s.Waiting, r)
		}
	}
	return s
}

// Removals returns the writes that remove rules.
func Removals(rules []*acl.Rule) (writes []Write) {
	for _, r := range rules {
		writes = append(writes, Write{Name: r.Name})
	}
	return writes
}
