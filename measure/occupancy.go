package measure

import (
	"context"
	"fmt"
	"slices"
	"time"

	"tailor/flow"
)

// fill raises the occupancy step by step until the table is full, or the rules
// or the time allowed run out. The ballast has a single priority, so filling
// displaces nothing. At each level a few rules above, among and below it show
// which entries an operation pays for, and how that cost grows.
func (s *survey) fill(ctx context.Context) error {
	var probing time.Duration
	sizes := map[place]int{above: 1, among: 1, below: 1}
	for s.room() > 0 {
		s.progress(fmt.Sprintf("filling the table: %d entries", s.table.entries()))
		if inTime, err := s.addBallast(ctx, max(16, s.ballast/8)); err != nil {
			return err
		} else if !inTime {
			break
		}
		// Once the probes have had their time, they only keep the cost of a delete current.
		places, ops := []place{above, below, among}, everyOperation
		if probing > s.budget.occupancy {
			places, ops = []place{among}, addAndRemove
		}
		for _, at := range places {
			took, err := s.timeAddToRemove(ctx, series{order: same, place: at}, sizes[at], ops)
			if err != nil {
				return err
			}
			probing += took
			// The next size aims at a quarter of a cycle's share, in steps of at most four times.
			scale := min(4, float64(s.budget.cycle/4)/float64(max(took, 1)))
			sizes[at] = max(1, min(largestBurst, int(float64(sizes[at])*scale)))
		}
	}
	// A switch that drops or evicts rules without a word has fewer than it was sent.
	expected := s.table.entries()
	if _, err := s.recount(ctx); err != nil {
		return err
	}
	listed := s.table.entries()
	s.held = max(s.held, listed)
	if listed < expected-len(s.others) {
		s.capacity = listed
		s.warn("The switch accepted %d entries but lists only %d: it drops or evicts rules without an error.", expected, listed)
	}
	return nil
}

// addBallast adds up to n rules. It reports false once more of them would leave
// too little time to remove them all.
func (s *survey) addBallast(ctx context.Context, n int) (inTime bool, err error) {
	for n = min(n, s.room()); n > 0; {
		perAdd, perDelete := max(s.recently(add), time.Microsecond), s.recently(remove)
		size := max(1, min(n, largestBurst, int(s.budget.cycle/perAdd)))
		if time.Since(s.start)+time.Duration(size)*perAdd+time.Duration(s.ballast+size)*perDelete > s.budget.total {
			return false, nil
		}
		of := series{op: add, order: same, place: among}
		timed, err := s.burst(ctx, of, s.newRules(of, size), false)
		if tableFull(err) {
			return true, s.foundFull(ctx)
		}
		if err != nil {
			return false, err
		}
		s.samples, s.ballast, n = append(s.samples, timed), s.ballast+size, n-size
	}
	return true, nil
}

// recently returns the time of one operation at the ballast's priority, by the last few bursts.
func (s *survey) recently(op operation) time.Duration {
	const bursts = 3
	var perRule []float64
	for _, sample := range slices.Backward(s.samples) {
		if sample.op == op && sample.order == same && (sample.place == alone || sample.place == among) {
			if perRule = append(perRule, sample.ms/float64(sample.rules)); len(perRule) == bursts {
				break
			}
		}
	}
	if len(perRule) == 0 {
		return 0
	}
	return time.Duration(median(perRule) * float64(time.Millisecond))
}

// foundFull notes the capacity after a burst has overflowed the table.
func (s *survey) foundFull(ctx context.Context) error {
	if _, err := s.recount(ctx); err != nil {
		return err
	}
	s.capacity = s.table.entries()
	if s.ballast > 0 {
		return nil // the last level has been reached, and there is no room for more
	}
	return s.withdraw(ctx)
}

// withdraw removes the ballast and whatever a refused burst added, but not the marker or the guard.
func (s *survey) withdraw(ctx context.Context) error {
	rules, err := s.recount(ctx)
	if err != nil {
		return err
	}
	rules = slices.DeleteFunc(rules, func(r flow.Rule) bool { return !isOurs(&r) || !s.form.Covers(&r.Match) })
	slices.SortFunc(rules, s.cheapestFirst)
	for chunk := range slices.Chunk(rules, deletesAtOnce) {
		s.progress("removing the probe rules")
		if _, err := s.burst(ctx, series{op: remove}, chunk, false); err != nil {
			return err
		}
	}
	s.ballast = 0
	return nil
}

// recount sets the census by the switch's own listing, and returns the rules of the measured table.
func (s *survey) recount(ctx context.Context) ([]flow.Rule, error) {
	time.Sleep(s.lag)
	rules, err := s.link.rules(ctx)
	if err != nil {
		return nil, err
	}
	rules = slices.DeleteFunc(rules, func(r flow.Rule) bool { return r.Table != s.Table })
	s.table, s.marker = census{}, nil
	s.followListing(rules)
	for _, r := range rules {
		s.table[r.Priority]++
		if isOurs(&r) && r.Priority == s.markerPriority && probed.Covers(&r.Match) {
			s.marker = &r
		}
	}
	return rules, nil
}
