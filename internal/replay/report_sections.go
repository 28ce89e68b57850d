package replay

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"tailor/internal/report"
)

// columns returns one column of text and then columns of numbers.
func columns(first string, numeric ...string) []report.Column {
	all := []report.Column{{Name: first}}
	for _, name := range numeric {
		all = append(all, report.Column{Name: name, Kind: report.Numeric})
	}
	return all
}

// rows are results that are shown together. Only the one that the verdict names stands out.
type rows struct {
	results []*Result
	label   func(*Result) string
	strong  *Result
}

func (r *Report) setupRows() rows { return rows{r.setups, (*Result).setup, r.verdict.best} }

func (r rows) table(columns []report.Column, cells func(*Result) []string) report.Table {
	t := report.Table{Columns: columns, Strong: []int{slices.Index(r.results, r.strong)}}
	for _, result := range r.results {
		t.Rows = append(t.Rows, append([]string{r.label(result)}, cells(result)...))
	}
	return t
}

// lines has a series for each row. The strong one is first, which gives it the accent colour.
func (r rows) lines(points func(*Result) []report.Point) []report.Series {
	series := []report.Series{{Name: r.label(r.strong), Style: report.Steps, Strong: true, Points: points(r.strong)}}
	for _, result := range r.results {
		if result != r.strong {
			series = append(series, report.Series{Name: r.label(result), Style: report.Steps, Points: points(result)})
		}
	}
	return series
}

// wideApart reports whether values need a logarithmic scale.
func (r rows) wideApart(value func(*Result) float64) bool {
	least, most := math.Inf(1), 0.0
	for _, result := range r.results {
		least, most = min(least, value(result)), max(most, value(result))
	}
	return most > 20*least
}

func (r rows) bars(title string, value func(*Result) float64, format func(float64) string) report.Bars {
	bars := report.Bars{Title: title, Log: r.wideApart(value)}
	for _, result := range r.results {
		v := value(result)
		bars.Bars = append(bars.Bars, report.Bar{Label: r.label(result), Value: v, Text: format(v), Strong: result == r.strong})
	}
	return bars
}

func writesOf(r *Result) float64 { return float64(r.Writes) }
func timeOf(r *Result) float64   { return r.SwitchMS }

func (r *Report) setupsSection() report.Section {
	n, setups := report.Number[int], r.setupRows()
	if r.Chosen.Live {
		return report.Section{Title: "On the switch", Blocks: []report.Block{
			setups.table(columns("Scheme", "Mods sent", "Rejected", "Batches", "Measured", "Modelled", "Planning"), func(x *Result) []string {
				return []string{n(x.ModsOut), n(x.Rejected), n(x.Batches), duration(x.MeasuredMS), duration(x.SwitchMS), duration(x.PlanMS)}
			}),
		}}
	}
	return report.Section{
		Title: "The switch alone, and with each option",
		Text:  strings.Join(append([]string{"The marked row is the fastest. Of rows within 2%, it is the one that asks least of the network."}, r.verdict.caveats()...), " "),
		Blocks: []report.Block{
			setups.bars("Switch time (modelled)", timeOf, duration),
			setups.bars("Mods sent", func(x *Result) float64 { return float64(x.ModsOut) }, report.Number),
			setups.table(columns("Setup", "Switch time", "Gain", "Mods sent", "Rejected", "TCAM writes", "Planning"), func(x *Result) []string {
				return []string{duration(x.SwitchMS), r.verdict.gain(x), n(x.ModsOut), n(x.Rejected), n(x.Writes), duration(x.PlanMS)}
			}),
		},
	}
}

