package measure

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"tailor/internal/report"
)

// WriteReport writes a self-contained HTML page that shows the measured points
// against the fitted curves.
func (r *Result) WriteReport(w io.Writer) error {
	p := r.Profile
	var yaml strings.Builder
	if err := p.WriteYAML(&yaml); err != nil {
		return err
	}
	page := report.Page{
		Title:    "Switch profile: " + p.Name,
		Subtitle: p.Source,
		Verdict:  strings.Join(advice(p), " "),
		Warnings: r.Warnings,
		Figures: []report.Figure{
			{Value: report.Number(p.Cost.Add) + " ms", Label: "an add"},
			{Value: report.Number(p.Cost.Move) + " ms", Label: "each displaced entry"},
			{Value: string(p.Order.Add), Label: "best order of adds"},
			{Value: fmt.Sprintf("%.1f%%", 100*p.FitError), Label: "median error of the fit"},
		},
	}
	for _, part := range r.parts() {
		prefix := ""
		if part != r {
			prefix = fmt.Sprintf("Table %d: ", part.table)
		}
		page.Sections = append(page.Sections, part.sections(prefix)...)
	}
	page.Sections = append(page.Sections, report.Section{
		Title: "The profile", Text: "Save it to a file, and give that to --profile.", Blocks: []report.Block{report.Code(yaml.String())},
	})
	return page.Write(w)
}

// sections shows what is known of one table, under titles that start with prefix.
func (r *Result) sections(prefix string) (sections []report.Section) {
	section := func(title, text string, blocks ...report.Block) {
		if len(blocks) > 0 {
			sections = append(sections, report.Section{Title: prefix + title, Text: text, Blocks: blocks})
		}
	}
	section("Predicted gain", "Modelled, for rules that do not overlap and all differ in priority.", r.gainTable())
	section("Bursts", "Each dot is one timed burst, and each line is the fitted model. A curve that bends upward is displacing entries.",
		r.charts(bySize)...)
	section("Occupancy", "The time of one mod above, among or below the priority of the rules that fill the table.",
		r.charts(byOccupancy)...)
	if len(r.heldBack) > 0 {
		section("Held back", "The largest burst of each series took no part in the fit.", r.heldBackTable())
	}
	section("Costs", "The spread is one standard error.", r.costTable(), r.traitTable())
	return sections
}

// A view is one way to plot samples.
type view struct {
	x, y string
	// point places a time that belongs to s, or says that the view does not show s.
	point func(s *sample, ms, overhead float64) (report.Point, bool)
}

var (
	bySize = view{"rules in the burst", "ms for the burst", func(s *sample, ms, _ float64) (report.Point, bool) {
		return report.Point{X: float64(s.rules), Y: ms}, s.place == alone
	}}
	byOccupancy = view{"entries in the table", "ms for one mod", func(s *sample, ms, overhead float64) (report.Point, bool) {
		return report.Point{X: float64(s.occupancy), Y: max(ms-overhead, 0) / float64(s.rules)}, s.place != alone
	}}
)

func (s series) label() string {
	switch {
	case s.place != alone:
		return string(s.place)
	case s.wide:
		return "same, more fields"
	}
	return string(s.order)
}

// charts returns a chart for each operation that the view has samples of.
func (r *Result) charts(v view) []report.Block {
	samples := slices.Concat(r.samples, r.heldBack)
	predicted := r.model.predict(samples)
	var blocks []report.Block
	for op := range operations {
		chart := report.Chart{Title: op.String(), X: report.Axis{Label: v.x}, Y: report.Axis{Label: v.y}}
		for i := range samples {
			s := &samples[i]
			measured, shown := v.point(s, s.ms, r.model.overhead())
			if !shown || s.op != op {
				continue
			}
			fitted, _ := v.point(s, predicted[i], r.model.overhead())
			plot(&chart, s.label(), report.Line, fitted)
			if s.outlier {
				plot(&chart, "discarded", report.Scatter, measured)
			} else {
				plot(&chart, s.label(), report.Scatter, measured)
			}
		}
		for _, s := range chart.Series {
			slices.SortFunc(s.Points, func(a, b report.Point) int { return cmp.Compare(a.X, b.X) })
		}
		slices.SortStableFunc(chart.Series, func(a, b report.Series) int { return cmp.Compare(a.Style, b.Style) })
		if len(chart.Series) > 0 {
			blocks = append(blocks, chart)
		}
	}
	return blocks
}

func plot(c *report.Chart, name string, style report.Style, p report.Point) {
	i := slices.IndexFunc(c.Series, func(s report.Series) bool { return s.Name == name && s.Style == style })
	if i < 0 {
		i, c.Series = len(c.Series), append(c.Series, report.Series{Name: name, Style: style})
	}
	c.Series[i].Points = append(c.Series[i].Points, p)
}
