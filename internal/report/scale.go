package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// Axis describes one axis of a chart. A linear axis includes zero.
type Axis struct {
	Label string
	Log   bool
}

// A scale maps values to the range 0 to 1. On a logarithmic axis its fields are exponents.
type scale struct {
	log    bool
	lo, hi float64 // the ends, which are ticks
	top    float64 // the largest value
	step   float64
}

// maxSteps is as many intervals as can be labelled at phone width.
const maxSteps = 5

func newScale(a Axis, values []float64) scale {
	s := scale{log: a.Log}
	first := a.Log
	for _, v := range values {
		if !s.shows(v) {
			continue
		}
		v = s.project(v)
		if first {
			s.lo, s.top, first = v, v, false
		}
		s.lo, s.top = min(s.lo, v), max(s.top, v)
	}
	if s.log {
		s.step = max(1, math.Ceil((math.Ceil(s.top)-math.Floor(s.lo))/(maxSteps+1)))
	} else {
		s.step = roundUp((s.top - s.lo) / maxSteps)
	}
	s.lo = math.Floor(s.lo/s.step) * s.step
	s.hi = max(math.Ceil(s.top/s.step-1e-9)*s.step, s.lo+s.step)
	return s
}

// roundUp returns the least 1, 2 or 5 times a power of ten that is at least x.
func roundUp(x float64) float64 {
	if x < 1e-12 {
		return 1
	}
	unit := math.Pow(10, math.Floor(math.Log10(x)))
	for _, f := range []float64{1, 2, 5} {
		if f*unit >= x*(1-1e-9) {
			return f * unit
		}
	}
	return 10 * unit
}

func (s scale) shows(v float64) bool { return math.Abs(v) < 1e100 && (!s.log || v > 0) }

func (s scale) project(v float64) float64 {
	if s.log {
		return math.Log10(v)
	}
	return v
}

func (s scale) at(v float64) float64 {
	if !s.shows(v) || s.hi <= s.lo {
		return 0
	}
	return (s.project(v) - s.lo) / (s.hi - s.lo)
}

type tick struct{ At, Label string }

func (s scale) ticks(fromTop bool) []tick {
	n := int(math.Round((s.hi - s.lo) / s.step))
	ticks := make([]tick, n+1)
	for i := range ticks {
		v, at := s.lo+float64(i)*s.step, float64(i)/float64(n)
		if s.log {
			v = math.Pow(10, v)
		}
		if fromTop {
			at = 1 - at
		}
		ticks[i] = tick{percent(at), short(v)}
	}
	return ticks
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

// short formats a tick.
func short(v float64) string {
	for _, suffix := range []string{"", "k", "M", "G"} {
		if math.Abs(v) < 999.5 {
			return Number(v) + suffix
		}
		v /= 1000
	}
	return Number(v) + "T"
}

// Number formats a value for reading: to three significant digits, or whole
// with its thousands grouped.
func Number[T ~int | ~int64 | ~uint64 | ~float64](n T) string {
	v := float64(n)
	switch {
	case math.IsNaN(v) || math.IsInf(v, 0):
		return "–"
	case v < 0:
		return "-" + Number(-v)
	case v < 100:
		rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
		return strconv.FormatFloat(rounded, 'f', -1, 64)
	}
	var grouped strings.Builder
	digits := strconv.FormatFloat(v, 'f', 0, 64)
	for i, d := range digits {
		if i > 0 && (len(digits)-i)%3 == 0 {
			grouped.WriteByte(',')
		}
		grouped.WriteRune(d)
	}
	return grouped.String()
}
