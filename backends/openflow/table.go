package openflow

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"tailor/flow"
	"tailor/internal/openflow/ofp"
)

// fewRemovals is the most rules that are looked up singly. For more, one
// reading of the whole table is less work for the switch.
const fewRemovals = 256

// Rules reads every rule of every table. Plain OpenFlow 1.0 lets the switch
// choose a rule's table, so there all rules count as table 0's.
func (s *Switch) Rules(ctx context.Context) ([]*flow.Rule, error) {
	return s.query(ctx, nil)
}

// query reads the rules that any of the selectors reaches; nil reaches all.
func (s *Switch) query(ctx context.Context, selectors ...*flow.Mod) ([]*flow.Rule, error) {
	var questions []byte
	for _, selector := range selectors {
		q, err := s.encoder.FlowQuery(s.nextXID(), selector)
		if err != nil {
			return nil, s.fail(err)
		}
		questions = append(questions, q...)
	}
	var (
		rules      []*flow.Rule
		decoder    ofp.Decoder
		failure    error
		unanswered = len(selectors)
	)
	answer := func(m ofp.Message) {
		if refusal, err := ofp.ParseError(m); err == nil {
			failure = refusal
			return
		}
		page, more, err := decoder.FlowStats(m)
		for _, stats := range page {
			r := stats.Rule
			if s.plain10() {
				r.Table = 0
			}
			rules = append(rules, &r)
		}
		if failure = cmp.Or(failure, err); !more {
			unanswered--
		}
	}
	complete := func() bool { return unanswered <= 0 || failure != nil }
	if err := s.run(ctx, questions, &exchange{answer: answer, complete: complete}); err != nil {
		return nil, err
	}
	if failure != nil {
		return nil, s.fail(fmt.Errorf("reading the switch's table: %w", failure))
	}
	return rules, nil
}

// Removals signals that [Switch.Removed] may have something new.
func (s *Switch) Removals() <-chan struct{} { return s.removals }

// Removed returns the rules of table that the switch has reported as removed
// since the last call. Reports are kept until then.
//
// A report can be older than an add that brought its rule back, so each is
// checked against the switch. Call Removed between batches.
func (s *Switch) Removed(ctx context.Context, table *flow.Table) ([]*flow.Rule, error) {
	s.mu.Lock()
	reported := s.removed
	s.removed = nil
	s.mu.Unlock()
	var gone []*flow.Rule
	var selectors []*flow.Mod
	for _, k := range reported {
		selector := flow.Mod{Rule: flow.Rule{Match: k.Match, Table: k.Table}}
		if k.Table == flow.AllTables { // plain OpenFlow 1.0 names no table, and its adds count as table 0's
			k.Table = 0
		}
		if r := table.Get(k); r != nil {
			gone, selectors = append(gone, r), append(selectors, &selector)
		}
	}
	if len(gone) == 0 {
		return nil, nil
	}
	if len(selectors) > fewRemovals {
		selectors = []*flow.Mod{nil}
	}
	rules, err := s.query(ctx, selectors...)
	if err != nil {
		return nil, err
	}
	present := make(map[flow.Key]bool, len(rules))
	for _, r := range rules {
		present[r.Key()] = true
	}
	return slices.DeleteFunc(gone, func(r *flow.Rule) bool { return present[r.Key()] }), nil
}

func (s *Switch) noteRemoval(m ofp.Message) {
	report, err := ofp.ParseFlowRemoved(m)
	if err != nil || s.further {
		return
	}
	s.mu.Lock()
	s.removed = append(s.removed, report.Rule.Key())
	s.mu.Unlock()
	select {
	case s.removals <- struct{}{}:
	default:
	}
}
