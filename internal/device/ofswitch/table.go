package ofswitch

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// Rules implements [device.Device]. Plain OpenFlow 1.0 lets the switch choose a
// rule's table, so there all rules count as table 0's. An entry's match is the
// one that names it in a strict mod, even where the switch reports another.
func (s *Switch) Rules(ctx context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	if len(selectors) == 0 || slices.Contains(selectors, nil) {
		selectors = []*flow.Mod{{Rule: flow.Rule{Table: flow.AllTables}}}
	}
	answers, err := s.ask(ctx, selectors)
	if err == nil && s.nicira {
		err = s.completeMatches(ctx, selectors, answers)
	}
	if err != nil {
		return nil, s.fail(err)
	}
	return slices.Concat(answers...), nil
}

// ask returns, for each selector, the entries as the switch reports them. A refusal does not end the connection.
func (s *Switch) ask(ctx context.Context, selectors []*flow.Mod) ([][]device.Entry, error) {
	if len(selectors) == 0 {
		return nil, nil
	}
	var questions []byte
	first := s.takeXIDs(len(selectors))
	for i, selector := range selectors {
		q, err := s.encoder.FlowQuery(first+uint32(i), s.sayable(selector))
		if err != nil {
			return nil, err
		}
		questions = append(questions, q...)
	}
	var (
		answers    = make([][]device.Entry, len(selectors))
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
		i := min(m.XID()-first, uint32(len(answers)-1)) // a careless switch may not repeat the id
		for _, stats := range page {
			r := stats.Rule
			if s.plain10() {
				r.Table = 0
			}
			answers[i] = append(answers[i], device.Entry{Rule: &r, Age: stats.Duration, Packets: stats.Packets, Bytes: stats.Bytes, Unreadable: stats.Unreadable})
		}
		failure = cmp.Or(failure, err)
		if !more {
			unanswered--
		}
	}
	complete := func() bool { return unanswered <= 0 || failure != nil }
	if err := s.run(ctx, questions, &exchange{answer: answer, complete: complete}); err != nil {
		return nil, err
	}
	if failure != nil {
		return nil, fmt.Errorf("reading the switch's table: %w", failure)
	}
	return answers, nil
}
