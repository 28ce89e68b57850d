package reconcile

import (
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
)

// A Kind says what a transaction is for.
type Kind uint8

// The kinds of transaction.
const (
	// Window runs Mods, with the result of running them one by one.
	Window Kind = iota
	// Reload sends only the net effect of Mods on an exclusive switch. It may be declined.
	Reload
	// Restore brings the switch from whatever it holds to Target.
	Restore
	// Release gives every rule the controller's priority again.
	Release
	// Removal takes out Gone, and those Suspects that the switch lacks.
	Removal
	// Audit compares the records with the switch, and tries again what the switch has refused.
	Audit
	// Tidy does a little of the work that makes later adds cheaper.
	Tidy
)

// A Txn is one change of a switch's rules. Each kind reads only its own fields.
type Txn struct {
	Kind Kind
	Lessons

	// Mods must not change until the result has been read.
	Mods []*flow.Mod
	// InOrder sends a window's mods as they came.
	InOrder bool
	// Via, if not nil, takes the device's place for a window or a reload, and makes it atomic.
	Via Carrier
	// Vetted says that the switch has seen each add of a reload in a bundle, and has found no fault with it.
	Vetted bool
	// Prepare, if not nil, is called once a reload has a plan, before its first step. It may decline the reload.
	Prepare func(context.Context) (ok bool, err error)

	Target *Target
	// Lasting says that after a release others may write to the switch.
	Lasting bool

	Gone, Suspects []*flow.Rule
	// Expires says that a removal also looks for rules whose hard timeout has ended.
	Expires bool
	// Unchanged says that an audit need not read the switch.
	Unchanged bool
}

// Lessons are what a switch has been told in messages other than flow-mods.
type Lessons struct {
	// Shared tables get rules that tailor does not see, and Evicting ones drop rules to make room.
	Shared, Evicting effects.Tables
	// ObjectsGone says that groups or meters have gone, so that actions which were good may no longer be.
	// GroupsGone says that they were groups.
	ObjectsGone, GroupsGone bool
}

// A Carrier takes all the steps of a transaction to the switch at once, as a bundle does. origins has the index
// of the mod behind each step. If it returns a rejection, no step has had any effect, and it may be called again.
type Carrier func(ctx context.Context, steps []backends.Step, origins []int) (*backends.Rejection, error)

// A Result is the outcome of a transaction.
type Result struct {
	// Errors has the rejection of each mod, or of each record of a target, or nil.
	Errors []*flow.Error
	// Changes is the net effect on each wanted rule.
	Changes []flow.Change
	// Removed has the rules that left a passive or inert device and owe a flow-removed message, also those that Changes hides.
	Removed []*flow.Rule
	// Found has the rules that the switch turned out to hold or to lack, with no step of tailor's.
	Found []Finding
	// Declined says that nothing was done: a reload must run as windows, or a table is too full to be released.
	Declined bool
	// Unrecorded says that something has changed which only a snapshot can keep.
	Unrecorded bool
	Counts
}

// A Finding is a rule that has come to the switch, or has left it, behind tailor's back.
type Finding struct {
	Record
	Gone bool
}

// Counts sum a transaction up.
type Counts struct {
	Mods     int // that came in
	Rejected int
	Floor    int // rules left new or changed; no scheme writes fewer
	// Forced counts steps for which a full table left no hitless order.
	Forced int
	// Declines counts the optimisations that gave way to the controller's own order or priorities.
	Declines       int
	FalsePositives int // of the Bloom filter
}

// Add adds other counts to c.
func (c *Counts) Add(o Counts) {
	c.Mods += o.Mods
	c.Rejected += o.Rejected
	c.Floor += o.Floor
	c.Forced += o.Forced
	c.Declines += o.Declines
	c.FalsePositives += o.FalsePositives
}

func (s *Switch) begin(t *Txn, now time.Time) {
	n := len(t.Mods)
	errs := slices.Grow(s.result.Errors[:0], n)[:n]
	clear(errs)
	s.now, s.result = now, Result{Errors: errs, Counts: Counts{Mods: n}}
	s.net.reset()
}

func (s *Switch) finish() *Result {
	r := &s.result
	r.Changes = s.net.net()
	for _, c := range r.Changes {
		if c.New != nil && (c.Old == nil || !c.Old.Equal(c.New)) {
			r.Floor++
		}
	}
	for _, err := range r.Errors {
		if err != nil {
			r.Rejected++
		}
	}
	return r
}
