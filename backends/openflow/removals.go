package openflow

import (
	"context"
	"slices"
	"sync"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// fewRules is the most rules that are looked up singly. For more, one reading
// of the whole table is less work for the switch.
const fewRules = 256

// removals gathers a switch's flow-removed messages until its owner has time for them.
type removals struct {
	signal chan struct{}

	mu       sync.Mutex
	reported []flow.Key
}

// newRemovals returns an empty collection.
func newRemovals() *removals { return &removals{signal: make(chan struct{}, 1)} }

// Note takes any message of the switch. It is safe for concurrent use.
func (r *removals) Note(m ofp.Message) {
	if m.Type() != ofp.TypeFlowRemoved {
		return
	}
	report, err := ofp.ParseFlowRemoved(m)
	if err != nil {
		return
	}
	key := report.Rule.Key()
	if key.Table == flow.AllTables {
		key.Table = 0 // plain OpenFlow 1.0 names no table, and its adds count as table 0's
	}
	r.mu.Lock()
	r.reported = append(r.reported, key)
	r.mu.Unlock()
	select {
	case r.signal <- struct{}{}:
	default:
	}
}

// Signal says that Take may have something new.
func (r *removals) Signal() <-chan struct{} { return r.signal }

// Take returns the rules of table that were reported as removed since the last
// call. A report can be older than an add that brought its rule back, so each
// is checked against the switch.
func (r *removals) Take(ctx context.Context, d device.Device, table *flow.Table) ([]*flow.Rule, error) {
	r.mu.Lock()
	reported := r.reported
	r.reported = nil
	r.mu.Unlock()
	var suspects []*flow.Rule
	seen := map[*flow.Rule]bool{}
	for _, key := range reported {
		if rule := table.Get(key); rule != nil && !seen[rule] {
			suspects, seen[rule] = append(suspects, rule), true
		}
	}
	held, err := lookUp(ctx, d, suspects)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(suspects, func(rule *flow.Rule) bool { return held[rule.Key()].Rule != nil }), nil
}

// lookUp returns what the switch holds under the keys of the given rules, and perhaps more.
func lookUp(ctx context.Context, d device.Device, rules []*flow.Rule) (map[flow.Key]device.Entry, error) {
	if len(rules) == 0 {
		return nil, nil
	}
	var selectors []*flow.Mod
	if len(rules) <= fewRules {
		for _, r := range rules {
			selectors = append(selectors, &flow.Mod{Rule: flow.Rule{Match: r.Match, Table: r.Table}})
		}
	}
	entries, err := d.Rules(ctx, selectors...)
	held := make(map[flow.Key]device.Entry, len(entries))
	for _, e := range entries {
		if !e.Unreadable {
			held[e.Rule.Key()] = e
		}
	}
	return held, err
}
