package measure

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"tailor/internal/fitness"
	"tailor/internal/report"
	"tailor/internal/textfile"
	"tailor/profiles"
)

// WriteSummary writes the figures, what tailor will do with them and the
// predicted gain, as text for a terminal.
func (r *Result) WriteSummary(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s: %s\n", textfile.Escape(r.Profile.Name), textfile.Escape(r.Profile.Source))
	for _, part := range r.parts() {
		if part != r {
			fmt.Fprintf(&text, "\nTable %d\n", part.table)
		}
		part.writeFindings(&text)
	}
	for _, warning := range r.Warnings {
		fmt.Fprintf(&text, "\nWarning: %s\n", warning)
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// writeFindings writes what is known of one table.
func (r *Result) writeFindings(text *strings.Builder) {
	writeTable(text, r.costTable())
	writeTable(text, r.traitTable())
	text.WriteString("\nOn this switch tailor will:\n")
	for _, line := range advice(r.Profile) {
		fmt.Fprintf(text, "  %s\n", line)
	}
	writeTable(text, r.gainTable())
	if len(r.heldBack) > 0 {
		writeTable(text, r.heldBackTable())
	}
}

func writeTable(text *strings.Builder, t report.Table) {
	text.WriteString("\n")
	w := tabwriter.NewWriter(text, 0, 0, 2, ' ', 0)
	var header []string
	for _, c := range t.Columns {
		header = append(header, strings.ToUpper(c.Name))
	}
	for _, row := range slices.Insert(t.Rows, 0, header) {
		fmt.Fprintln(w, strings.Join(row, "\t"))
	}
	_ = w.Flush() // a strings.Builder never fails
}

func columns(first string, numeric ...string) []report.Column {
	all := []report.Column{{Name: first}}
	for _, name := range numeric {
		all = append(all, report.Column{Name: name, Kind: report.Numeric})
	}
	return all
}

func (r *Result) assumed(key string) bool { return slices.Contains(r.Profile.Assumed, key) }

func (r *Result) costTable() report.Table {
	p := r.Profile
	t := report.Table{Columns: columns("Cost", "ms", "Spread")}
	row := func(key string, ms float64) {
		spread, fitted := p.Spread[key]
		switch {
		case r.assumed("cost_ms." + key):
			t.Rows = append(t.Rows, []string{key, report.Number(ms), "assumed"})
		case fitted:
			t.Rows = append(t.Rows, []string{key, report.Number(ms), "±" + report.Number(spread)})
		default:
			t.Rows = append(t.Rows, []string{key, report.Number(ms), "lost in the noise"})
		}
	}
	for _, term := range terms {
		if ms := *term.cost(&p.Cost); ms > 0 || term.fixed || term.key == "move" || term.key == "per_field" {
			row(term.key, ms)
		}
	}
	for _, c := range []struct {
		key string
		ms  float64
	}{{"wildcard_delete", p.Cost.WildcardDelete}, {"barrier", p.Cost.Barrier}, {"bundle", p.Cost.Bundle}} {
		if _, measured := p.Spread[c.key]; measured {
			row(c.key, c.ms)
		}
	}
	return t
}

func (r *Result) traitTable() report.Table {
	p := r.Profile
	capacity := "unknown"
	if p.Capacity > 0 {
		capacity = report.Number(p.Capacity) + " entries"
	} else if p.CapacityAtLeast > 0 {
		capacity = "at least " + report.Number(p.CapacityAtLeast) + " entries"
	}
	barriers := "honest: the data plane has changed by the reply"
	if r.assumed("barrier_lag_ms") {
		barriers = "not checked"
	} else if p.BarrierLag > 0 {
		barriers = "early: the data plane lags by " + report.Number(p.BarrierLag) + " ms"
	}
	outliers := 0
	for _, s := range r.samples {
		if s.outlier {
			outliers++
		}
	}
	return report.Table{Columns: []report.Column{{Name: "Trait"}, {Name: "Finding"}}, Rows: append([][]string{
		{"an add displaces", describe(p.Displacement)},
		{"driver", describeDriver(p)},
		{"capacity", capacity},
		{"barriers", barriers},
		{"fit", fmt.Sprintf("median error %.1f%% over %d bursts; outliers discarded: %d", 100*p.FitError, len(r.samples), outliers)},
	}, describeFitness(r.fitness)...)}
}

func describeFitness(f *fitness.Report) [][]string {
	switch {
	case f == nil:
		return nil
	case f.Unknown:
		return [][]string{{"renumbering", "not checked: the table had no room"}}
	case !f.HasShape:
		return [][]string{{"renumbering", "unfit: " + f.Unfit}}
	case f.Unfit != "":
		return [][]string{{"placeholder", f.Shape.String()}, {"renumbering", "unfit: " + f.Unfit}}
	}
	return [][]string{
		{"priorities", fmt.Sprintf("%d to %d", f.Min, f.Max)},
		{"placeholder", f.Shape.String()},
		{"renumbering", "fit: deletes are strict, and removals are reported properly"},
	}
}

func describeDriver(p *profiles.Profile) string {
	switch {
	case p.Displacement.Kind == profiles.None:
		return "none is seen"
	case p.Driver == "":
		return "cannot tell"
	}
	text := string(p.Driver)
	switch {
	case !p.Driver.LeavesHoles():
	case slices.Contains(p.Assumed, "variant.hole"):
		text += "; cannot tell which hole it takes"
	case p.Variant.Hole != "":
		text += fmt.Sprintf(", taking the %s hole of a gap", p.Variant.Hole)
	case p.Driver == profiles.Holes:
		text += ", as Broadcom XGS"
	default:
		text += ", as Tofino"
	}
	if p.Variant.MovesEqual {
		text += "; it also moves entries of a new rule's own priority"
	}
	return text
}

func describe(d profiles.Displacement) string {
	text := map[profiles.Kind]string{
		profiles.None: "nothing", profiles.Lower: "lower priorities", profiles.Higher: "higher priorities",
		profiles.Both: "lower and higher priorities",
	}[d.Kind]
	if d.HigherWeight != 0 {
		text += fmt.Sprintf(", a higher one at %g times the cost", d.HigherWeight)
	}
	if d.Exponent != 0 {
		text += fmt.Sprintf("; the cost grows as their number to the power %g", d.Exponent)
	}
	if d.Step != 0 {
		text += fmt.Sprintf("; the cost rises every %d entries", d.Step)
	}
	return text
}

func (r *Result) gainTable() report.Table {
	t := report.Table{Columns: columns("Modelled batch", "Random order ms", "Tailored ms", "Predicted gain")}
	for _, g := range gains(r.Profile) {
		t.Rows = append(t.Rows, []string{g.batch, report.Number(g.stock), report.Number(g.tailored), g.String()})
	}
	return t
}

func (r *Result) heldBackTable() report.Table {
	t := report.Table{Columns: columns("Held-back burst", "Recorded ms", "Predicted ms", "Error")}
	for _, s := range r.heldBack {
		predicted := s.modelled(r.Profile)
		t.Rows = append(t.Rows, []string{
			fmt.Sprintf("%d %s", s.rules, s.order), report.Number(s.ms), report.Number(math.Round(predicted)),
			fmt.Sprintf("%+.1f%%", 100*(predicted/s.ms-1)),
		})
	}
	return t
}