func (r *Report) schemesSection() report.Section {
	if len(r.schemes) == 0 {
		return report.Section{}
	}
	n, schemes := report.Number[int], rows{results: r.schemes, label: (*Result).label}
	s := report.Section{
		Title: "For researchers: the schemes",
		Text: "plain sends the mods as they come, and tango only sorts them. Without --stock both get a packed table, whatever the profile's driver. " +
			"The other schemes need direct access to the TCAM. " +
			"The floor is the number of rules that each batch leaves new or changed; no scheme writes less.",
	}
	if len(r.schemes) > 1 {
		last := r.schemes[len(r.schemes)-1]
		writes := schemes.bars("TCAM writes", writesOf, report.Number)
		writes.Mark, writes.MarkLabel = float64(last.Floor), "the floor, "+n(last.Floor)
		s.Blocks = append(s.Blocks, schemes.bars("Switch time (modelled)", timeOf, duration), writes)
	} else {
		s.Text += " Run with --compare to see all of them."
	}
	s.Blocks = append(s.Blocks, schemes.table(
		columns("Scheme", "Switch time", "Writes", "×\u00a0floor", "Worst batch", "Clears", "Mods sent", "Planning"),
		func(x *Result) []string {
			return []string{duration(x.SwitchMS), n(x.Writes), perFloor(x), n(x.WorstBatchWrites), n(x.Clears), n(x.ModsOut), duration(x.PlanMS)}
		}))
	return s
}

func (r *Report) latency() report.Section {
	how := "modelled"
	if r.verdict.best.Live {
		how = "measured"
	}
	s := report.Section{Title: "Install latency"}
	chart := report.Chart{X: report.Axis{Label: "Milliseconds (" + how + ")", Log: true}, Y: report.Axis{Label: "Mods installed, %"}}
	if r.verdict.best.Latency == nil && r.verdict.best.Batches < 2 {
		return report.Section{} // all mods are through at the same moment
	}
	if r.verdict.best.Latency == nil {
		s.Text = "The trace has no times, so this is how long its mods would wait if they all arrived at once."
		chart.Series = r.setupRows().lines(func(x *Result) []report.Point {
			return samples(x, func(at Sample) (float64, float64) { return at.SwitchMS, 100 * float64(at.Mods) / float64(x.ModsIn) })
		})
		s.Blocks = []report.Block{chart}
		return s
	}
	s.Text = "From each mod's recorded arrival to the end of its batch. Queueing is the part before the batch begins."
	budget := milliseconds(Budget)
	chart.Series = append(r.setupRows().lines(func(x *Result) (points []report.Point) {
		for permille := 0.0; permille <= 1000; permille += 5 {
			points = append(points, report.Point{X: x.Latency.Quantile(permille / 1000), Y: permille / 10})
		}
		return points
	}), report.Series{Name: duration(budget) + " budget", Style: report.Guide, Points: []report.Point{{X: budget}, {X: budget, Y: 100}}})
	s.Blocks = []report.Block{chart, r.setupRows().table(
		columns("Setup", "Within "+duration(budget), "Median", "99%", "Worst", "Queued: median", "99%", "Worst"),
		func(x *Result) []string {
			row := []string{share(x.Latency.WithinBudget)}
			for _, d := range []*Distribution{x.Latency, x.Queueing} {
				row = append(row, duration(d.Median), duration(d.P99), duration(d.Worst))
			}
			return row
		})}
	return s
}

func samples(r *Result, xy func(Sample) (x, y float64)) []report.Point {
	points := make([]report.Point, len(r.Timeline))
	for i, s := range r.Timeline {
		points[i].X, points[i].Y = xy(s)
	}
	return points
}

func (r *Report) batching() report.Section {
	if len(r.bySize) == 0 {
		return report.Section{}
	}
	line := func(name string, style report.Style, value func(*Result) float64) report.Series {
		s := report.Series{Name: name, Style: style, Strong: style == report.Marked}
		for _, run := range r.bySize {
			s.Points = append(s.Points, report.Point{X: float64(run.batch), Y: value(run.Result)})
		}
		return s
	}
	chart := func(title, unit string, series ...report.Series) report.Chart {
		return report.Chart{Title: title, X: report.Axis{Label: "Most mods in a batch (--batch)", Log: true}, Y: report.Axis{Label: unit}, Series: series}
	}
	last, name := r.bySize[len(r.bySize)-1], r.tailored().setup()
	s := report.Section{
		Title: "The effect of batch size",
		Text: fmt.Sprintf("The trace again with %s, at each size. A barrier ends a batch early, and so does a pause: with room for %s mods, batches held %s on average.",
			name, report.Number(last.batch), report.Number(float64(last.ModsIn)/float64(last.Batches))),
		Blocks: []report.Block{
			chart("Switch time", "Milliseconds (modelled)", line(name, report.Marked, timeOf)),
			chart("Writes", "TCAM writes", line(name, report.Marked, writesOf), line("floor", report.Guide, func(x *Result) float64 { return float64(x.Floor) })),
		},
	}
	if last.Latency != nil {
		s.Blocks = append(s.Blocks, chart("Install latency, 99th percentile", "Milliseconds (modelled)",
			line(name, report.Marked, func(x *Result) float64 { return x.Latency.P99 })))
	}
	return s
}

