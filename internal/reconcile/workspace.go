package reconcile

import (
	"math"
	"sync"
	"time"

	"tailor/backends"
	"tailor/batcher"
	"tailor/flow"
	"tailor/transform"
)

// A workspace is the memory that a transaction needs only while it runs. That is more
// than a small table takes, so all switches share a few.
type workspace struct {
	planner transform.Planner
	linker  *batcher.Window
}

var workspaces = sync.Pool{New: func() any { return &workspace{linker: batcher.New(math.MaxInt, 0)} }}

func borrowWorkspace() *workspace { return workspaces.Get().(*workspace) }

func (w *workspace) giveBack() { workspaces.Put(w) }

// link finds the mods that depend on one another. The batch is valid until the next call.
func (w *workspace) link(mods []*flow.Mod) batcher.Batch {
	for _, m := range mods {
		w.linker.Add(m, time.Time{})
	}
	return w.linker.Take()
}

// whole is link for mods that must not disturb the batch in progress.
func whole(mods []*flow.Mod) batcher.Batch {
	w := workspace{linker: batcher.New(len(mods), 0)}
	return w.link(mods)
}

// A way is how to plan some mods.
type way struct {
	method transform.Method
	// exclusive lets the plan rely on the table being what the switch holds.
	exclusive bool
}

// plan plans the first mods of a batch, and notes in errs those that the table refuses.
func (s *Switch) plan(w way, batch batcher.Batch, errs []*flow.Error) *transform.Plan {
	p := &s.planner
	p.Method, p.Profile, p.Vouch, p.Limits = w.method, s.config.Profile, s.vouch, s.limits
	plan := p.Plan(&s.table, batch, s.traitsFor(w))
	for _, r := range plan.Rejected {
		errs[r.Step] = r.Err
	}
	return plan
}

func (s *Switch) traitsFor(w way) backends.Traits {
	t := s.traits
	t.Exclusive, t.Capacity = t.Exclusive || w.exclusive, s.config.Capacity
	return t
}
