package recovery

import (
	"iter"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/trace"
)

// An owner that fails may have sent events whose results were never stored. To
// run them again would be wrong, since filtered deletes and modifies are not
// idempotent; to undo them first would make them take effect twice. So the next
// owner looks for their marks on the switch. It counts as sent enough events to
// explain every mark, and more only while that brings the two tables closer:
// the rest must keep their fences.

// A Flown is an event that was in flight, with its outcome so far.
type Flown struct {
	Event   *trace.Event
	Refusal *flow.Error
	round   int // in which it was refused
}

// inFlight returns how many of the pending events had been sent, to judge by
// the held table. before is the ledger without any of them.
func inFlight(before *Ledger, pending iter.Seq[*trace.Event], held *flow.Table, v ofp.Version) int {
	unexplained := map[flow.Key]bool{} // lasting rules that the switch lacks
	for r := range before.Table.All() {
		if !effects.Transient(r) && held.Get(r.Key()) == nil {
			unexplained[r.Key()] = true
		}
	}
	var l *Ledger
	explained := map[flow.Key]bool{}
	var events, lastWrite, lastMark, distance, least int
	for e := range pending {
		if l == nil {
			l = NewLedger(before.Checkpoint(0))
		}
		events++
		for _, c := range l.Enter(e, time.Time{}) {
			key := c.Rule().Key()
			if c.New == nil {
				delete(unexplained, key)
			}
			found, was := held.Get(key), before.Table.Get(key)
			if Same(v, found, c.Old) {
				distance++
			}
			if !Same(v, found, c.New) {
				continue
			}
			distance--
			mayHaveExpired := found == nil && was != nil && effects.Transient(was)
			if explained[key] || Same(v, found, was) || mayHaveExpired {
				continue
			}
			explained[key], lastMark = true, events
			if found != nil {
				lastWrite = events
			}
		}
		if distance < least {
			least, lastMark = distance, events
		}
	}
	if len(unexplained) > 0 {
		return lastWrite // the switch has lost rules, so an absence proves nothing
	}
	return lastMark
}

// Same reports whether a rule that was read from a switch of version v is the
// wanted one, where nil is no rule. Flags and importance do not count, since not
// every version reports them.
func Same(v ofp.Version, held, want *flow.Rule) bool {
	if held == nil || want == nil {
		return held == want
	}
	sameTimeouts := held.IdleTimeout == want.IdleTimeout && held.HardTimeout == want.HardTimeout
	if held.Cookie != want.Cookie || (!sameTimeouts && !effects.SetsTimeouts(want)) {
		return false
	}
	return ofp.Reports(v, held, want)
}

// Blame gives the switch's refusal of a repair to the mod in flight behind it,
// and reports whether there is one. That is the last to give the rule those
// actions; but for an add, which may fail for want of room, the last add.
func (p *Plan) Blame(repair *flow.Mod, refusal *flow.Error) bool {
	var culprit *Flown
	for i := range p.Flight {
		f := &p.Flight[i]
		m := &f.Event.Mod
		wrote := f.Event.Kind == trace.Mod && !m.Command.Deletes() && m.Reaches(&repair.Rule) && m.Actions.Equal(repair.Actions)
		addIsBlamed := culprit != nil && repair.Command == flow.Add && culprit.Event.Mod.Command == flow.Add
		outranked := addIsBlamed && m.Command != flow.Add
		refusedEarlier := f.Refusal != nil && f.round != p.round
		if wrote && !outranked && !refusedEarlier {
			culprit = f
		}
	}
	if culprit != nil {
		culprit.Refusal, culprit.round = refusal, p.round
	}
	return culprit != nil
}

// unproven returns the adds in flight whose rules the switch lacks, and which
// later mods have changed. Such an add may have been refused, and then those
// mods found nothing to change, so it must be put to the switch as it came.
func (p *Plan) unproven(wanted, held *flow.Table) (changes []flow.Change) {
	seen := map[flow.Key]bool{}
	for _, f := range slices.Backward(p.Flight) {
		m := &f.Event.Mod
		if f.Event.Kind != trace.Mod || m.Command != flow.Add || f.Refusal != nil || seen[m.Key()] {
			continue
		}
		seen[m.Key()] = true
		want := wanted.Get(m.Key())
		if want != nil && held.Get(m.Key()) == nil && !want.Actions.Equal(m.Actions) {
			changes = append(changes, flow.Change{Old: want, New: new(m.Rule)})
		}
	}
	return changes
}