func (r *Report) overTime() report.Section {
	if r.verdict.best.Batches < 2 {
		return report.Section{}
	}
	x, when := report.Axis{Label: "Mods so far"}, func(s Sample) float64 { return float64(s.Mods) }
	if timeline := r.verdict.best.Timeline; timeline[len(timeline)-1].Seconds > 0 {
		x, when = report.Axis{Label: "Seconds into the trace"}, func(s Sample) float64 { return s.Seconds }
	}
	over := func(result *Result, count func(Sample) int) []report.Point {
		return samples(result, func(s Sample) (float64, float64) { return when(s), float64(count(s)) })
	}
	s := report.Section{Title: "Occupancy and writes over time", Blocks: []report.Block{report.Chart{
		Title: "Occupancy", X: x, Y: report.Axis{Label: "Rules, in all tables"},
		Series: []report.Series{{Name: r.verdict.best.setup(), Style: report.Steps, Strong: true, Points: over(r.verdict.best, func(s Sample) int { return s.Rules })}},
	}}}
	if r.verdict.best.Live {
		s.Title = "Occupancy over time"
		return s
	}
	s.Blocks = append(s.Blocks, report.Chart{
		Title: "Writes", X: x, Y: report.Axis{Label: "TCAM writes so far", Log: r.setupRows().wideApart(writesOf)},
		Series: append(r.setupRows().lines(func(result *Result) []report.Point { return over(result, func(s Sample) int { return s.Writes }) }),
			report.Series{Name: "floor", Style: report.Guide, Points: over(r.verdict.best, func(s Sample) int { return s.Floor })}),
	})
	return s
}

func (r *Report) costliest() report.Section {
	s := report.Section{Title: "The costliest updates", Text: "Places are the trace's lines, or in a binary trace its packets or messages."}
	add := func(title string, result *Result) {
		if result == nil || len(result.Costliest) == 0 {
			return
		}
		t := report.Table{Title: title, Columns: append(columns("Place", "Mods", "Writes", "Switch time"), report.Column{Name: "First mod", Kind: report.Mono})}
		for _, c := range result.Costliest[:min(len(result.Costliest), 5)] {
			place := strconv.Itoa(c.FirstLine)
			if c.LastLine != c.FirstLine {
				place += "\u2060–\u2060" + strconv.Itoa(c.LastLine)
			}
			t.Rows = append(t.Rows, []string{place, report.Number(c.Mods), report.Number(c.Writes), duration(c.SwitchMS), excerpt(c.Text)})
		}
		s.Blocks = append(s.Blocks, t)
	}
	add("Batches: "+r.verdict.best.setup(), r.verdict.best)
	if !r.verdict.best.Live && r.verdict.gains() {
		if r.verdict.best.Batches < r.verdict.best.ModsIn {
			add("Single mods, were there no batching: "+r.verdict.best.setup(), r.bySize[0].Result)
		}
		add("Batches: "+r.verdict.alone.setup(), r.verdict.alone)
	}
	return s
}

func (r *Report) rejections() report.Section {
	const most = 20
	c := r.Chosen
	if len(c.Errors) == 0 {
		return report.Section{}
	}
	t := report.Table{Columns: []report.Column{{Name: "Place"}, {Name: "Code"}, {Name: "Reason", Kind: report.Mono}}}
	for _, e := range c.Errors[:min(len(c.Errors), most)] {
		t.Rows = append(t.Rows, []string{strconv.Itoa(e.Line), e.Code, excerpt(e.Message)})
	}
	if len(t.Rows) < c.Rejected {
		t.Title = fmt.Sprintf("The first %d of %s", len(t.Rows), report.Number(c.Rejected))
	}
	return report.Section{Title: "Rejected mods", Blocks: []report.Block{t}}
}

func excerpt(text string) string {
	const most = 300
	if runes := []rune(text); len(runes) > most {
		return string(runes[:most]) + "…"
	}
	return text
}
