package report

import (
	"fmt"
	"strings"
)

// Chart plots series against two axes.
type Chart struct {
	Title  string
	X, Y   Axis
	Series []Series
}

// Series is one line or cloud of points. Series of one name share a colour and
// a legend entry, so measured points and their fit can be told to belong together.
type Series struct {
	Name   string
	Style  Style
	Strong bool
	Points []Point
}

// Point is a position in the axes' units. One that an axis cannot show is left out.
type Point struct{ X, Y float64 }

// Style says how a series is drawn.
type Style string

// The styles.
const (
	Line    Style = ""
	Scatter Style = "scatter"
	Marked  Style = "marked" // a line with a dot on each point
	Steps   Style = "steps"  // a line that keeps each value until the next
	Guide   Style = "guide"  // a limit to read the data against; it takes no colour
)

// The plot is drawn on a square of this side and stretched to fit, while text
// is placed by percentages. Labels so keep their size at any page width.
const plotSide = 1000

type drawnSeries struct {
	Series
	Colour     int
	Path, Dots string
}

func (c Chart) view(p *palette) (string, any) {
	var xs, ys []float64
	for _, s := range c.Series {
		for _, pt := range s.Points {
			xs, ys = append(xs, pt.X), append(ys, pt.Y)
		}
	}
	x, y := newScale(c.X, xs), newScale(c.Y, ys)
	var drawn, strong, legend []drawnSeries
	listed := map[string]bool{"": true}
	for _, s := range c.Series {
		d := draw(s, x, y)
		if s.Style != Guide {
			d.Colour = p.colour(s.Name)
		}
		if s.Strong {
			strong = append(strong, d)
		} else {
			drawn = append(drawn, d)
		}
		if !listed[s.Name] {
			listed[s.Name] = true
			legend = append(legend, d)
		}
	}
	return "chart", struct {
		Chart
		XTicks, YTicks []tick
		Drawn, Legend  []drawnSeries
	}{c, x.ticks(false), y.ticks(true), append(drawn, strong...), legend}
}

func draw(s Series, x, y scale) drawnSeries {
	var line, dots strings.Builder
	last := ""
	for _, pt := range s.Points {
		// Steps that start at zero rise from the edge of a logarithmic axis.
		shows := func(axis scale, v float64) bool { return axis.shows(v) || (v == 0 && s.Style == Steps) }
		if !shows(x, pt.X) || !shows(y, pt.Y) {
			continue
		}
		at := fmt.Sprintf("%.0f %.0f", x.at(pt.X)*plotSide, (1-y.at(pt.Y))*plotSide)
		if at == last {
			continue
		}
		switch {
		case last == "":
			line.WriteString("M" + at + "h0")
		case s.Style == Steps:
			line.WriteString("H" + strings.Replace(at, " ", "V", 1))
		default:
			line.WriteString("L" + at)
		}
		dots.WriteString("M" + at + "h0") // a stroke of no length with round caps stays round when stretched
		last = at
	}
	d := drawnSeries{Series: s}
	if s.Style != Scatter {
		d.Path = line.String()
	}
	if s.Style == Scatter || s.Style == Marked {
		d.Dots = dots.String()
	}
	return d
}
