package replay

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"

	"tailor/internal/report"
)

// A Report is what the HTML page of a replay is made from.
type Report struct {
	Source  *Source
	Options Options
	Results []*Result // one for each scheme that ran
	Chosen  *Result   // among Results

	// ProfileFlag is how the user named the profile, if at all.
	ProfileFlag string

	cutShort []string // a warning for each scheme that did not finish
	inserted inserted
	bySize   []sized // the chosen scheme again, by ascending batch size
}

type sized struct {
	batch int
	*Result
}

// batchSizes are those that a report tries.
var batchSizes = []int{1, 4, 16, 64, 256, 1024, 4096}

// Page makes the page. On a TCAM that takes a further replay for each batch
// size, so the source must have been kept.
func (r *Report) Page(ctx context.Context) (*report.Page, error) {
	for _, result := range r.Results {
		if result.CutShort != "" {
			r.cutShort = append(r.cutShort, result.Scheme+" was cut short, and is left out: "+result.CutShort+".")
		}
	}
	r.Results = slices.DeleteFunc(slices.Clone(r.Results), func(x *Result) bool { return x.CutShort != "" })
	if err := r.tryStock(ctx); err != nil {
		return nil, err
	}
	if err := r.trySizes(ctx); err != nil {
		return nil, err
	}
	page := &report.Page{
		Title:    "Replay of " + filepath.Base(r.Source.Name),
		Subtitle: r.Chosen.summary(report.Number[int]),
		Verdict:  r.verdict(),
		Warnings: r.warnings(),
		Figures:  r.figures(),
		Footer:   r.footer(),
	}
	if r.Chosen.ModsIn == 0 {
		return page, nil
	}
	page.Sections = slices.DeleteFunc(
		[]report.Section{r.schemes(), r.latency(), r.batching(), r.overTime(), r.costliest(), r.rejections()},
		func(s report.Section) bool { return len(s.Blocks) == 0 })
	return page, nil
}

// plainOptions are those of the chosen replay, without its checks and outputs.
func (r *Report) plainOptions() Options {
	o := r.Options
	o.Capacity, o.Verify, o.Emit, o.Ops, o.Single = r.Chosen.Capacity, false, nil, nil, false
	return o
}

func (r *Report) trySizes(ctx context.Context) error {
	if r.Chosen.Live {
		return nil
	}
	o := r.plainOptions()
	r.bySize = nil
	for i, batch := range batchSizes {
		o.Batch = batch
		result, err := Run(ctx, r.Source, o)
		if err != nil {
			return err
		}
		result.Final = nil
		r.bySize = append(r.bySize, sized{batch, result})
		// Once the size no longer ends a batch, a larger one changes nothing.
		if i > 0 && result.Batches == r.bySize[i-1].Batches {
			break
		}
	}
	return nil
}

// beside returns the result of a scheme, if it ran beside the chosen one.
func (r *Report) beside(scheme string) *Result {
	for _, result := range r.Results {
		if result.Scheme == scheme && result != r.Chosen {
			return result
		}
	}
	return nil
}

func gain(ours, theirs float64) string {
	const noticeable = 1.02
	switch {
	case ours == 0 || theirs == 0:
		return ""
	case theirs > ours*noticeable:
		return ": " + report.Number(theirs/ours) + " times as fast"
	case ours > theirs*noticeable:
		return ": " + report.Number(ours/theirs) + " times as slow"
	}
	return ": no real difference"
}

func (r *Report) warnings() []string {
	warnings := slices.Concat(r.Source.Warnings, r.cutShort)
	if c := r.Chosen; c.Rejected > 0 {
		warnings = append(warnings, fmt.Sprintf("%s of %s mods were rejected; the last section says why.", report.Number(c.Rejected), report.Number(c.ModsIn)))
	}
	if r.Chosen.Forced > 0 {
		warnings = append(warnings, fmt.Sprintf("A full table left no hitless order for %s mods, which kept the controller's.", report.Number(r.Chosen.Forced)))
	}
	return warnings
}

func (r *Report) figures() (figures []report.Figure) {
	c := r.Chosen
	add := func(value, label string) { figures = append(figures, report.Figure{Value: value, Label: label}) }
	add(report.Number(c.ModsOut), "mods sent, of "+report.Number(c.ModsIn))
	if !c.Live {
		add(report.Number(c.Writes), "TCAM writes")
		add(perFloor(c), "the floor of "+report.Number(c.Floor))
	}
	if c.Latency != nil {
		add(share(c.Latency.WithinBudget), "installed within "+duration(milliseconds(Budget)))
	} else {
		add(duration(c.PlanMS), "of planning, measured")
	}
	return figures
}

func (r *Report) footer() string {
	text := "Switch time is modelled from the profile; plan time is measured."
	if p := r.Options.Profile; p != nil {
		text += " Profile: " + p.Name + "."
	} else if !r.Chosen.Live {
		text += " Profile: the default."
	}
	for _, note := range r.Chosen.notes() {
		text += " " + r.Chosen.Scheme + ": " + note + "."
	}
	return text + " Input: " + r.Source.Format + "."
}

func duration(ms float64) string {
	switch {
	case ms < 1000:
		return report.Number(ms) + "\u00a0ms"
	case ms < 600_000:
		return report.Number(ms/1000) + "\u00a0s"
	}
	return report.Number(ms/60_000) + "\u00a0min"
}

// share rounds down, so that only all is 100%.
func share(part float64) string { return report.Number(float64(int(part*1000))/10) + "%" }

func perFloor(r *Result) string {
	if r.Floor == 0 {
		return "–"
	}
	return report.Number(float64(r.Writes)/float64(r.Floor)) + "×"
}
