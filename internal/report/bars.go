package report

import "cmp"

// Bars is a horizontal bar chart.
type Bars struct {
	Title string
	Bars  []Bar
	Log   bool
	// If MarkLabel is set, a line at the value Mark crosses every bar.
	Mark      float64
	MarkLabel string
}

// Bar is one bar.
type Bar struct {
	Label  string
	Value  float64
	Text   string // shown after the bar; by default the value
	Strong bool
}

func (b Bars) view(*palette) (string, any) {
	var values []float64
	for _, bar := range b.Bars {
		values = append(values, bar.Value)
	}
	if b.MarkLabel != "" {
		values = append(values, b.Mark)
	}
	s := newScale(Axis{Log: b.Log}, values)
	if b.Log {
		s.lo -= 0.5 // so that the smallest bar has a length
	}
	s.hi = s.top
	type sized struct {
		Bar
		Width string
	}
	bars := make([]sized, len(b.Bars))
	for i, bar := range b.Bars {
		bar.Text = cmp.Or(bar.Text, Number(bar.Value))
		bars[i] = sized{bar, percent(s.at(bar.Value))}
	}
	return "bars", struct {
		Bars
		Sized []sized
		At    string
	}{b, bars, percent(s.at(b.Mark))}
}
