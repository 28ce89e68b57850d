package measure

import (
	"math"
	"slices"

	"tailor/profiles"
)

// An operation is what a flow-mod does to one rule.
type operation int

const (
	add operation = iota
	modify
	overwrite
	remove
	operations // their number
)

func (o operation) String() string {
	return [...]string{"add", "modify", "overwriting add", "delete"}[o]
}

// same is the order of a burst whose rules all have one priority.
const same profiles.Order = "same"

// A step is one flow-mod as the cost model sees it.
type step struct {
	op     operation
	at     profiles.Position
	fields int
}

func (s step) time(p *profiles.Profile) float64 {
	switch s.op {
	case add:
		return p.AddTime(s.at, s.fields)
	case modify:
		return p.ModifyTime(s.at)
	case overwrite:
		return p.OverwriteTime(s.at)
	}
	return p.DeleteTime(s.at)
}

// A series is a set of bursts that differ only in size or in occupancy, and so
// lie on one curve.
type series struct {
	op    operation
	order profiles.Order
	wide  bool  // the rules match on many fields
	place place // where the rules go, relative to the ballast
}

// A place is a priority relative to the ballast, the rules that fill the table
// while the effect of occupancy is measured.
type place string

const (
	alone place = "" // there is no ballast
	above place = "above"
	among place = "among"
	below place = "below"
)

// A sample is one timed burst of flow-mods.
type sample struct {
	series
	rules     int // in the burst
	occupancy int // entries in the table, the burst's own aside
	steps     []step
	ms        float64
	outlier   bool // set by the fit
}

// modelled is the time that p gives the sample's steps.
func (s *sample) modelled(p *profiles.Profile) float64 {
	var total, last float64
	for i, st := range s.steps {
		if i == 0 || st != s.steps[i-1] {
			last = st.time(p)
		}
		total += last
	}
	return total
}

// median returns NaN for no values.
func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	v := slices.Sorted(slices.Values(values))
	return (v[(len(v)-1)/2] + v[len(v)/2]) / 2
}

// deviation estimates the standard deviation of values about a centre from
// their median distance, which outliers do not inflate.
func deviation(values []float64, centre float64) float64 {
	const normalMAD = 0.6745
	distances := make([]float64, len(values))
	for i, v := range values {
		distances[i] = math.Abs(v - centre)
	}
	return median(distances) / normalMAD
}

// An estimate is the median of repeated measurements, with its standard error.
type estimate struct{ value, spread float64 }

func estimateOf(values []float64) estimate {
	const medianEfficiency = 1.2533 // a median's standard error over a mean's
	m := median(values)
	return estimate{m, medianEfficiency * deviation(values, m) / math.Sqrt(float64(len(values)))}
}
