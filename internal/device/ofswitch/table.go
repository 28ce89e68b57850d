package ofswitch

import (
	"cmp"
	"context"
	"fmt"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/openflow/ofp"
)

// Rules implements [device.Device]. Plain OpenFlow 1.0 lets the switch choose a
// rule's table, so there all rules count as table 0's.
func (s *Switch) Rules(ctx context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	if len(selectors) == 0 {
		selectors = []*flow.Mod{nil}
	}
	var questions []byte
	for _, selector := range selectors {
		q, err := s.encoder.FlowQuery(s.nextXID(), selector)
		if err != nil {
			return nil, s.fail(err)
		}
		questions = append(questions, q...)
	}
	var (
		entries    []device.Entry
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
			entries = append(entries, device.Entry{Rule: &r, Age: stats.Duration, Packets: stats.Packets, Bytes: stats.Bytes, Unreadable: stats.Unreadable})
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
		return nil, s.fail(fmt.Errorf("reading the switch's table: %w", failure))
	}
	return entries, nil
}
