package measure

import (
	"context"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/stock"
	"tailor/profiles"
)

// This file finds out how a switch's driver makes room. Bursts into an empty
// table cannot tell: it takes a table in which adds are dear, and three questions.
// Is a hole refilled for nothing? Are many entries of one priority as dear as many
// priorities? Does a delete cost as much as an add?

const (
	// inquiryBurst is the size of each timed burst: enough for 10% jitter to average out.
	inquiryBurst = 16
	// The table grows until an add at its dear end takes clearlyDear times as long as
	// in an empty table. Below barelyDear, the driver cannot be told.
	clearlyDear, barelyDear = 4, 1.4
)

// An inquiry is the rules with which the driver is being found.
type inquiry struct {
	*survey
	rules  []flow.Rule // in the table, oldest first
	empty  float64     // ms for an add to an empty table
	counts bool        // its timings go into the fit
}

// findDriver sets s.driver if the timings are clear, and leaves the table as it was.
func (s *survey) findDriver(ctx context.Context) error {
	if s.inquiryRoom() < 4*inquiryBurst {
		return nil
	}
	s.progress("finding out how the switch makes room")
	t := &inquiry{survey: s}
	found, err := t.run(ctx)
	if tableFull(err) && s.capacity == 0 { // ask again, within the capacity
		if err := s.foundFull(ctx); err != nil || s.capacity == 0 {
			return err
		}
		return s.findDriver(ctx)
	}
	if tableFull(err) {
		found, err = nil, nil
	}
	if err == nil {
		err = s.withdraw(ctx)
	}
	s.driver = found
	if err != nil || found == nil || found.Driver == profiles.Shift {
		return err
	}
	s.slots = stock.NewTable(found, 0)
	if _, err := s.recount(ctx); err != nil {
		return err
	}
	// The later bursts move little under such a driver. These, whose moves are now known, give the cost of one.
	t = &inquiry{survey: s, empty: t.empty, counts: true}
	if _, _, err := t.grow(ctx); err != nil && !tableFull(err) {
		return err
	}
	return s.withdraw(ctx)
}

// time runs one operation on some rules, and returns the milliseconds for each.
func (t *inquiry) time(ctx context.Context, op operation, rules []flow.Rule) (float64, error) {
	timed, err := t.burst(ctx, series{op: op}, rules, false)
	if t.counts && err == nil {
		t.samples = append(t.samples, timed)
	}
	return timed.ms / float64(len(rules)), err
}

// add adds a burst whose priorities lie so far from the middle, and go on by step.
func (t *inquiry) add(ctx context.Context, from, step int) (float64, error) {
	first := len(t.rules)
	for i := range inquiryBurst {
		t.rules = append(t.rules, probeRule(t.Table, t.priority(from+i*step), narrowed(t.form, first+i)))
	}
	return t.time(ctx, add, t.rules[first:])
}

func (t *inquiry) run(ctx context.Context) (found *profiles.Profile, err error) {
	t.empty, err = t.add(ctx, 0, 0)
	if err != nil {
		return nil, err
	}
	top, bottom, err := t.grow(ctx)
	dear, outward, kind := top, +1, profiles.Both
	if bottom-t.empty > 3*(top-t.empty) {
		dear, outward, kind = bottom, -1, profiles.Higher
	}
	if err != nil || dear < barelyDear*t.empty {
		return nil, err
	}
	// share places a time between that of an empty table, 0, and that of the dear end, 1.
	share := func(ms float64) float64 { return (ms - t.empty) / (dear - t.empty) }

	outermost := t.rules[len(t.rules)-inquiryBurst:]
	if outward > 0 {
		outermost = t.rules[len(t.rules)-2*inquiryBurst : len(t.rules)-inquiryBurst]
	}
	backward := slices.Clone(outermost)
	slices.Reverse(backward)
	dearDelete, err := t.time(ctx, remove, backward)
	if err != nil {
		return nil, err
	}
	refill, err := t.time(ctx, add, outermost)
	if err != nil {
		return nil, err
	}
	size := len(t.rules)
	equal, past, cheapDelete, err := t.onePriority(ctx, outward)
	if err != nil {
		return nil, err
	}

	leavesHoles, holesClear := isSmall(share(refill))
	movesGroups, groupsClear := isSmall(share(past))
	closesGaps := dearDelete-cheapDelete > (dear-t.empty)/2+cheapDelete/2
	if !holesClear || !groupsClear || (leavesHoles && closesGaps) {
		return nil, nil
	}
	found = &profiles.Profile{Displacement: profiles.Displacement{Kind: kind}, Driver: driverOf(leavesHoles, movesGroups)}
	found.Variant.MovesEqual = share(equal) > 0.5
	if leavesHoles {
		err = t.findVariant(ctx, found, outward, size, dear)
	}
	return found, err
}

