package measure

import (
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"
)

// A regression is a weighted linear least-squares problem. It keeps its normal
// equations, so that solving for another subset of the columns is cheap.
type regression struct {
	rows int
	x    [][]float64 // the weighted columns, each scaled to length 1
	y    []float64
	xx   [][]float64
	xy   []float64
	yy   float64
	norm []float64 // the columns' lengths before scaling
}

// newRegression takes one weight for each row. A zero weight drops the row.
func newRegression(columns [][]float64, y, weights []float64) *regression {
	weigh := func(v []float64) []float64 { return floats.MulTo(make([]float64, len(v)), v, weights) }
	y = weigh(y)
	r := &regression{rows: floats.Count(func(w float64) bool { return w > 0 }, weights), yy: floats.Dot(y, y)}
	x := make([][]float64, len(columns))
	r.x, r.y = x, y
	for i, c := range columns {
		x[i] = weigh(c)
		norm := math.Sqrt(floats.Dot(x[i], x[i]))
		if norm > 0 {
			floats.Scale(1/norm, x[i])
		}
		r.norm = append(r.norm, norm)
		r.xy = append(r.xy, floats.Dot(x[i], y))
		r.xx = append(r.xx, make([]float64, len(columns)))
		for j := range i + 1 {
			r.xx[i][j] = floats.Dot(x[i], x[j])
			r.xx[j][i] = r.xx[i][j]
		}
	}
	return r
}

// A solution has a coefficient for every column, zero for those not used.
type solution struct {
	used        []int
	coefficient []float64
	spread      []float64 // standard errors
	meanSquare  float64   // of the weighted residuals
}

// solve fits the given columns. No cost is negative, so while a coefficient is,
// the column with the most negative one is dropped.
func (r *regression) solve(columns []int) solution {
	used := r.independent(columns)
	for {
		beta, inverse := r.unconstrained(used)
		if len(used) > 0 && floats.Min(beta) < 0 {
			worst := floats.MinIdx(beta)
			used = slices.Delete(used, worst, worst+1)
			continue
		}
		residual := r.yy
		for i, c := range used {
			residual -= beta[i] * r.xy[c]
		}
		residual = max(residual, 0) // rounding can take an exact fit below zero
		s := solution{used, make([]float64, len(r.xx)), make([]float64, len(r.xx)), residual / float64(r.rows)}
		variance := residual / float64(max(r.rows-len(used), 1))
		for i, c := range used {
			s.coefficient[c] = beta[i] / r.norm[c]
			s.spread[c] = math.Sqrt(variance*inverse.At(i, i)) / r.norm[c]
		}
		return s
	}
}

// independent drops each column that the earlier ones already explain: the data
// cannot tell it from them. It is a Cholesky decomposition that skips such columns.
func (r *regression) independent(columns []int) []int {
	const leastOwnShare = 1e-7
	var kept []int
	var factor [][]float64
	for _, c := range columns {
		row := make([]float64, len(kept))
		for i, k := range kept {
			row[i] = (r.xx[c][k] - floats.Dot(row[:i], factor[i][:i])) / factor[i][i]
		}
		if own := r.xx[c][c] - floats.Dot(row, row); own > leastOwnShare {
			kept, factor = append(kept, c), append(factor, append(row, math.Sqrt(own)))
		}
	}
	return kept
}

// unconstrained solves the normal equations of independent columns, and returns
// their inverse too.
func (r *regression) unconstrained(columns []int) ([]float64, *mat.SymDense) {
	n := len(columns)
	if n == 0 {
		return nil, nil
	}
	xx, xy := mat.NewSymDense(n, nil), mat.NewVecDense(n, nil)
	for i, c := range columns {
		xy.SetVec(i, r.xy[c])
		for j, d := range columns[:i+1] {
			xx.SetSym(i, j, r.xx[c][d])
		}
	}
	var (
		cholesky mat.Cholesky
		beta     mat.VecDense
		inverse  mat.SymDense
	)
	// Independent columns make xx positive definite. The errors left are warnings
	// about its condition, which the standard errors convey.
	cholesky.Factorize(xx)
	_ = cholesky.SolveVecTo(&beta, xy)
	_ = cholesky.InverseTo(&inverse)
	return beta.RawVector().Data, &inverse
}

// crossValidate returns the mean square error with which each row is predicted
// by a fit to all the others. A term that only one row calls for gains nothing here.
func (r *regression) crossValidate(s solution) float64 {
	const mostLeverage = 0.99 // a row that alone fixes a term cannot be predicted at all
	beta, inverse := r.unconstrained(s.used)
	row, total := make([]float64, len(s.used)), 0.0
	for i, y := range r.y {
		for j, c := range s.used {
			row[j] = r.x[c][i]
		}
		var leverage float64
		for j, a := range row {
			for k, b := range row {
				if a != 0 && b != 0 {
					leverage += a * b * inverse.At(j, k)
				}
			}
		}
		miss := (y - floats.Dot(row, beta)) / (1 - min(leverage, mostLeverage))
		total += miss * miss
	}
	return total / float64(r.rows)
}
