package renumber

import (
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/renumber/numbering"
)

// relabel finds the rules that a batch deletes and adds again at another priority,
// and renames those that may keep their place. It returns the mods that are thereby done.
func (s *Stage) relabel(steps []backends.Step) map[*flow.Mod]bool {
	going, ok := s.deletions(steps)
	if !ok {
		return nil
	}
	type pair struct {
		rec         *record
		delete, add *flow.Mod
		to          *flow.Rule
	}
	var pairs []pair
	shifts := map[uint8][]numbering.Shift{}
	for _, step := range steps {
		m := step.Mod
		if m.Command != flow.Add || s.records[m.Key()] != nil || m.Flags&flow.ResetCounts != 0 {
			continue
		}
		to, anywhere := ruleOf(m), flow.Key{Match: m.Match, Table: m.Table}
		i := slices.IndexFunc(going[anywhere], func(d deletion) bool { return onlyShifts(d.rec.rule, to) })
		if i < 0 {
			continue
		}
		d := going[anywhere][i]
		going[anywhere] = slices.Delete(going[anywhere], i, i+1)
		pairs = append(pairs, pair{d.rec, d.mod, m, to})
		shifts[m.Table] = append(shifts[m.Table], numbering.Shift{Entry: d.rec.entry, To: to})
	}
	doomed := map[uint8][]*numbering.Entry{}
	for key, deletions := range going {
		for _, d := range deletions {
			doomed[key.Table] = append(doomed[key.Table], d.rec.entry)
		}
	}
	for table, some := range shifts {
		s.tables[table].Relabel(some, doomed[table])
	}
	done := map[*flow.Mod]bool{}
	for _, p := range pairs {
		if p.rec.entry.Rule != p.to {
			continue
		}
		s.setOffset(p.rec, p.rec.offset)
		s.wanted.Commit(flow.Change{Old: p.rec.rule})
		delete(s.records, p.rec.rule.Key())
		p.rec.rule, s.records[p.to.Key()] = p.to, p.rec
		s.wanted.Commit(flow.Change{New: p.to})
		done[p.delete], done[p.add] = true, true
		s.queue.renamed = append(s.queue.renamed, p.rec)
	}
	return done
}

type deletion struct {
	rec *record
	mod *flow.Mod
}

// deletions returns the rules of numbered tables that a batch deletes, by their keys without the
// priority. It reports false unless there are some, and each step has a rule to itself.
func (s *Stage) deletions(steps []backends.Step) (going map[flow.Key][]deletion, ok bool) {
	adds := func(step backends.Step) bool { return step.Mod.Command == flow.Add }
	deletes := func(step backends.Step) bool { return step.Mod.Command == flow.DeleteStrict }
	if !slices.ContainsFunc(steps, adds) || !slices.ContainsFunc(steps, deletes) {
		return nil, false
	}
	going = map[flow.Key][]deletion{}
	named := map[flow.Key]flow.Command{}
	for _, step := range steps {
		m := step.Mod
		// A rule that stays may be written twice, as when its counters are reset.
		earlier, twice := named[m.Key()]
		staysThroughout := twice && s.records[m.Key()] != nil && !m.Command.Deletes()
		replaced := twice && earlier.Deletes() && m.Command == flow.Add
		conditional := m.Wildcard() || m.Filtered() || m.Upserts() || m.Flags&flow.CheckOverlap != 0
		if conditional || m.Buffer.Set || (twice && !staysThroughout) {
			return nil, false
		}
		named[m.Key()] = m.Command
		rec, anywhere := s.records[m.Key()], flow.Key{Match: m.Match, Table: m.Table}
		switch {
		case rec == nil || rec.entry == nil:
		case m.Command.Deletes():
			going[anywhere] = append(going[anywhere], deletion{rec, m})
		case replaced:
			going[anywhere] = slices.DeleteFunc(going[anywhere], func(d deletion) bool { return d.rec == rec })
		}
	}
	return going, true
}

// onlyShifts reports whether deleting one rule and adding the other changes nothing but the priority.
func onlyShifts(old, r *flow.Rule) bool {
	shifted := *old
	shifted.Priority = r.Priority
	if !shifted.Actions.Equal(r.Actions) && ofp.SameActions(old, r) {
		shifted.Actions = r.Actions
	}
	return shifted.Equal(r) && !effects.OnRemoval(old)
}

// renew makes the rules that were only renamed look new: their counters and ages start again.
// One that the switch turns out to lack is added, and so is one that still shows a flag of its old add.
func (s *Stage) renew(ctx context.Context) error {
	renamed := s.queue.renamed
	s.queue.renamed = nil
	rules := make([]*flow.Rule, len(renamed))
	for i, rec := range renamed {
		rules[i] = s.asHeld(rec)
	}
	held, err := device.LookUp(ctx, s.Device, rules)
	if err != nil {
		return err
	}
	now := time.Now()
	for i, rec := range renamed {
		e := held[rules[i].Key()]
		rec.offset = device.Offset{Packets: -device.Counted(e.Packets), Bytes: -device.Counted(e.Bytes), Born: now}
		missing := e.Rule == nil
		if missing || e.Rule.Flags&(flow.CheckOverlap|flow.ResetCounts) != 0 {
			rec.offset, s.queue.resetNext = device.Offset{}, !missing
			s.queueAdd(&flow.Mod{Rule: *rec.rule}, rec, missing)
		}
	}
	return nil
}