// grow adds new priorities at both ends of the table until one is dear, and returns the latest time at each.
func (t *inquiry) grow(ctx context.Context) (top, bottom float64, err error) {
	deadline := time.Now().Add(t.budget.total / 16)
	for reach := 1; ; reach += inquiryBurst {
		top, err = t.add(ctx, reach, +1)
		if err == nil {
			bottom, err = t.add(ctx, -reach, -1)
		}
		// A later burst must outweigh the moves within the burst itself.
		largeEnough := len(t.rules) >= 7*inquiryBurst
		enough := largeEnough && (max(top, bottom) > clearlyDear*t.empty || time.Now().After(deadline))
		if err != nil || enough || len(t.rules)+3*inquiryBurst > t.inquiryRoom() {
			return top, bottom, err
		}
	}
}

// inquiryRoom is the most rules of an inquiry, which gives nearly each a priority of its own.
func (s *survey) inquiryRoom() int {
	const most = 640
	return min(most, s.room(), int(s.fitness.Max-s.fitness.Min))
}

// onePriority fills the table again with as many rules, all of one priority. It returns
// the time of the last of those adds, of an add past them all, and of a delete that moves nothing.
func (t *inquiry) onePriority(ctx context.Context, outward int) (equal, past, deletion float64, err error) {
	size := len(t.rules)
	err = t.withdraw(ctx)
	t.rules = nil
	if err == nil {
		_, err = t.add(ctx, 0, 0)
	}
	if err == nil {
		slices.Reverse(t.rules)
		deletion, err = t.time(ctx, remove, t.rules)
		t.rules = nil
	}
	for err == nil && len(t.rules) < size-inquiryBurst {
		equal, err = t.add(ctx, 0, 0)
	}
	if err == nil {
		past, err = t.add(ctx, outward, 0)
	}
	return equal, past, deletion, err
}

// isSmall reports whether a share is near 0 and not near 1, and whether it is clearly either.
func isSmall(share float64) (small, clear bool) { return share < 0.5, math.Abs(share-0.5) > 0.1 }

func driverOf(leavesHoles, movesGroups bool) profiles.Driver {
	switch {
	case leavesHoles && movesGroups:
		return profiles.GroupHoles
	case leavesHoles:
		return profiles.Holes
	case movesGroups:
		return profiles.Groups
	}
	return profiles.Shift
}

// position performs an operation on the model of the table, and returns what the rule displaces.
func (s *survey) position(op operation, r flow.Rule) profiles.Position {
	at := s.table.apply(op, r.Priority)
	if s.slots == nil {
		return at
	}
	work, ok := [operations]func(*flow.Rule) (stock.Work, bool){
		add: s.slots.Add, modify: s.slots.Modify, overwrite: s.slots.Overwrite, remove: s.slots.Delete,
	}[op](&r)
	if !ok {
		return at
	}
	return work.At
}

// followListing makes the model of the slots hold the listed rules.
func (s *survey) followListing(rules []flow.Rule) {
	if s.slots == nil {
		return
	}
	listed := map[flow.Key]bool{}
	for i := range rules {
		listed[rules[i].Key()] = true
	}
	s.forgetSlots(func(r *flow.Rule) bool { return !listed[r.Key()] })
	for _, r := range rules {
		if _, held := s.slots.Slot(&r); !held {
			s.slots.Add(&r)
		}
	}
}

func (s *survey) forgetSlots(gone func(*flow.Rule) bool) {
	if s.slots == nil {
		return
	}
	for _, r := range slices.Backward(slices.Collect(s.slots.All())) {
		if gone(r) {
			s.slots.Delete(r)
		}
	}
}

// nameDriver puts the finding in a profile that has been fitted.
func (s *survey) nameDriver(r *Result) {
	switch p := r.Profile; {
	case p.Displacement.Kind == profiles.None || p.Cost.Move == 0:
	case s.driver == nil:
		r.Warnings = append(r.Warnings, "The timings do not tell which driver the switch has, so --renumber will assume shift.")
	default:
		p.Driver, p.Variant = s.driver.Driver, s.driver.Variant
		p.Assumed = append(p.Assumed, s.driver.Assumed...)
	}
}
