package measure

import (
	"math"
	"slices"
	"strconv"

	"tailor/internal/fitness"
	"tailor/profiles"
)

// A Result is a fitted profile together with the timings behind it. Only
// [Switch] and [FitCSV] make one.
type Result struct {
	// Profile is never nil.
	Profile *profiles.Profile
	// Warnings says what could not be measured, or not well.
	Warnings []string

	samples  []sample
	model    model
	heldBack []sample // kept out of the fit, to test it

	table   uint8
	fitness *fitness.Report // nil for recorded timings
	tables  []*Result       // the result of each, if several were to be measured
}

// poorFit is the median error above which a result carries a warning.
const poorFit = 0.15

// newResult fits a profile to the samples.
func newResult(name, source string, samples []sample) *Result {
	r := &Result{samples: samples, model: fit(samples)}
	p := r.model.profile()
	r.Profile = p
	p.Name, p.Source, p.Spread = name, source, map[string]float64{}
	if p.Cost.Move+p.Cost.ModifyMove+p.Cost.OverwriteMove+p.Cost.DeleteMove == 0 {
		p.Displacement = profiles.Displacement{Kind: profiles.None}
	}
	p.Displacement.HigherWeight = round(p.Displacement.HigherWeight, 3)
	p.Displacement.Exponent = round(p.Displacement.Exponent, 3)
	for i, t := range terms {
		if slices.Contains(r.model.used, i) {
			r.set(t.key, t.cost(&p.Cost), estimate{r.model.coefficient[i], r.model.spread[i]})
		}
	}
	// A difference that the noise could explain must not make plans swap one kind of mod for another.
	if c := &p.Cost; math.Abs(c.Modify-c.Overwrite) < 3*math.Hypot(p.Spread["modify"], p.Spread["overwrite"]) {
		c.Modify = round((c.Modify+c.Overwrite)/2, 4)
		c.Overwrite = c.Modify
	}
	r.chooseOrders()

	var misses []float64
	for i, t := range r.model.predict(samples) {
		misses = append(misses, math.Abs(t/samples[i].ms-1))
	}
	p.FitError = round(median(misses), 2)
	if p.FitError > poorFit {
		r.Warnings = append(r.Warnings, "The timings are noisy, or the switch does not follow the model: take the costs as rough.")
	}
	return r
}

// set records one cost, without the digits that mean nothing.
func (r *Result) set(key string, cost *float64, e estimate) {
	*cost = round(max(e.value, 0), 4)
	r.Profile.Spread[key] = round(e.spread, 2)
}

// round keeps so many significant digits, and nothing below a millionth.
func round(x float64, digits int) float64 {
	x, _ = strconv.ParseFloat(strconv.FormatFloat(math.Round(x*1e9)/1e9, 'g', digits, 64), 64) // its own output parses
	if math.Abs(x) < 1e-6 {
		return 0
	}
	return x
}

// chooseOrders takes each order from the model, which has seen every sample,
// and where the model has no preference, from the timings alone.
func (r *Result) chooseOrders() {
	p := r.Profile
	p.Order = profiles.Orders{Add: r.faster(add), Modify: r.faster(modify), Delete: r.faster(remove)}
	adds, deletes := p.Displacement.Orders()
	if p.Cost.Move > 0 && adds != profiles.Any {
		p.Order.Add = adds
	}
	if p.Cost.DeleteMove > 0 && deletes != profiles.Any {
		p.Order.Delete = deletes
	}
}

// faster compares bursts that differ only in their order.
func (r *Result) faster(op operation) profiles.Order {
	unpaired := map[int][]float64{} // ascending times, by size
	for _, s := range r.samples {
		if s.series == (series{op: op, order: profiles.Ascending}) && s.rules > 2 {
			unpaired[s.rules] = append(unpaired[s.rules], s.ms)
		}
	}
	var ratios []float64
	for _, s := range r.samples {
		if times := unpaired[s.rules]; s.series == (series{op: op, order: profiles.Descending}) && len(times) > 0 {
			ratios, unpaired[s.rules] = append(ratios, s.ms/times[0]), times[1:]
		}
	}
	switch clearSign(ratios) {
	case +1:
		return profiles.Ascending
	case -1:
		return profiles.Descending
	}
	return profiles.Any
}

// clearSign returns +1 or -1 if the ratios of paired timings lie clearly above
// or below 1, and 0 if the difference is small or the noise could explain it.
func clearSign(ratios []float64) int {
	const leastPairs, leastDifference, deviations = 5, 0.1, 5
	if len(ratios) < leastPairs {
		return 0
	}
	logs, above := make([]float64, len(ratios)), 0
	for i, ratio := range ratios {
		logs[i] = math.Log(ratio)
		if ratio > 1 {
			above++
		}
	}
	e := estimateOf(logs)
	switch margin := max(leastDifference, deviations*e.spread); {
	case e.value > margin && 10*above >= 9*len(ratios):
		return +1
	case e.value < -margin && 10*above <= len(ratios):
		return -1
	}
	return 0
}
