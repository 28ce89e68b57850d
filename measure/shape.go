package measure

import (
	"cmp"
	"math"
	"slices"

	"tailor/profiles"
)

// The ranges searched for the parameters in which the model is not linear.
const (
	leastWeight, mostWeight     = 0.02, 50
	leastExponent, mostExponent = 0.4, 4
	leastStep                   = 8
)

// shapes returns the best model in each family of displacement: none, and each
// kind with a cost that grows in proportion, as a power, or in steps.
func (f *fitter) shapes() []model {
	var linear, powers []model
	for _, kind := range []profiles.Kind{profiles.Lower, profiles.Higher, profiles.Both} {
		d := profiles.Displacement{Kind: kind}
		linear, powers = append(linear, f.try(d)), append(powers, f.bestExponent(d))
	}
	// The weight and the exponent are nearly independent, so one pass over each
	// and one more over the weight come close to their joint optimum.
	weighted := f.bestWeight(profiles.Displacement{Kind: profiles.Both})
	weightedPower := f.bestWeight(f.bestExponent(weighted.displacement).displacement)
	// Steps are slow to search, so only the most promising kind gets them.
	stepped := f.bestStep(profiles.Displacement{Kind: closest(powers).displacement.Kind})
	none := f.try(profiles.Displacement{Kind: profiles.None})
	return slices.Concat([]model{none}, linear, powers, []model{weighted, weightedPower, stepped})
}

func closest(models []model) model {
	return slices.MinFunc(models, func(a, b model) int { return cmp.Compare(a.meanSquare, b.meanSquare) })
}

// shapePrice is what a displacement adds to a model's score. Real noise is not
// independent, so among hundreds of samples a needless shape would pass the
// usual test of significance. As it changes the order of mods or what a move's
// cost means, each of its parameters must take a fifth off the squared error,
// or else stand seven standard errors clear.
func shapePrice(d profiles.Displacement, samples int) float64 {
	if d.Kind == profiles.None {
		return 0
	}
	strict := min(-math.Log(0.8)*float64(samples), 4*evidence)
	price := strict // the evidence for the kind is that for the cost of a move
	for _, set := range []bool{d.HigherWeight != 0, d.Exponent != 0, d.Step != 0} {
		if set {
			price += max(evidence, strict)
		}
	}
	return price
}

func (f *fitter) bestExponent(d profiles.Displacement) model {
	return goldenSection(leastExponent, mostExponent, func(x float64) model {
		d.Exponent = x
		return f.try(d)
	})
}

func (f *fitter) bestWeight(d profiles.Displacement) model {
	return goldenSection(leastWeight, mostWeight, func(x float64) model {
		d.HigherWeight = x
		return f.try(d)
	})
}

// goldenSection narrows a positive range to 0.5% around the closest model, on
// a logarithmic scale.
func goldenSection(lo, hi float64, try func(float64) model) model {
	inner := func(from, to float64) float64 { return from * math.Pow(to/from, 1/math.Phi) }
	x := inner(lo, hi)
	best := try(x)
	// x is the golden point nearer hi. The ends swap to keep that so.
	for math.Abs(math.Log(hi/lo)) > 0.005 {
		y := inner(hi, lo)
		if m := try(y); m.meanSquare < best.meanSquare {
			hi, x, best = x, y, m
		} else {
			lo, hi = hi, y
		}
	}
	return best
}

// bestStep scans the step sizes, since the error is far from smooth in them:
// coarsely over all that the samples could show, then closely around the best.
func (f *fitter) bestStep(d profiles.Displacement) model {
	most := leastStep
	for _, s := range f.samples {
		most = max(most, s.occupancy+s.rules)
	}
	scan := func(from, to int, ratio float64) model {
		var models []model
		for d.Step = from; d.Step <= to; d.Step = max(d.Step+1, int(float64(d.Step)*ratio)) {
			models = append(models, f.try(d))
		}
		return closest(models)
	}
	step := scan(leastStep, most, 1.06).displacement.Step
	return closest([]model{scan(step, step*107/100, 1.005), scan(step*94/100, step, 1.005)})
}
