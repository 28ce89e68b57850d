package measure

import (
	"math"
	"slices"
)

const (
	// A residual of more than outlierDeviations is an outlier, given at least
	// leastForOutliers samples to judge by.
	outlierDeviations = 4
	leastForOutliers  = 20
	// leastForNoise is the number of samples from which the noise is learnt and not presumed.
	leastForNoise = 100
)

// A noise gives the standard deviation of a burst's time, up to a common factor.
type noise func(ms, mods float64) float64

// presumedNoise is in proportion to the time, with more for few mods, whose
// jitter does not average out, and for the shortest bursts, where timers dominate.
func presumedNoise(times []float64) noise {
	floor := median(times) / 10
	return func(ms, mods float64) float64 { return (ms + floor) * math.Sqrt(1+32/mods) }
}

// learntNoise splits the variance of the residuals into delays that hit any
// burst alike, the jitter of each mod, and a share of the whole time.
func (f *fitter) learntNoise(predicted []float64) noise {
	parts := func(ms, mods float64) [3]float64 { return [3]float64{1, ms * ms / mods, ms * ms} }
	columns := make([][]float64, 3)
	var squares, weights []float64
	for i, t := range predicted {
		for j, part := range parts(t, f.mods(i)) {
			columns[j] = append(columns[j], part)
		}
		miss := f.observed[i] - t
		squares, weights = append(squares, miss*miss), append(weights, f.weights[i]*f.weights[i])
	}
	c := newRegression(columns, squares, weights).solve([]int{0, 1, 2}).coefficient
	floor := median(predicted) / 10
	return func(ms, mods float64) float64 {
		p := parts(ms, mods)
		return math.Hypot(math.Sqrt(c[0]*p[0]+c[1]*p[1]+c[2]*p[2]), resolution*(ms+floor))
	}
}

func (f *fitter) mods(sample int) float64 { return float64(len(f.samples[sample].steps)) }

// weigh divides each residual by the noise that a burst of that time should have.
func (f *fitter) weigh(n noise, times []float64) {
	f.weights, f.floor = make([]float64, len(times)), 0
	for i, t := range times {
		f.weights[i] = 1 / n(t, f.mods(i))
		least := resolution * t * f.weights[i]
		f.floor += least * least / float64(len(times))
	}
}

// reweigh sets the weights by a model's predictions, and gives outliers none.
func (f *fitter) reweigh(predicted []float64) {
	switch n := len(f.samples); {
	case n < leastForOutliers:
		return
	case n < leastForNoise:
		f.weigh(presumedNoise(predicted), predicted)
	default:
		f.weigh(f.learntNoise(predicted), predicted)
	}
	residuals := make([]float64, len(predicted))
	for i, t := range predicted {
		residuals[i] = (f.observed[i] - t) * f.weights[i]
	}
	// A disturbance only ever delays, so the faster half shows the true scatter.
	centre := median(residuals)
	faster := slices.DeleteFunc(slices.Clone(residuals), func(r float64) bool { return r > centre })
	limit := outlierDeviations * max(deviation(faster, centre), math.Sqrt(f.floor))
	for i, r := range residuals {
		f.samples[i].outlier = math.Abs(r-centre) > limit
		if f.samples[i].outlier {
			f.weights[i] = 0
		}
	}
}
