package measure

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"tailor/flow"
)

// A prober confirms batches in the data plane, as RuleTailor does with two
// hosts, but with no help from outside. A batch ends by adding a marker, a rule
// that sends packets for a fresh address to the controller. Once a packet for
// that address comes back, the switch has carried out the batch.
type prober struct {
	lag      time.Duration // of the data plane behind a barrier's reply
	lagKnown bool
	whyNoLag string // a warning, for when the lag is not known
	// barriersLie is set if the lag grows with the batch. A barrier then says
	// nothing about a burst's time, and every burst is confirmed by a marker.
	barriersLie bool

	markerPriority uint16
	markers        int        // how many were added, and so the latest one's address
	marker         *flow.Rule // the one in the table, if any
	savedConfig    []byte     // the switch's configuration, if it was changed
}

const (
	// longestLag is how long to wait for the first probe packet, which some switches never return.
	longestLag = 3 * time.Second
	// guardTime is how long the guard gets to reach the data plane, which nothing can confirm.
	guardTime = time.Second
)

var errNoProbe = errors.New("no probe packet came back")

// checkBarriers finds out whether the data plane has changed by the time that a barrier is answered.
func (s *survey) checkBarriers(ctx context.Context) error {
	if s.NoProbePackets || s.lagKnown {
		return nil
	}
	s.progress("checking barriers with probe packets")
	guard, ok := s.placeMarkers()
	if !ok {
		s.whyNoLag = "Barriers were not checked: a probe packet could have met other rules than tailor's own."
		return nil
	}
	err := s.measureLag(ctx, guard)
	if errors.Is(err, errNoProbe) || refused(err) {
		s.whyNoLag = fmt.Sprintf("Barriers could not be checked: %v.", err)
	} else if err != nil || s.barriersLie {
		return err
	}
	if _, err := s.sweep(ctx); err != nil {
		return err
	}
	_, err = s.recount(ctx)
	return err
}

// placeMarkers chooses a priority at which markers win. If other rules could
// catch a probe packet that comes too soon, and send it anywhere, it returns a
// guard: a rule just under the markers that drops such packets.
func (s *survey) placeMarkers() (guard *flow.Rule, ok bool) {
	highest := -1
	for i := range s.others {
		if r := &s.others[i]; r.Match.Overlaps(&probed) {
			highest = max(highest, int(r.Priority))
		}
	}
	if s.Table != 0 || highest+2 > int(s.fitness.Max) {
		return nil, false
	}
	s.markerPriority = uint16(max(int(s.middle()), highest+2))
	if highest < 0 {
		return nil, true
	}
	return new(probeRule(s.Table, s.markerPriority-1, probed)), true
}

func (s *survey) measureLag(ctx context.Context, guard *flow.Rule) error {
	if err := s.enablePacketIn(ctx); err != nil {
		return err
	}
	if guard != nil {
		if _, err := s.burst(ctx, series{op: add}, []flow.Rule{*guard}, false); err != nil {
			return err
		}
		time.Sleep(guardTime)
	}
	alone, err := s.trials(ctx, nil)
	if err != nil {
		return err
	}
	s.lag, s.lagKnown = alone.left, true

	size := min(32, s.room(), int(s.budget.cycle/max(alone.answered, time.Microsecond)))
	loaded, err := s.trials(ctx, s.newRules(series{order: same}, size))
	if tableFull(err) {
		return nil
	}
	if err != nil {
		return err
	}
	s.lag = max(s.lag, loaded.left)
	// A switch may queue the packet behind the mods, so that the first one
	// returns, but late. Noise delays some trials; a backlog delays them all.
	s.barriersLie = loaded.soonestBack > alone.back*3/2+5*time.Millisecond
	if s.barriersLie {
		s.lag = max(s.lag, loaded.soonestBack-(alone.back-alone.left))
		s.warn("The lag grows with the batch, and the one given is that after %d mods. Every burst was timed by probe packets.", 2*size)
	}
	return nil
}

// A trial holds the medians of a few confirmed batches.
type trial struct {
	trip
	answered    time.Duration // until the barrier's reply
	soonestBack time.Duration
}

// trials confirms a few batches that add and delete the rules.
func (s *survey) trials(ctx context.Context, rules []flow.Rule) (trial, error) {
	const most = 5
	var answers, lefts, backs []float64
	for start := time.Now(); len(answers) < most && time.Since(start) < s.budget.bursts/5; {
		b := s.newBatch(sample{series: series{order: same}})
		s.includeAll(&b, add, rules)
		s.includeAll(&b, remove, rules)
		answered, t, err := s.confirm(ctx, &b, false)
		if err != nil {
			return trial{}, err
		}
		answers, lefts, backs = append(answers, float64(answered)), append(lefts, float64(t.left)), append(backs, float64(t.back))
	}
	middle := func(durations []float64) time.Duration { return time.Duration(median(durations)) }
	return trial{trip{middle(lefts), middle(backs)}, middle(answers), time.Duration(slices.Min(backs))}, nil
}

// confirm sends a batch that ends by adding a marker. It returns the time
// to the barrier's reply, and the trip of a probe packet from then on.
func (s *survey) confirm(ctx context.Context, b *batch, bundled bool) (answered time.Duration, t trip, err error) {
	s.markers++
	marker := probeRule(s.Table, s.markerPriority, narrowed(probed, s.markers))
	marker.Actions = toController
	s.include(b, add, marker)
	firstXID := s.link.xid + 1
	if answered, err = s.link.apply(ctx, b.mods, bundled); err != nil {
		return 0, trip{}, err
	}
	s.marker = &marker
	timeout := longestLag
	if s.lagKnown {
		timeout = patience
	}
	t, err = s.link.probe(ctx, s.markers, firstXID, timeout)
	return answered, t, err
}
