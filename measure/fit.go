package measure

import (
	"math"
	"slices"
	"strings"

	"tailor/profiles"
)

// A term is one coefficient of the cost model. Given the displacement, a
// burst's time is linear in all of them.
type term struct {
	key   string // under cost_ms
	cost  func(*profiles.Cost) *float64
	fixed bool // kept even if the data could do without it
}

// terms is in order of preference: of two that the data cannot tell apart, the
// earlier gets the cost.
var terms = []term{
	{key: "add", fixed: true, cost: func(c *profiles.Cost) *float64 { return &c.Add }},
	{key: "modify", fixed: true, cost: func(c *profiles.Cost) *float64 { return &c.Modify }},
	{key: "overwrite", fixed: true, cost: func(c *profiles.Cost) *float64 { return &c.Overwrite }},
	{key: "delete", fixed: true, cost: func(c *profiles.Cost) *float64 { return &c.Delete }},
	{key: "per_field", cost: func(c *profiles.Cost) *float64 { return &c.PerField }},
	{key: "move", cost: func(c *profiles.Cost) *float64 { return &c.Move }},
	{key: "modify_move", cost: func(c *profiles.Cost) *float64 { return &c.ModifyMove }},
	{key: "overwrite_move", cost: func(c *profiles.Cost) *float64 { return &c.OverwriteMove }},
	{key: "delete_move", cost: func(c *profiles.Cost) *float64 { return &c.DeleteMove }},
	{key: "add_per_entry", cost: func(c *profiles.Cost) *float64 { return &c.AddPerEntry }},
	{key: "modify_per_entry", cost: func(c *profiles.Cost) *float64 { return &c.ModifyPerEntry }},
	{key: "overwrite_per_entry", cost: func(c *profiles.Cost) *float64 { return &c.OverwritePerEntry }},
	{key: "delete_per_entry", cost: func(c *profiles.Cost) *float64 { return &c.DeletePerEntry }},
}

// moveColumn is the first of the terms that depend on the displacement. There is
// one for each operation, in their order.
var moveColumn = slices.IndexFunc(terms, func(t term) bool { return t.key == "move" })

// overheadColumn follows the terms' columns. It is the time that any burst
// takes whatever it holds: the round trip and the confirmation.
var overheadColumn = len(terms)

const (
	// evidence is the price of one more parameter, in the units of a squared t
	// statistic: an effect must stand 3.5 standard errors clear of the noise.
	evidence = 12
	// resolution is the relative error below which a better fit counts for nothing.
	resolution = 0.01
)

// A model is a fitted cost model.
type model struct {
	displacement profiles.Displacement
	solution
}

// profile returns the model's costs and displacement as a profile.
func (m model) profile() *profiles.Profile {
	p := &profiles.Profile{Version: profiles.Version, Displacement: m.displacement}
	for i, t := range terms {
		*t.cost(&p.Cost) = m.coefficient[i]
	}
	return p
}

func (m model) overhead() float64 { return m.coefficient[overheadColumn] }

// predict returns the model's time for each sample.
func (m model) predict(samples []sample) []float64 {
	p, times := m.profile(), make([]float64, len(samples))
	for i := range samples {
		times[i] = m.overhead() + samples[i].modelled(p)
	}
	return times
}

// A fitter holds the samples while models are tried on them.
type fitter struct {
	samples  []sample
	moves    *moveIndex
	observed []float64
	weights  []float64
	floor    float64     // the mean square of weighted residuals that are all at the resolution
	columns  [][]float64 // those that depend on the displacement are refilled for each
	all      []int       // the columns in play
}

// fit returns the simplest model that explains the samples, and marks the
// outliers among them. One procedure serves every switch and every series.
func fit(samples []sample) model {
	f := &fitter{samples: samples, moves: newMoveIndex(samples), columns: make([][]float64, len(terms)+1)}
	for _, s := range samples {
		f.observed = append(f.observed, s.ms)
	}
	for i, t := range terms {
		f.columns[i] = f.column(t)
	}
	f.columns[overheadColumn] = slices.Repeat([]float64{1}, len(samples))
	for i := range f.columns {
		f.all = append(f.all, i)
	}

	// Weighing by the observed times at first keeps a stalled burst from pulling
	// hard. Outliers are judged by the closest model, however complex, so that
	// the samples which call for complexity are not thrown away as noise.
	f.weigh(presumedNoise(f.observed), f.observed)
	for range 2 {
		m := closest(f.shapes())
		for range 4 {
			f.reweigh(m.predict(samples))
			m = f.try(m.displacement)
		}
	}
	candidates := f.shapes()
	// A cost per entry bends the curves as a shape does, so the best shapes
	// without one differ from those with one.
	f.all = slices.DeleteFunc(f.all, func(c int) bool { return optional(c) && strings.HasSuffix(terms[c].key, "_per_entry") })
	return f.simplest(append(candidates, f.shapes()...))
}

// column returns how often each sample pays the term. It asks the cost model
// itself, with that term at 1 and all others at 0.
func (f *fitter) column(t term) []float64 {
	unit := new(profiles.Profile)
	*t.cost(&unit.Cost) = 1
	column := make([]float64, len(f.samples))
	for i := range f.samples {
		column[i] = f.samples[i].modelled(unit)
	}
	return column
}

func (f *fitter) regression(d profiles.Displacement) *regression {
	moves := f.moves.count(d)
	copy(f.columns[moveColumn:], moves[:])
	return newRegression(f.columns, f.observed, f.weights)
}

// try fits every term under one displacement.
func (f *fitter) try(d profiles.Displacement) model {
	return model{d, f.regression(d).solve(f.all)}
}

// simplest prunes each candidate and returns the one with the best score.
func (f *fitter) simplest(candidates []model) model {
	var best model
	bestScore := math.Inf(1)
	for _, m := range candidates {
		r := f.regression(m.displacement)
		m.solution = f.prune(r, m.solution)
		if s := f.score(r, m.solution) + shapePrice(m.displacement, r.rows); s < bestScore {
			best, bestScore = m, s
		}
	}
	return best
}

// prune drops terms, the least useful first, while that improves the score.
func (f *fitter) prune(r *regression, s solution) solution {
	for {
		best, bestScore := s, f.score(r, s)
		for i, c := range s.used {
			if !optional(c) {
				continue
			}
			without := r.solve(slices.Delete(slices.Clone(s.used), i, i+1))
			if sc := f.score(r, without); sc < bestScore {
				best, bestScore = without, sc
			}
		}
		if len(best.used) == len(s.used) {
			return s
		}
		s = best
	}
}

func optional(column int) bool { return column != overheadColumn && !terms[column].fixed }

// score is an information criterion: lower is better.
func (f *fitter) score(r *regression, s solution) float64 {
	total := float64(r.rows) * math.Log(r.crossValidate(s)+f.floor)
	for _, c := range s.used {
		if optional(c) {
			total += evidence
		}
	}
	return total
}
