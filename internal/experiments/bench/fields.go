package bench

import (
	"cmp"
	"fmt"
	"slices"

	"tailor/internal/experiments/workload"
	"tailor/internal/pipeline"
	"tailor/profiles"
)

// fieldCosts are the milliseconds that it takes to rewrite one field of a slot.
var fieldCosts = []float64{0.05, 0.1, 0.25, 0.5}

// fieldTimes compares modelled time on a TCAM in which a write costs more for each field
// that differs from what the slot held. That is where RuleTailor's deletion cache pays,
// and a count of writes does not show it.
func (l *lab) fieldTimes() (*Table, error) {
	t := &Table{
		Title: "RuleTailor's scenarios: modelled time when fields cost time",
		Method: "Modelled ms for the same batches, at 0.6 ms a write and per_field ms for each field that it changes in its slot. " +
			"\"final\" is tailor with --consistency final, which promises what the other schemes do; \"hitless\" is its default. " +
			"\"best other\" is the fastest of all other schemes. The mean over " + l.source("three generated ACLs") + ".",
		Columns: []string{"Scenario", "per_field", "tango", "rt-h", "best other", "its ms", "final", "over best", "hitless", "over best"},
	}
	for _, scenario := range []string{"mix", "migration", "transition", "traffic"} {
		samples, err := l.samples(workload.Spec{Scenario: scenario, Capacity: 1000}, "acl", "acl", "acl")
		if err != nil {
			return nil, err
		}
		if samples == nil {
			continue
		}
		for _, perField := range fieldCosts {
			times, err := l.timeSchemes(samples, perField)
			if err != nil {
				return nil, err
			}
			best := slices.MinFunc(baselines(), func(a, b string) int { return cmp.Compare(times[a], times[b]) })
			ms := func(scheme string) Cell { return number("%.1f", times[scheme]) }
			overBest := func(scheme string) Cell { return number("%+.1f%%", 100*(times[scheme]/times[best]-1)) }
			if times["final"] > 1.02*times[best] {
				t.fail("%s with per_field %g: tailor takes over 2%% longer than %s.", scenario, perField, best)
			}
			t.row(text(scenario), number("%.2f", perField), ms("tango"), ms("rt-h"), text(best), ms(best),
				ms("final"), overBest("final"), ms("hitless"), overBest("hitless"))
		}
	}
	return t, nil
}

// baselines returns every scheme but ours.
func baselines() []string {
	return slices.DeleteFunc(pipeline.Schemes(), func(scheme string) bool { return scheme == pipeline.DefaultScheme })
}

// timeSchemes returns the mean modelled time of each baseline, and of tailor as "final" and as "hitless".
func (l *lab) timeSchemes(samples []sample, perField float64) (map[string]float64, error) {
	profile := *profiles.Default()
	profile.Cost.PerField = perField
	trials := map[string]trial{"final": {scheme: "tailor", final: true}, "hitless": {scheme: "tailor"}}
	for _, scheme := range baselines() {
		trials[scheme] = trial{scheme: scheme}
	}
	times := map[string]float64{}
	for name, t := range trials {
		t.profile, t.batch = &profile, len(samples[0].Mods)
		total, err := l.runAll(samples, t)
		if err != nil {
			return nil, fmt.Errorf("per_field %g: %w", perField, err)
		}
		times[name] = total.ms / float64(len(samples))
	}
	return times, nil
}
