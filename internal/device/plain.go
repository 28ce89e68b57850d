package device

import (
	"context"
	"errors"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// NoOpenFlow is for embedding in a device that does not speak OpenFlow.
type NoOpenFlow struct{}

// Forward implements [Device].
func (NoOpenFlow) Forward(context.Context, Channel, []byte, func(ofp.Message)) error {
	return errors.ErrUnsupported
}

// Open implements [Device].
func (NoOpenFlow) Open(context.Context, ofp.Version, bool) (Channel, error) {
	return nil, errors.ErrUnsupported
}

// Listen implements [Device].
func (NoOpenFlow) Listen(Listener) {}

// Resign implements [Device].
func (NoOpenFlow) Resign(context.Context) error { return nil }

// InMemory is for embedding in a device that has no connection to lose.
type InMemory struct{}

// Done implements [Device].
func (InMemory) Done() <-chan struct{} { return nil }

// Err implements [Device].
func (InMemory) Err() error { return nil }

// Close implements [Device].
func (InMemory) Close() {}

// Select returns the entries that [Device.Rules] gives for the selectors, out of all.
func Select(all []Entry, selectors []*flow.Mod) []Entry {
	if len(selectors) == 0 {
		return all
	}
	var table flow.Table
	for _, e := range all {
		table.Commit(flow.Change{New: e.Rule})
	}
	for _, selector := range selectors {
		deletion := *selector
		deletion.Command = flow.Delete
		_ = table.Apply(&deletion) // a delete is never refused
	}
	return slices.DeleteFunc(all, func(e Entry) bool { return table.Get(e.Rule.Key()) != nil })
}

// RulesOf returns the rules of the entries that can be read.
func RulesOf(entries []Entry) []*flow.Rule {
	rules := make([]*flow.Rule, 0, len(entries))
	for _, e := range entries {
		if !e.Unreadable {
			rules = append(rules, e.Rule)
		}
	}
	return rules
}
