package recovery

import (
	"iter"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
	"tailor/internal/reconcile"
	"tailor/internal/reload"
)

// An owner that fails may have sent events whose results were never stored. To run them again would be wrong,
// since filtered deletes and modifies are not idempotent; to undo them first would make them take effect twice.
// So the next owner looks for their marks on the switch, and finishes the transaction that has left the last.
// The rest must keep their fences.

// An InFlight is an event that was in flight, with its outcome so far.
type InFlight struct {
	Event   *event.Event
	Refusal *flow.Error
	// Unsent says that no mark shows the event to have left: it only belongs to a transaction that had begun.
	Unsent bool
	round  int // in which it was refused
}

// findFlight works out which of the pending events belong to transactions that had begun.
func (p *Plan) findFlight() {
	l := p.before
	sent, end := p.flightEnds()
	var failed []int
	for {
		commit, found := p.failedCommit(end)
		if !found {
			break
		}
		failed, p.pending = append(failed, commit), discarding(p.pending, commit)
		sent, end = p.flightEnds()
	}
	if end == 0 {
		return
	}
	for e, changes := range rehearse(l, p.pending) {
		f := InFlight{Event: e, Unsent: len(p.InFlight) >= sent}
		if slices.Contains(failed, len(p.InFlight)) {
			f.Refusal = errNotCommitted
		}
		p.InFlight = append(p.InFlight, f)
		for _, c := range changes {
			p.touched[c.Rule().Key()] = true
		}
		if len(p.InFlight) == end {
			break
		}
	}
}

// flightEnds returns how many events are known to have been sent, and how many it takes to finish what they have begun.
func (p *Plan) flightEnds() (sent, end int) {
	l := p.before
	sent = marked(l, p.pending, &p.view.Table, p.options.Dialect)
	end = sent
	if end == 0 && p.view.unfinished {
		end = 1
	}
	end = whole(l, p.pending, end, p.options)
	if l.Renumbered {
		end = whole(l, p.pending, shifted(l, p.pending, end), Options{Exclusive: true})
	}
	return sent, end
}

// marked returns how many of the pending events had been sent, to judge by the held table: enough to explain every
// mark, and more only while that brings the two tables closer. before is the ledger without any of them.
func marked(before *Ledger, pending iter.Seq[*event.Event], held *flow.Table, d reconcile.Dialect) int {
	unexplained := map[flow.Key]bool{} // lasting rules that the switch lacks
	for r := range before.Table.All() {
		if !effects.Transient(r) && held.Get(r.Key()) == nil {
			unexplained[r.Key()] = true
		}
	}
	explained := map[flow.Key]bool{}
	var events, lastWrite, lastMark, distance, least int
	for e, changes := range rehearse(before, pending) {
		events++
		for _, c := range changes {
			key := c.Rule().Key()
			if c.New == nil {
				delete(unexplained, key)
			}
			found, was := held.Get(key), before.Table.Get(key)
			if d.Same(found, c.Old) {
				distance++
			}
			if !d.Same(found, c.New) {
				continue
			}
			distance--
			mayHaveExpired := found == nil && was != nil && effects.Transient(was)
			if explained[key] || d.Same(found, was) || mayHaveExpired {
				continue
			}
			explained[key], lastMark = true, events
			if found != nil {
				lastWrite = events
			}
		}
		// A commit cannot be run again, so one that the switch agrees with counts as done.
		if distance < least || (distance == least && len(changes) > 0 && commits(e)) {
			least, lastMark = distance, events
		}
	}
	if len(unexplained) > 0 {
		return lastWrite // the switch has lost rules, so an absence proves nothing
	}
	return lastMark
}

// rehearse yields each pending event with its changes, and leaves the ledger as it is.
func rehearse(before *Ledger, pending iter.Seq[*event.Event]) iter.Seq2[*event.Event, []flow.Change] {
	return func(yield func(*event.Event, []flow.Change) bool) {
		var l *Ledger
		for e := range pending {
			if l == nil {
				l = NewLedger(before.Checkpoint(0))
			}
			if !yield(e, l.Enter(e, time.Time{})) {
				return
			}
		}
	}
}

