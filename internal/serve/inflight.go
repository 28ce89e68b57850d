package serve

import (
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// A term that fails may have sent events whose results were never stored. To
// run them again would be wrong, since filtered deletes and modifies are not
// idempotent; to undo them first would make them take effect twice. So the
// next term looks for them on the switch, and counts as part of the wanted table
// enough of them to explain every mark there, and more only while that brings
// the two tables closer: the rest must keep their fences.

// inFlight returns how many of the pending messages' events had been begun, to
// judge by the actual table. before is the wanted table without any of them.
func inFlight(before *snapshot, pending []bus.Message, actual *flow.Table, v ofp.Version) int {
	old, l := newLedger(before), newLedger(before)
	unexplained := map[flow.Key]bool{}
	for _, r := range before.rules {
		if !r.Expires() && actual.Get(r.Key()) == nil {
			unexplained[r.Key()] = true
		}
	}
	explained := map[flow.Key]bool{}
	var events, lastWrite, lastMark, distance, least int
	for _, raw := range pending {
		for _, e := range decode(raw).events {
			events++
			for _, c := range l.enter(&e, time.Time{}) {
				key := c.Rule().Key()
				if c.New == nil {
					delete(unexplained, key)
				}
				held, was := actual.Get(key), old.table.Get(key)
				if same(v, held, c.Old) {
					distance++
				}
				if !same(v, held, c.New) {
					continue
				}
				distance--
				if explained[key] || same(v, held, was) || held == nil && was.Expires() {
					continue
				}
				if explained[key], lastMark = true, events; held != nil {
					lastWrite = events
				}
			}
			if distance < least {
				least, lastMark = distance, events
			}
		}
	}
	if len(unexplained) > 0 {
		return lastWrite // the switch has lost rules, so an absence proves nothing
	}
	return lastMark
}

// same reports whether a rule that was read from a switch of version v is the
// wanted one, where nil is no rule. Flags and importance do not count: not every
// version reports them.
func same(v ofp.Version, held, want *flow.Rule) bool {
	if held == nil || want == nil {
		return held == want
	}
	return held.Cookie == want.Cookie && held.IdleTimeout == want.IdleTimeout && held.HardTimeout == want.HardTimeout &&
		(held.Actions.Equal(want.Actions) || ofp.Canonical(v, held) == ofp.Canonical(v, want))
}

// A flight is the events that were in flight, each with its outcome so far.
type flight struct {
	messages []*message // the last may have further events
	events   []flown
	round    int // how many times the switch has been sent the difference
}

type flown struct {
	*trace.Event
	message *message
	refusal *flow.Error
	round   int // in which it was refused
}

func newFlight(pending []bus.Message, events int) (f flight) {
	for i := 0; len(f.events) < events; i++ {
		m := decode(pending[i])
		f.messages = append(f.messages, m)
		for j := range min(len(m.events), events-len(f.events)) {
			f.events = append(f.events, flown{Event: &m.events[j], message: m})
		}
	}
	return f
}

// blame gives the switch's refusal of a repair to the mod in flight behind it,
// and reports whether there is one. That is the last to give the rule those
// actions; but for an add, which may fail for want of room, the last add.
func (f *flight) blame(repair *flow.Mod, refusal *flow.Error) bool {
	var culprit *flown
	for i := range f.events {
		e := &f.events[i]
		wrote := e.Kind == trace.Mod && !e.Mod.Command.Deletes() && e.Mod.Reaches(&repair.Rule) && e.Mod.Actions.Equal(repair.Actions)
		outranked := culprit != nil && repair.Command == flow.Add && culprit.Mod.Command == flow.Add && e.Mod.Command != flow.Add
		if wrote && !outranked && (e.refusal == nil || e.round == f.round) {
			culprit = e
		}
	}
	if culprit != nil {
		culprit.refusal, culprit.round = refusal, f.round
	}
	return culprit != nil
}

// unproven returns the adds in flight whose rules the switch lacks, and which
// later mods have changed. Such an add may have been refused, and then those
// mods found nothing to change, so it must be put to the switch as it came.
func (f *flight) unproven(wanted, actual *flow.Table) (changes []flow.Change) {
	seen := map[flow.Key]bool{}
	for _, e := range slices.Backward(f.events) {
		key := e.Mod.Key()
		if e.Kind != trace.Mod || e.Mod.Command != flow.Add || e.refusal != nil || seen[key] {
			continue
		}
		seen[key] = true
		if want := wanted.Get(key); want != nil && actual.Get(key) == nil && !want.Actions.Equal(e.Mod.Actions) {
			changes = append(changes, flow.Change{Old: want, New: new(e.Mod.Rule)})
		}
	}
	return changes
}
