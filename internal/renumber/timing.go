package renumber

import (
	"fmt"
	"maps"
	"slices"
)

// timing compares the switch with its profile.
type timing struct {
	innerPrices bool    // the wrapped device knows its own time
	retired     float64 // the predicted milliseconds that no table's numbering counts

	// The present sample.
	steps, trips        int
	observed, predicted float64
	mark                float64 // the prediction when it began
	verdict             string
}

const (
	sampleSteps = 200
	// A switch contradicts its profile if it takes this many times as long, or as little.
	contradiction = 3
	// Beyond its steps, a switch may take so many milliseconds for a round trip and for each message.
	tripMS, messageMS = 3, 0.2
)

// predicted returns the profile's milliseconds for all that the numberings have planned.
func (s *Stage) predicted() float64 {
	total := s.timing.retired
	for _, id := range slices.Sorted(maps.Keys(s.tables)) {
		total += s.tables[id].Time
	}
	return total
}

// judge closes a sample that is large enough.
func (s *Stage) judge() {
	t := &s.timing
	if t.steps < sampleSteps || t.innerPrices {
		return
	}
	t.predicted = s.predicted() - t.mark
	steps := float64(t.steps)
	overhead := float64(t.trips)*(tripMS+s.profile.BarrierLag+s.profile.Cost.Barrier) + steps*messageMS
	slower := t.observed > contradiction*t.predicted+overhead
	faster := t.predicted > contradiction*t.observed+overhead
	t.verdict = ""
	if slower || faster {
		t.verdict = fmt.Sprintf("the switch takes %.2g ms a mod where profile %s says %.2g: measure it with tailor profile",
			t.observed/steps, s.profile.Name, t.predicted/steps)
	}
	t.steps, t.trips, t.observed, t.mark = 0, 0, 0, t.mark+t.predicted
}

// Contradiction says how the switch's latest timings contradict its profile, or is empty.
func (s *Stage) Contradiction() string { return s.timing.verdict }
