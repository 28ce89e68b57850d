package dispatch

import "tailor/flow"

// A hitless batch sends adds before the deletes that they overlap. On a driver that leaves
// holes, a long batch of both would use up every near hole before it had made new ones.
// So a renumbered switch with such a driver gets its churn in short batches.

// leastTurnover is how many deletes a window must have before it closes early.
const leastTurnover = 8

// turnover counts a window's deletes, and the adds that have come after the first of them.
type turnover struct{ deletes, adds int }

// note takes the window's next mod, and reports whether adds have now made up for the
// deletes. Rules that are all deleted and then added again thus still share one batch.
func (t *turnover) note(m *flow.Mod) (complete bool) {
	switch {
	case m.Command.Deletes():
		t.deletes++
	case m.Command == flow.Add && t.deletes > 0:
		t.adds++
		return t.deletes >= leastTurnover && t.adds >= t.deletes
	}
	return false
}

func (d *Dispatcher) shortensChurn() bool {
	return d.renumber != nil && d.config.Profile.Driver.LeavesHoles() && !d.config.WholeBatches
}