// whole returns how many events it takes to finish the transaction that the first so many have begun:
// the rest of a window, and whatever brings back the rules of a wide wipe.
func whole(before *Ledger, pending iter.Seq[*event.Event], sent int, o Options) int {
	var awaited reload.Awaited
	n, end, windowEnds := 0, sent, 0
	for e, changes := range rehearse(before, pending) {
		n++
		isMod := e.Kind == event.Mod
		if isMod && n == end+1 && n <= windowEnds {
			end = n
		}
		if n > end && awaited.Len() == 0 {
			break
		}
		removed := slices.DeleteFunc(slices.Clone(changes), func(c flow.Change) bool { return c.New != nil })
		wipes := !isMod || (reload.Begins(e) && reload.Wide(&e.Mod, len(removed)))
		if o.Exclusive && wipes && len(removed) > 0 {
			awaited.Wipe(removed)
		}
		returns := false
		for _, c := range changes {
			returns = (c.Old == nil && awaited.Return(c.New)) || returns
		}
		if returns {
			end = max(end, n)
		}
		if isMod && (returns || n == sent) {
			windowEnds = n + o.Batch
		}
	}
	return end
}

// content is what a renumbered switch shows of a rule.
type content struct {
	place   flow.Key
	cookie  uint64
	actions string
}

func contentOf(r *flow.Rule) content {
	return content{flow.Key{Match: r.Match, Table: r.Table}, r.Cookie, r.Actions.String()}
}

// shifted returns how many events to count as sent, if those after the first so many only give rules other
// priorities. On a renumbered switch that leaves no mark, though it may have changed the rules' order.
func shifted(before *Ledger, pending iter.Seq[*event.Event], sent int) int {
	balance := map[content]int{}
	count := func(r *flow.Rule, n int) {
		if r == nil {
			return
		}
		c := contentOf(r)
		balance[c] += n
		if balance[c] == 0 {
			delete(balance, c)
		}
	}
	n, end, shifts := 0, sent, false
	for _, changes := range rehearse(before, pending) {
		n++
		if n <= sent {
			continue
		}
		for _, c := range changes {
			count(c.Old, -1)
			count(c.New, 1)
			shifts = shifts || (c.Old == nil && before.Table.Get(c.New.Key()) == nil)
		}
		if len(changes) > 0 && len(balance) == 0 && shifts {
			end = n
		}
		if beyondAnyReload := n-end > 4*before.Table.Len(); beyondAnyReload {
			break
		}
	}
	return end
}

// Judge takes the result of restoring a target, and reports whether that was the last. If the switch
// has refused a rule that a mod in flight wrote, that mod is rejected.
func (p *Plan) Judge(t *Target, r *reconcile.Result) (last bool) {
	refused, blamed, full := false, false, false
	for i, refusal := range r.Errors {
		switch {
		case refusal == nil || refusal.Code == reconcile.HeldBack:
		case refusal.Code == flow.TableFull && t.Tentative && !p.crowded:
			full = true
		default:
			refused, blamed = true, p.blame(t.Rules[i].Rule, refusal) || blamed
		}
	}
	p.crowded = p.crowded || full || (r.Declined && !refused) // or a table's size has just been learnt
	p.blameless = p.blameless || (refused && !blamed)
	return !t.onTrial && !blamed && (!r.Declined || !t.Tentative)
}

// blame gives the switch's refusal of a rule to the mod in flight behind it, and reports whether
// there is one. That is the last to give the rule those actions; but if the switch lacks the rule, the last add.
func (p *Plan) blame(rule *flow.Rule, refusal *flow.Error) bool {
	var culprit *InFlight
	var decoder ofp.Decoder
	addIsBlamed := false
	isNew := p.view.Table.Get(rule.Key()) == nil
	for i := range p.InFlight {
		f := &p.InFlight[i]
		e := carried(&decoder, *f.Event)
		m := &e.Mod
		wrote := e.Kind == event.Mod && !m.Command.Deletes() && m.Reaches(rule) && m.Actions.Equal(rule.Actions)
		outranked := addIsBlamed && m.Command != flow.Add
		refusedEarlier := f.Refusal != nil && f.round != p.round
		if wrote && !outranked && !refusedEarlier {
			culprit, addIsBlamed = f, isNew && m.Command == flow.Add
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
	for _, f := range slices.Backward(p.InFlight) {
		m := &f.Event.Mod
		if f.Event.Kind != event.Mod || m.Command != flow.Add || f.Refusal != nil || seen[m.Key()] {
			continue
		}
		seen[m.Key()] = true
		want := wanted.Get(m.Key())
		if want != nil && held.Get(m.Key()) == nil && !want.Actions.Equal(m.Actions) && !p.tried[m] {
			changes = append(changes, flow.Change{Old: want, New: new(m.Rule)})
			p.tried[m] = true
		}
	}
	return changes
}
