package renumber

import (
	"context"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/renumber/numbering"
)

// This file translates what the switch answers.

// Rules implements [device.Device].
func (s *Stage) Rules(ctx context.Context, selectors ...*flow.Mod) ([]device.Entry, error) {
	entries, err := s.Device.Rules(ctx, selectors...)
	if err != nil {
		return nil, err
	}
	if len(selectors) == 0 {
		s.forgetLostPlaceholders(entries)
	}
	now, shown := time.Now(), entries[:0]
	for _, e := range entries {
		if e.Unreadable {
			shown = append(shown, e)
			continue
		}
		stats := ofp.FlowStats{Rule: *e.Rule, Duration: e.Age, Packets: e.Packets, Bytes: e.Bytes}
		if e.Rule.Match != numbering.Placeholder && s.find(e.Rule) == nil && s.records[e.Rule.Key()] == nil {
			s.adopt(e.Rule, e.Rule.Priority) // the switch has learned it, or another has added it
		}
		if s.show(&stats, now) {
			shown = append(shown, device.Entry{Rule: &stats.Rule, Age: stats.Duration, Packets: stats.Packets, Bytes: stats.Bytes})
		}
	}
	return shown, nil
}

// forgetLostPlaceholders takes all the entries of the switch, which may have been flushed.
func (s *Stage) forgetLostPlaceholders(entries []device.Entry) {
	present := map[flow.Key]bool{}
	for _, e := range entries {
		if e.Rule.Match == numbering.Placeholder {
			present[e.Rule.Key()] = true
		}
	}
	before := s.predicted()
	for id, t := range s.tables {
		for _, p := range slices.Clone(t.Placeholders()) {
			if !present[flow.Key{Match: numbering.Placeholder, Priority: p.Priority(), Table: id}] {
				t.Remove(p)
			}
		}
	}
	s.timing.retired -= s.predicted() - before // tailor has sent nothing
}

// find returns the record of an entry as the switch reports it, or nil.
func (s *Stage) find(entry *flow.Rule) *record {
	key := heldKey(entry, entry.Priority)
	rec := s.held[key]
	if rec == nil && s.speaks10 && !s.alone.Has(key.Table) {
		key.Table = 0 // plain OpenFlow 1.0 lets the switch choose the table
		rec = s.held[key]
	}
	return rec
}

// show turns an entry's statistics into its rule's, and reports whether the controller may see it.
func (s *Stage) show(stats *ofp.FlowStats, now time.Time) bool {
	if stats.Rule.Match == numbering.Placeholder {
		return false
	}
	if rec := s.find(&stats.Rule); rec != nil {
		rec.correct(stats, now)
	}
	return true
}

func (rec *record) correct(stats *ofp.FlowStats, now time.Time) {
	stats.Rule.Priority = rec.rule.Priority
	if rec.shortened {
		stats.Rule.HardTimeout = rec.rule.HardTimeout
	}
	rec.offset.Correct(stats, now)
}

// Forward implements [device.Device].
func (s *Stage) Forward(ctx context.Context, on device.Channel, messages []byte, answer func(ofp.Message)) error {
	first, _, _ := ofp.Cut(messages)
	if ofp.MonitorsFlows(first) && len(s.tables) > 0 {
		answer(first.Refuse(ofp.BadMultipart)) // it would show every move
		return nil
	}
	if ofp.AsksForAggregate(first) {
		if err := s.forgetEndedCounters(ctx); err != nil {
			return err
		}
	}
	return s.Device.Forward(ctx, on, messages, func(reply ofp.Message) {
		if reply.Type() == ofp.TypeMultipartReply {
			reply = s.translateReply(first, reply)
		}
		answer(reply)
	})
}

// forgetEndedCounters forgets the moved rules that have ended unseen, so that what they had counted is in no sum.
func (s *Stage) forgetEndedCounters(ctx context.Context) error {
	var suspects []*record
	var entries []*flow.Rule
	for _, rec := range s.records {
		if rec.offset.Packets != 0 && effects.Transient(rec.rule) {
			suspects, entries = append(suspects, rec), append(entries, s.asHeld(rec))
		}
	}
	held, err := device.LookUp(ctx, s.Device, entries)
	if err != nil {
		return err
	}
	present := map[*record]bool{}
	for _, e := range held {
		present[s.find(e.Rule)] = true
	}
	for _, rec := range suspects {
		if !present[rec] {
			s.Forget([]*flow.Rule{rec.rule})
		}
	}
	return nil
}

func (s *Stage) translateReply(request, reply ofp.Message) ofp.Message {
	now := time.Now()
	reply = ofp.PatchFlows(reply, func(stats *ofp.FlowStats) bool { return s.show(stats, now) })
	reply = ofp.PatchTables(reply, s.placeholders)
	return ofp.PatchAggregate(reply, func(sums *ofp.Aggregate) {
		query, err := ofp.ParseFlowQuery(request)
		if err != nil {
			return
		}
		selected, _ := s.wanted.Effect(nil, &query)
		for _, c := range selected {
			offset := s.records[c.Old.Key()].offset
			sums.Packets, sums.Bytes = device.Shifted(sums.Packets, offset.Packets), device.Shifted(sums.Bytes, offset.Bytes)
		}
		for table := range s.tables {
			var probe flow.Table
			probe.Commit(flow.Change{New: &flow.Rule{Table: table, Match: numbering.Placeholder}})
			if reached, _ := probe.Effect(nil, &query); len(reached) > 0 {
				sums.Rules -= min(sums.Rules, uint32(s.placeholders(table)))
			}
		}
	})
}

func (s *Stage) placeholders(table uint8) int {
	if t := s.tables[table]; t != nil {
		return len(t.Placeholders())
	}
	return 0
}
