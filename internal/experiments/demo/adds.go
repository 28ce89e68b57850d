package demo

import (
	"fmt"
	"strings"
	"text/tabwriter"

	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/serve"
	"tailor/profiles"
)

// churn keeps the table equally full, so that the figures are those of a switch in service.
var churn = workload.Spec{Scenario: "churn", Capacity: 1000, Fill: 90, Mods: 600}

var drivers = []struct {
	kind profiles.Driver
	like string
}{
	{profiles.Holes, "Broadcom"},
	{profiles.Groups, "Spectrum"},
	{profiles.GroupHoles, "Tofino"},
	{profiles.Shift, "packed table"},
}

// singleAdds sends the same mods, one at a time, to a switch with each driver.
type singleAdds struct {
	scenario
	pairs []pair
}

// A pair is two like switches, of which one is behind tailor.
type pair struct {
	label            string
	direct, tailored *trial
}

func newSingleAdds(costs *profiles.Profile, seed uint64) (*singleAdds, error) {
	spec := churn
	spec.Seed = seed
	w, err := workload.New("acl", spec)
	if err != nil {
		return nil, err
	}
	s := &singleAdds{scenario: scenario{capacity: w.Capacity, table: w.Table, update: w.Mods, packets: packetsOf(w.Table, seed)}}
	for _, driver := range drivers {
		profile := *costs
		profile.Driver, profile.Variant = driver.kind, profiles.Variant{}
		newTrial := func(suffix string, settings serve.Settings) *trial {
			settings.Plan.Batch = 1
			return &trial{scenario: s.scenario, name: string(driver.kind) + suffix, profile: &profile, settings: settings}
		}
		label := fmt.Sprintf("%s (%s)", driver.kind, driver.like)
		s.pairs = append(s.pairs, pair{label, newTrial("", directly), newTrial("-tailored", renumbered)})
	}
	return s, nil
}

func (s *singleAdds) trials() (trials []*trial) {
	for _, p := range s.pairs {
		trials = append(trials, p.direct, p.tailored)
	}
	return trials
}

func (s *singleAdds) adds() (n int) {
	for _, m := range s.update {
		if m.Command == flow.Add {
			n++
		}
	}
	return n
}

func (s *singleAdds) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, `2. Single adds, on each kind of TCAM driver, directly and through tailor --renumber.
A table of %d slots holds %d ACL rules, with a priority for each line. %d times,
a random rule is deleted and another added, one mod at a time ("%s" of tailor gen).
An add's time includes its delete. The first load goes from the highest priority down.

`, s.capacity, len(s.table), s.adds(), churn.Scenario)
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintf(w, "%-20s\tan add: directly\trenumbered\tgain\tfirst load: directly\trenumbered\t\n", "driver")
	for _, p := range s.pairs {
		direct, tailored := p.direct.updated.ms/float64(s.adds()), p.tailored.updated.ms/float64(s.adds())
		fmt.Fprintf(w, "%-20s\t%.1f ms\t%.1f ms\t%.1fx\t%.1f s\t%.1f s\t\n", p.label, direct, tailored, direct/tailored, p.direct.loaded.ms/1000, p.tailored.loaded.ms/1000)
	}
	w.Flush()
	return text.String()
}
