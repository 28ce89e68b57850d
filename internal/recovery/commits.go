package recovery

import (
	"iter"

	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/ofp"
)

// A bundle takes effect whole or not at all, and ends with its session. So one in flight is never finished:
// it has been committed, unless the switch shows that it has not.

var errNotCommitted = &flow.Error{Code: "stale", Message: "the switch has not committed this bundle, and its session has ended"}

// failedCommit returns the place of a commit, among the first so many pending events, that the switch disproves.
func (p *Plan) failedCommit(end int) (place int, found bool) {
	// A clue is a change by a commit that no later event has covered up.
	type clue struct {
		flow.Change
		place int
	}
	clues := map[flow.Key]clue{}
	n := 0
	for e, changes := range rehearse(p.before, p.pending) {
		if n == end {
			break
		}
		isCommit := commits(e)
		for _, c := range changes {
			key := c.Rule().Key()
			earlier, known := clues[key]
			if known && earlier.place == n {
				c.Old = earlier.Old
			}
			delete(clues, key)
			if isCommit {
				clues[key] = clue{c, n}
			}
		}
		n++
	}
	// On a renumbered switch, a rule that only gets another priority may keep its entry.
	type shift struct {
		content
		place int
	}
	leaves, comes := map[shift]bool{}, map[shift]bool{}
	for _, c := range clues {
		if c.Old != nil {
			leaves[shift{contentOf(c.Old), c.place}] = true
		}
		if c.New != nil {
			comes[shift{contentOf(c.New), c.place}] = true
		}
	}
	same := p.options.Dialect.Same
	proven := map[int]bool{}
	for key, c := range clues {
		held := p.view.Table.Get(key)
		proven[c.place] = proven[c.place] || (held != nil && same(held, c.New) && !same(held, c.Old))
	}
	for key, c := range clues {
		held := p.view.Table.Get(key)
		mayHaveEnded := held == nil && c.New != nil && effects.Transient(c.New)
		moves := p.before.Renumbered && c.Rule() != nil && leaves[shift{contentOf(c.Rule()), c.place}] && comes[shift{contentOf(c.Rule()), c.place}]
		if same(held, c.Old) && !same(held, c.New) && !mayHaveEnded && !moves && !proven[c.place] && (!found || c.place > place) {
			place, found = c.place, true
		}
	}
	return place, found
}

func commits(e *event.Event) bool {
	control, err := ofp.ParseBundleControl(e.Raw)
	return e.Kind == event.Message && err == nil && control.Op == ofp.BundleCommit
}

// discarding yields the events with a discard in the place of one commit.
func discarding(events iter.Seq[*event.Event], place int) iter.Seq[*event.Event] {
	return func(yield func(*event.Event) bool) {
		n := 0
		for e := range events {
			if n == place {
				request := ofp.Message(e.Raw)
				control, _ := ofp.ParseBundleControl(request)
				control.Op = ofp.BundleDiscard
				e = new(*e)
				e.Raw = control.Encode(request.Version(), request.XID())
			}
			if n++; !yield(e) {
				return
			}
		}
	}
}

// carried returns the event that one puts in a bundle, or else the event itself.
func carried(decoder *ofp.Decoder, e event.Event) event.Event {
	if add, err := ofp.ParseBundleAdd(e.Raw); err == nil {
		return event.FromWire(decoder, add.Message)
	}
	return e
}
