// Package reconcile brings one switch to the rules that are wanted of it.
//
// Every change of rules is a [Txn], and [Switch.Commit] is the only way in:
//
//	a window, a reaction, a bundle    window.go ── place.go ───┐
//	a reload, a recovery, a file      reload.go, restore.go    ├─ queue.go ─ Device
//	                                  └─ converge.go ──────────┤
//	a release, upkeep                 release.go, upkeep.go ───┘
//
// A window is planned in the controller's priorities and then placed step by step.
// A reload is planned in the switch's: any entry that can stay does.
//
// The package knows no wire format, file format or bus. It reads no clock, starts
// no goroutine, and reaches the switch only through its [Device].
package reconcile

import (
	"cmp"
	"context"
	"slices"
	"time"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/effects"
	"tailor/internal/pipeline"
	"tailor/profiles"
	"tailor/transform"
)

// A Switch is what tailor knows of one switch. It belongs to one goroutine. After an error
// the state of the device is unknown, and only [Switch.Snapshot] may still be used.
type Switch struct {
	device  backends.Backend
	reader  Device // the same, or nil if it cannot be read
	config  pipeline.Config
	options Options
	traits  backends.Traits

	// table has the wanted rules that the switch holds, and records what else is known of each.
	table   flow.Table
	records records
	// heldBack has the wanted rules that the switch will not take, and heldBackFor the first reason.
	heldBack    flow.Table
	heldBackFor error

	limits map[uint8]int // the sizes of tables, where they differ from the traits
	// shared tables get rules that tailor does not see, and evicting ones make room for an add by themselves.
	shared, evicting effects.Tables
	unreadable       int // entries that tailor does not understand
	vouched          shapes
	released         bool

	renumbering
	notices notices

	// The transaction in progress.
	now    time.Time
	result Result
	net    journal
	queue  queue
	ended  []flow.Key // of rules that the switch lacks, and that the plan in progress still counts on
	*workspace
}

// Options say what a [Switch] starts from, and who follows its work.
type Options struct {
	// Held are the rules on the device, since the given time. A passive device must hold these very pointers.
	Held  []*flow.Rule
	Since time.Time

	Dialect Dialect
	// Inert says that the device removes no rule by itself, so that one which has ended must be deleted.
	Inert bool
	// Examiner, if not nil, must find the device fit before it is renumbered. Fit is what one has found before, or nil.
	Examiner Examiner
	Fit      *profiles.Priorities
	// Capacities are the sizes that the device gives for its tables. They count where no setting gives one.
	Capacities map[uint8]int
	// Watcher, if not nil, follows the plans of windows.
	Watcher Watcher
}

// A Watcher sees each plan before and after the device applies it.
type Watcher interface {
	Begin(*transform.Plan)
	// End is told of the steps that the switch rejected.
	End(*transform.Plan, []backends.Rejection) error
}

// New returns the reconciler of a backend. One that is not a [Device] takes only windows, and is taken at its word.
func New(device backends.Backend, c pipeline.Config, o Options) (*Switch, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	s := &Switch{device: device, options: o, traits: device.Traits().Implied(), limits: map[uint8]int{}, vouched: shapes{}, now: o.Since}
	s.reader, _ = device.(Device)
	c.Profile = cmp.Or(c.Profile, profiles.Default())
	general := cmp.Or(c.Capacity, c.Profile.Capacity, s.traits.Capacity)
	c.Capacity = cmp.Or(s.traits.Capacity, c.Capacity, c.Profile.Capacity)
	c.Renumber = c.Renumber && !s.traits.Passive
	c.Exclusive = c.Exclusive || c.Renumber || s.traits.Exclusive
	s.config, s.renumbering = c, newRenumbering(c, o)
	s.options.Dialect = o.Dialect.complete()
	s.learnCapacities(general)
	s.records.reported, s.notices.reported = s.options.Dialect.Reported, s.options.Dialect.Reported
	s.records.reset()
	for _, r := range o.Held {
		change := flow.Change{Old: s.table.Get(r.Key()), New: r}
		s.table.Commit(change)
		s.follow(change)
		s.shared.AddLearned(r)
	}
	return s, nil
}

// learnCapacities notes the size of each table. general is that of those without one of their own.
func (s *Switch) learnCapacities(general int) {
	if s.traits.Passive {
		return
	}
	for table := range uint8(flow.AllTables) {
		limit := cmp.Or(s.config.Profile.CapacityOf(table, general), s.options.Capacities[table])
		if limit != s.config.Capacity {
			s.limits[table] = limit
		}
	}
}

// Commit makes a change, and returns once the switch has confirmed it. The result is valid until the next call.
func (s *Switch) Commit(ctx context.Context, t Txn, now time.Time) (*Result, error) {
	s.begin(&t, now)
	s.workspace = borrowWorkspace()
	err := s.learn(ctx, t.Lessons)
	if err == nil {
		err = s.run(ctx, &t)
	}
	if err == nil {
		s.queueDue()
		err = s.flush(ctx)
	}
	s.giveBack()
	s.workspace = nil
	if err != nil {
		s.abandon()
		return nil, err
	}
	return s.finish(), nil
}

func (s *Switch) run(ctx context.Context, t *Txn) error {
	switch t.Kind {
	case Window:
		return s.window(ctx, t)
	case Reload:
		return s.reload(ctx, t)
	case Restore:
		return s.restore(ctx, t.Target)
	case Release:
		return s.release(ctx, t.Lasting)
	case Removal:
		return s.removal(ctx, t)
	case Audit:
		return s.audit(ctx, t.Unchanged)
	default:
		return s.tidy(ctx)
	}
}

// Play commits mods that are all at hand, so that only its size closes a window. It passes each result to each, which may be nil.
func (s *Switch) Play(ctx context.Context, mods []flow.Mod, each func(*Result)) error {
	var window []*flow.Mod
	for some := range slices.Chunk(mods, cmp.Or(s.config.Batch, pipeline.DefaultBatch)) {
		window = window[:0]
		for i := range some {
			window = append(window, &some[i])
		}
		r, err := s.Commit(ctx, Txn{Mods: window}, s.now)
		if err != nil {
			return err
		}
		if each != nil {
			each(r)
		}
	}
	return nil
}

// Config returns the settings in effect.
func (s *Switch) Config() pipeline.Config { return s.config }

// Exclusive reports whether nothing but tailor writes to the switch.
func (s *Switch) Exclusive() bool { return s.config.Exclusive && !s.released }

// Size returns what a table is said, or has been found, to hold at most. It is 0 if that is unknown.
func (s *Switch) Size(table uint8) int {
	if limit, known := s.limits[table]; known {
		return limit
	}
	return s.config.Capacity
}

// Limit is [Switch.Size], or 0 if the table has exceeded that.
func (s *Switch) Limit(table uint8) int {
	limit := s.Size(table)
	if s.table.Occupancy(table) > limit {
		return 0
	}
	return limit
}

func (s *Switch) isFull(table uint8) bool {
	limit := s.Limit(table)
	return limit > 0 && s.table.Occupancy(table) == limit
}

// learn takes in what the front end has seen in messages other than flow-mods.
func (s *Switch) learn(ctx context.Context, l Lessons) error {
	if l.ObjectsGone {
		clear(s.vouched)
	}
	if l.Shared == (effects.Tables{}) && l.Evicting == (effects.Tables{}) {
		return nil
	}
	s.shared.Join(l.Shared)
	s.evicting.Join(l.Evicting)
	l.Shared.Join(l.Evicting)
	for table := range l.Shared.All() {
		if err := s.leaveAlone(ctx, table); err != nil {
			return err
		}
	}
	return nil
}
