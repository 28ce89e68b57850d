package pipeline

import (
	"tailor/batcher"
	"tailor/flow"
	"tailor/transform"
)

// A Workspace is the memory that a pipeline needs only from a batch's first
// mod to its flush. It is larger than a small table, so a process with many
// switches lends a few workspaces to those at work. The zero value is empty.
type Workspace struct {
	errors  []*flow.Error
	net     journal
	planner transform.Planner

	window *batcher.Window
	size   int // of the window
}

// Swap exchanges the pipeline's workspace with w. No mod may be waiting.
func (p *Pipeline) Swap(w *Workspace) {
	if w.window == nil || w.size != p.config.Batch {
		w.window = batcher.New(p.config.Batch, burstDelay)
	}
	own := &p.planner
	w.planner.Profile, w.planner.Vouch, w.planner.Limits = own.Profile, own.Vouch, own.Limits
	old := Workspace{p.batch.Errors, p.net, p.planner, p.window, p.config.Batch}
	p.net, p.planner, p.window, p.batch = w.net, w.planner, w.window, Batch{Errors: w.errors}
	*w = old
}
