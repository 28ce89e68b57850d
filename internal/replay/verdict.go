package replay

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"tailor/internal/pipeline"
	"tailor/internal/report"
)

// inserted is what a trace takes a stock switch: alone, behind tailor, and with its priorities chosen by tailor.
type inserted struct{ alone, behind, renumbered *Result }

// tryStock replays the trace on the profile's stock switch, unless that has been done.
func (r *Report) tryStock(ctx context.Context) (err error) {
	if r.Chosen.Live {
		return nil
	}
	run := func(scheme string, renumber bool) *Result {
		o := r.plainOptions()
		o.Stock, o.Scheme, o.Renumber = true, scheme, renumber
		if i := slices.IndexFunc(r.Results, func(x *Result) bool { return x.Driver != "" && x.Scheme == o.Name() }); i >= 0 || err != nil {
			return r.Results[max(i, 0)]
		}
		var result *Result
		result, err = Run(ctx, r.Source, o)
		return result
	}
	r.inserted = inserted{run("plain", false), run(pipeline.DefaultScheme, false), run(pipeline.DefaultScheme, true)}
	return err
}

// verdict leads with what inserting tailor gains, since few users can reach their TCAM.
func (r *Report) verdict() string {
	c := r.Chosen
	switch {
	case c.ModsIn == 0:
		return "The trace holds no flow-mods."
	case c.Live:
		return fmt.Sprintf("The switch was sent %s of the %s mods, and took %s (measured).",
			report.Number(c.ModsOut), report.Number(c.ModsIn), duration(c.MeasuredMS))
	}
	alone, best, flags := r.inserted.alone, r.inserted.behind, ""
	if r.inserted.renumbered.SwitchMS < best.SwitchMS {
		best, flags = r.inserted.renumbered, " --renumber"
	} else if r.Options.Exclusive {
		flags = " --exclusive"
	}
	text := fmt.Sprintf("A stock switch with the %s driver takes %s of modelled time for this trace. Behind tailor%s, the same switch takes %s%s.",
		alone.Driver, duration(alone.SwitchMS), strings.Replace(flags, " ", " with ", 1), duration(best.SwitchMS), gain(best.SwitchMS, alone.SwitchMS))
	if c.Driver == "" && c.Scheme != "plain" && c.Scheme != "tango" {
		text += r.insideTCAM()
	}
	if best.SwitchMS >= alone.SwitchMS {
		return text
	}
	if r.ProfileFlag != "" {
		flags += " --profile " + r.ProfileFlag
	}
	return text + " To get that gain: tailor serve --data DIR --accept ptcp:6654 --controller ADDRESS" + flags
}

func (r *Report) insideTCAM() string {
	c, rival := r.Chosen, r.rival()
	text := fmt.Sprintf(" With access to the TCAM, %s takes %s.", c.Scheme, duration(c.SwitchMS))
	switch {
	case rival == nil:
		return text + " Run with --compare to set that beside the other schemes."
	case rival.SwitchMS < c.SwitchMS:
		return text + fmt.Sprintf(" %s does better here, with %s.", rival.Scheme, duration(rival.SwitchMS))
	}
	return text + fmt.Sprintf(" The best other scheme, %s, takes %s.", rival.Scheme, duration(rival.SwitchMS))
}

// rival returns the other scheme that took the least switch time, if any ran.
func (r *Report) rival() (best *Result) {
	for _, result := range r.Results {
		if result != r.Chosen && (best == nil || result.SwitchMS < best.SwitchMS) {
			best = result
		}
	}
	return best
}
