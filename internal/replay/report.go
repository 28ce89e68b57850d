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
	Results []*Result // one for each row that ran
	Chosen  *Result   // among Results

	// ProfileFlag is how the user named the profile, if at all.
	ProfileFlag string

	cutShort []string // a warning for each scheme that did not finish
	// setups are what the page is about, and schemes follow them. On a real switch, Chosen is the only setup.
	setups, schemes []*Result
	verdict         verdict
	bySize          []sized // the best setup with tailor again, by ascending batch size
}

type sized struct {
	batch int
	*Result
}

// batchSizes are those that a report tries.
var batchSizes = []int{1, 4, 16, 64, 256, 1024, 4096}

// Page makes the page. Unless the switch is real, that takes a further replay for each
// batch size and for each setup that has not run, so the source must have been kept.
func (r *Report) Page(ctx context.Context) (*report.Page, error) {
	for _, result := range r.Results {
		if result.CutShort != "" {
			r.cutShort = append(r.cutShort, result.Scheme+" was cut short, and is left out: "+result.CutShort+".")
		}
	}
	r.Results = slices.DeleteFunc(slices.Clone(r.Results), func(x *Result) bool { return x.CutShort != "" })
	if err := r.trySetups(ctx); err != nil {
		return nil, err
	}
	if err := r.trySizes(ctx); err != nil {
		return nil, err
	}
	page := &report.Page{
		Title:    "Replay of " + filepath.Base(r.Source.Name),
		Subtitle: r.Chosen.summary(report.Number[int]),
		Verdict:  r.answer(),
		Warnings: r.warnings(),
		Figures:  r.figures(),
		Footer:   r.footer(),
	}
	if r.Chosen.ModsIn == 0 {
		return page, nil
	}
	page.Sections = slices.DeleteFunc(
		[]report.Section{r.setupsSection(), r.latency(), r.batching(), r.overTime(), r.costliest(), r.rejections(), r.schemesSection()},
		func(s report.Section) bool { return len(s.Blocks) == 0 })
	return page, nil
}

// repeat returns options for a further replay, without checks and outputs.
func (r *Report) repeat(o Options) Options {
	o.Verify, o.Emit, o.Ops, o.Single, o.Progress = false, nil, nil, false, r.Options.Progress
	return o
}

// trySetups replays the setups that have not run, and judges them.
func (r *Report) trySetups(ctx context.Context) error {
	if r.Chosen.Live {
		r.setups, r.verdict.best = []*Result{r.Chosen}, r.Chosen
		return nil
	}
	for _, o := range setups(r.repeat(r.Chosen.options)) {
		hasRun := slices.ContainsFunc(r.Results, func(x *Result) bool { return x.Scheme == o.Name() })
		if hasRun || o.idleBeside(r.Chosen) {
			continue
		}
		result, err := Run(ctx, r.Source, o)
		if err != nil {
			return err
		}
		result.Final = nil
		r.Results = append(r.Results, result)
	}
	r.setups, r.schemes = divide(r.Results)
	r.verdict = judge(r.setups)
	return nil
}

// tailored returns the best setup, or the least demanding one with tailor if none gains.
func (r *Report) tailored() *Result {
	if r.verdict.gains() {
		return r.verdict.best
	}
	return r.setups[1]
}

// answer is the verdict, and the command that follows from it.
func (r *Report) answer() string {
	c := r.Chosen
	switch {
	case c.Live:
		return fmt.Sprintf("The switch was sent %s of the %s mods, and took %s (measured).",
			report.Number(c.ModsOut), report.Number(c.ModsIn), duration(c.MeasuredMS))
	case !r.verdict.gains():
		return r.verdict.String()
	}
	text := r.verdict.String() + " To get that gain: tailor serve --data DIR --accept ptcp:6654 --controller ADDRESS" + r.verdict.best.options.flags() + r.Options.commonFlags()
	if r.ProfileFlag != "" {
		text += " --profile " + r.ProfileFlag
	}
	return text
}

func (r *Report) trySizes(ctx context.Context) error {
	if r.Chosen.Live {
		return nil
	}
	o := r.repeat(r.tailored().options)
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

func (r *Report) warnings() []string {
	warnings := slices.Concat(r.Source.Warnings, r.cutShort)
	if c := r.Chosen; c.Rejected > 0 {
		warnings = append(warnings, fmt.Sprintf("%s of %s mods were rejected; see \"Rejected mods\" below.", report.Number(c.Rejected), report.Number(c.ModsIn)))
	}
	if r.verdict.best.Forced > 0 {
		warnings = append(warnings, fmt.Sprintf("A full table left no hitless order for %s mods, which kept the controller's.", report.Number(r.verdict.best.Forced)))
	}
	return warnings
}

// figures are those of the setup that the verdict names.
func (r *Report) figures() (figures []report.Figure) {
	best := r.verdict.best
	add := func(value, label string) { figures = append(figures, report.Figure{Value: value, Label: label}) }
	if best.Live {
		add(duration(best.MeasuredMS), "on the switch, measured")
	} else {
		add(duration(r.verdict.alone.SwitchMS), "the switch alone")
	}
	if !best.Live && r.verdict.gains() {
		add(duration(best.SwitchMS), "behind "+best.setup())
	}
	add(report.Number(best.ModsOut), "mods sent, of "+report.Number(best.ModsIn))
	if best.Latency != nil {
		add(share(best.Latency.WithinBudget), "installed within "+duration(milliseconds(Budget)))
	} else if !best.Live && r.verdict.gains() && best.SwitchMS > 0 {
		add(r.verdict.gain(best), "as fast, modelled")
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
