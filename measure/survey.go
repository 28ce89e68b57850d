package measure

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/stock"
	"tailor/profiles"
)

// A budget shares out the time of a run. The size of every burst follows from
// the time of those before it, so a slow switch gets fewer mods and no more time.
type budget struct {
	total     time.Duration // for the whole run, cleaning up included
	bursts    time.Duration // for the rounds on the table as found
	occupancy time.Duration // for the probes at rising occupancy
	cycle     time.Duration // for the largest bursts of a series, from their add to their remove
	rounds    int
	maxRules  int
}

var (
	quickBudget = budget{20 * time.Second, 5 * time.Second, 5 * time.Second, 160 * time.Millisecond, 6, 8192}
	fullBudget  = budget{2 * time.Minute, 30 * time.Second, 30 * time.Second, 600 * time.Millisecond, 12, 65536}
)

// A survey is one run of measurements on one table of a switch.
type survey struct {
	Options    // for this table
	asked      Options
	tablesLeft int // after this one
	budget     budget
	link       *link
	start      time.Time

	hasNoController bool // no rule of the device can output to one

	fitness fitness.Report
	form    flow.Match // covers the timed rules

	others  []flow.Rule // in the measured table, and not ours
	table   census      // the measured table as it should be now
	ballast int         // the probe rules that stay until the end

	// driver has the findings on how the switch makes room, or is nil. slots then follows
	// the table as that driver would, unless the census alone can tell what moves.
	driver *profiles.Profile
	slots  *stock.Table

	prober
	samples   []sample
	bundles   []sample  // bursts of adds, each in a bundle
	wildcards []sample  // each one non-strict delete
	barriers  []float64 // ms
	capacity  int       // 0 until the table has been found full
	held      int       // the most entries that the table was seen to hold
	noWide    bool      // the switch refuses rules with many fields
	noBundles bool
	warnings  []string
}

// begin starts afresh on a table. It keeps only what holds for the whole switch.
func (s *survey) begin(table uint8, tablesLeft int) {
	*s = survey{
		Options: s.asked, asked: s.asked, tablesLeft: tablesLeft, budget: fullBudget, link: s.link, start: time.Now(),
		hasNoController: s.hasNoController, noBundles: s.link.legacy(),
		fitness: fitness.Report{Max: math.MaxUint16}, form: narrow, table: census{},
		prober: prober{lag: s.lag, lagKnown: s.lagKnown && !s.barriersLie},
	}
	if s.Quick {
		s.budget = quickBudget
	}
	s.Table, s.MaxRules = table, cmp.Or(s.MaxRules, s.budget.maxRules)
}

func (s *survey) progress(stage string) {
	if s.Progress == nil {
		return
	}
	if len(s.Tables) > 1 {
		stage = fmt.Sprintf("table %d, %s", s.Table, stage)
	}
	s.Progress(stage, max(s.budget.total-time.Since(s.start), 0)+time.Duration(s.tablesLeft)*s.budget.total)
}

func (s *survey) warn(format string, args ...any) {
	s.warnings = append(s.warnings, fmt.Sprintf(format, args...))
}

func (s *survey) run(ctx context.Context) error {
	err := firstError(ctx, s.checkBarriers, s.checkFitness, s.findDriver, s.timeBursts, s.fill, s.refine)
	switch {
	case refused(err):
		return unmeasurable{fmt.Errorf("the switch refused a probe rule in table %d (%w); if another table holds its rules, measure that one", s.Table, err)}
	case err == nil && len(s.samples) < leastForOutliers:
		return unmeasurable{fmt.Errorf("table %d is too full or the switch too slow to measure; free some entries, or allow a full run", s.Table)}
	}
	return err
}

// refine measures everything again if the costs are still uncertain, and the
// first pass has left the time.
func (s *survey) refine(ctx context.Context) error {
	const wantedSpread = 0.02
	left := func() time.Duration {
		return s.budget.total - time.Since(s.start) - time.Duration(s.ballast)*s.recently(remove)
	}
	if left() < s.budget.total/8 || len(s.samples) < leastForOutliers {
		return nil
	}
	m := fit(s.samples)
	if !slices.ContainsFunc(m.used, func(c int) bool { return c != overheadColumn && m.spread[c] > wantedSpread*m.coefficient[c] }) {
		return nil
	}
	s.budget.bursts = min(s.budget.bursts, left()/2)
	return firstError(ctx, s.withdraw, s.timeBursts, s.fill)
}

// firstError runs stages until one fails.
func firstError(ctx context.Context, stages ...func(context.Context) error) error {
	for _, stage := range stages {
		if err := stage(ctx); err != nil {
			return err
		}
	}
	return nil
}

// result fits the profile, and adds what was measured apart from the model.
func (s *survey) result(name, source string) *Result {
	r := newResult(name, source, s.samples)
	p := r.Profile
	r.table, r.fitness = s.Table, new(s.fitness)
	p.Priorities = priorities(s.fitness.Min, s.fitness.Max)
	if s.fitness.Unfit != "" {
		s.warn("The switch will not be renumbered: %s.", s.fitness.Unfit)
	}
	if !s.lagKnown && s.whyNoLag != "" {
		s.warn("%s", s.whyNoLag)
	}
	r.Warnings = append(r.Warnings, s.warnings...)
	s.nameDriver(r)
	p.Capacity = s.capacity
	if s.capacity == 0 {
		p.CapacityAtLeast = s.held
	}
	p.BarrierLag = round(milliseconds(s.lag), 3)
	if !s.lagKnown {
		p.Assumed = append(p.Assumed, "barrier_lag_ms")
	}
	if s.noWide {
		p.Assumed = append(p.Assumed, "cost_ms.per_field")
	}
	r.set("barrier", &p.Cost.Barrier, estimateOf(s.barriers))

	// What a sample took beyond its modelled steps, for each of its rules.
	excess := func(samples []sample) (perRule, ratios []float64) {
		for i, t := range r.model.predict(samples) {
			perRule, ratios = append(perRule, (samples[i].ms-t)/float64(samples[i].rules)), append(ratios, samples[i].ms/t)
		}
		return perRule, ratios
	}
	if perRule, _ := excess(s.wildcards); len(perRule) > 0 {
		r.set("wildcard_delete", &p.Cost.WildcardDelete, estimateOf(perRule))
	} else {
		p.Cost.WildcardDelete, p.Assumed = p.Cost.Delete, append(p.Assumed, "cost_ms.wildcard_delete")
	}
	if perRule, ratios := excess(s.bundles); len(perRule) > 0 {
		e := estimateOf(perRule)
		r.set("bundle", &p.Cost.Bundle, estimate{p.Cost.Add + e.value, e.spread})
		p.BundlesFaster = clearSign(ratios) < 0
	}
	return r
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
