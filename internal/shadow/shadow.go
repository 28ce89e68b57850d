// Package shadow works out what tailor would have sent to a switch that it only observes.
//
// A [Shadow] is the very front end that would run, on a twin of the switch in memory. It is given a
// copy of each event, and tells its caller what that would have cost, and what would have been unsafe.
package shadow

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/device/model"
	"tailor/internal/frontend"
	"tailor/internal/openflow/bundles"
	"tailor/internal/openflow/event"
	"tailor/internal/pipeline"
	"tailor/internal/recovery"
)

// Config says what a shadow tries out, and whom it tells.
type Config struct {
	pipeline.Config
	// Resumed says that an earlier shadow has counted the cost of taking the switch over.
	Resumed bool
	// Count is told of flow-mods that would have been sent, and of their modelled time.
	Count func(mods int, milliseconds float64)
	// Find is told of each finding, perhaps again and again.
	Find func(Finding)
}

// A Shadow belongs to the goroutine of the front end that observes. Nothing that befalls
// it may disturb that one, so a failure is only a finding, after which the shadow does nothing.
type Shadow struct {
	config Config
	live   *frontend.Front
	front  *frontend.Front // nil after a failure
	twin   *twin           // nil if the switch is itself modelled

	uncounted bool
	bundles   bundles.Open      // as the controllers have filled them
	disputed  map[flow.Key]bool // the rules that only one side held at the last comparison
}

// Start begins as going live would, from what an idle front end knows of its switch.
func Start(ctx context.Context, live *frontend.Front, c Config) *Shadow {
	s := &Shadow{config: c, live: live, uncounted: c.Resumed}
	s.contain(func() error { return s.takeOver(ctx) })
	s.uncounted = false
	return s
}

func (s *Shadow) takeOver(ctx context.Context) (err error) {
	c := frontend.Config{Config: s.config.Config, Report: s.report}
	c.Observe, c.Profile = false, s.live.Switch().Config().Profile
	l := recovery.NewLedger(s.live.Checkpoint(0, func(string) bool { return false }))
	l.Released, c.Fit = false, l.Fit
	if s.live.Device().Info().Modelled {
		s.front, err = frontend.Connect(ctx, model.Endpoint{}, c, device.Options{Saved: l.Table.Sorted()})
		return err
	}
	var capacities map[uint8]int
	if c.Renumber {
		if capacities, err = s.live.Capacities(ctx); err != nil {
			return err
		}
	}
	s.twin = newTwin(s.live, capacities)
	if s.front, err = frontend.New(ctx, s.twin, c); err != nil {
		return err
	}
	if s.config.Resumed {
		s.front.Resume(l)
		_, _, err = s.front.Preload(ctx, nil)
		return err
	}
	_, err = s.front.Recover(ctx, l, slices.Values([]*event.Event(nil)), nil)
	return err
}

// contain runs f, and ends the shadow if that fails.
func (s *Shadow) contain(f func() error) {
	fail := func(cause any, stack []byte) {
		s.front = nil
		s.config.Find(Finding{Kind: Failure, Stack: string(stack), Text: fmt.Sprintf(
			"the options would have made tailor fail, so the figures stand still until the switch reconnects: %v", cause)})
	}
	defer func() {
		if cause := recover(); cause != nil {
			fail(cause, debug.Stack())
		}
	}()
	if err := f(); err != nil {
		fail(err, nil)
	}
}

// do is contain for a shadow that may have ended already.
func (s *Shadow) do(f func() error) {
	if s.front != nil {
		s.contain(f)
	}
}

// Take is [frontend.Front.Take] for a sender that may write. It keeps the events.
func (s *Shadow) Take(ctx context.Context, from frontend.Sender, events []event.Event) {
	s.do(func() error {
		for i := range events {
			s.examine(&events[i])
		}
		return s.front.Take(ctx, muted{from}, events)
	})
}

// A muted sender's messages go to the twin, and its controller hears nothing of them.
type muted struct{ frontend.Sender }

func (muted) MayWrite() bool { return true }
func (muted) Reacts() bool   { return false }

func (muted) Pass(events []event.Event, forward frontend.Forward) ([]*flow.Error, error) {
	return forward(frontend.Passage{On: connection{session: events[0].Switch}, Events: events[:1]})
}

// Settle is [frontend.Front.Settle].
func (s *Shadow) Settle(ctx context.Context) {
	s.do(func() error { return s.front.Settle(ctx) })
}

// Tick is [frontend.Front.Tick].
func (s *Shadow) Tick(ctx context.Context, more bool) {
	s.do(func() error { return s.front.Tick(ctx, more) })
}

// Due is [frontend.Front.Due].
func (s *Shadow) Due() (time.Time, bool) {
	if s.front == nil {
		return time.Time{}, false
	}
	return s.front.Due()
}

func (s *Shadow) report(b *frontend.Batch) error {
	if !s.uncounted {
		s.config.Count(b.Sent, max(b.ModelMS, 0))
	}
	s.judge(b)
	return nil
}

// Compare gives the twin what an audit has found on the real switch: timeouts, refusals, and others' rules.
// The switch may be behind its controller, so a difference counts only when it is seen twice. Compare
// reports whether one awaits that second look. alive tells whose open bundles are still of use.
func (s *Shadow) Compare(ctx context.Context, alive func(session string) bool) (undecided bool) {
	s.do(func() error {
		if !s.front.Idle() {
			return nil
		}
		s.bundles.Prune(alive)
		s.front.Prune(alive)
		if s.twin == nil {
			return nil
		}
		s.twin.bundles.Prune(alive)
		if !s.alignTwin() {
			return nil
		}
		return s.front.Audit(ctx)
	})
	return s.front != nil && len(s.disputed) > 0
}

// alignTwin reports whether it has changed the twin.
func (s *Shadow) alignTwin() (changed bool) {
	actual, modelled := s.live.Switch(), s.front.Switch()
	before := s.disputed
	s.disputed = map[flow.Key]bool{}
	if len(before) == 0 && actual.Table().Len() == modelled.Table().Len() {
		return false
	}
	confirmed := func(r *flow.Rule) bool {
		if !before[r.Key()] {
			s.disputed[r.Key()] = true
		}
		changed = changed || before[r.Key()]
		return before[r.Key()]
	}
	for r := range modelled.Table().All() {
		if actual.Table().Get(r.Key()) == nil && confirmed(r) {
			record := modelled.Record(r)
			s.twin.table.Commit(flow.Change{Old: record.Held()})
		}
	}
	for r := range actual.Table().All() {
		if modelled.Table().Get(r.Key()) == nil && actual.Record(r).Foreign && confirmed(r) {
			s.twin.table.Commit(flow.Change{New: r})
			s.judgeStranger(r)
		}
	}
	return changed
}
