package replay

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
)

// Print writes the results of one trace. A comparison begins with the setups and their verdict.
func Print(out io.Writer, results []*Result) error {
	var text strings.Builder
	fmt.Fprintln(&text, results[0].summary(strconv.Itoa))
	schemes := results
	if len(results) > 1 {
		var setups []*Result
		setups, schemes = divide(results)
		printSetups(&text, setups)
		fmt.Fprint(&text, "\nFor researchers, the schemes. All but plain and tango need direct access to the TCAM.\n")
		if schemes[0].Driver == "" {
			fmt.Fprint(&text, "Those two get a packed table here; --stock gives them the profile's driver.\n")
		}
	}
	printSchemes(&text, schemes)
	fmt.Fprint(&text, "\nSwitch time is modelled from the profile; plan time is measured.\n")
	for _, r := range results {
		for _, note := range r.notes() {
			fmt.Fprintf(&text, "%s: %s\n", r.Scheme, note)
		}
	}
	_, err := io.WriteString(out, text.String())
	return err
}

func printSetups(out io.Writer, setups []*Result) {
	if len(setups) == 0 {
		return
	}
	v := judge(setups)
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprint(w, "\nsetup\tmods out\trejected\tswitch ms\tgain\t\n")
	for _, r := range setups {
		fmt.Fprintf(w, "%s\t%d\t%d\t%.1f\t%s\t  %s", r.Scheme, r.ModsOut, r.Rejected, r.SwitchMS, v.gain(r), r.setup())
		if r == v.best {
			fmt.Fprint(w, " (best)")
		}
		fmt.Fprintln(w)
	}
	if v.alone.Latency != nil {
		printLatency(w, setups)
	}
	w.Flush()
	sentences := strings.Join(append([]string{v.String()}, v.caveats()...), " ")
	fmt.Fprintf(out, "\n%s\n", strings.NewReplacer(". ", ".\n", "\u00a0", " ").Replace(sentences))
}

func printSchemes(out io.Writer, results []*Result) {
	first := results[0]
	live := first.Live
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	if live {
		fmt.Fprint(w, "\nscheme\tmods out\trejected\tbatches\tmeasured ms\tswitch ms\tplan ms\t\n")
	} else {
		fmt.Fprint(w, "\nscheme\tmods out\trejected\tbatches\tfloor\twrites\tclears\tworst batch\tswitch ms\tplan ms\t\n")
	}
	for _, r := range results {
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t", r.label(), r.ModsOut, r.Rejected, r.Batches)
		if live {
			fmt.Fprintf(w, "%.1f\t", r.MeasuredMS)
		} else {
			fmt.Fprintf(w, "%d\t%d\t%d\t%d\t", r.Floor, r.Writes, r.Clears, r.WorstBatchWrites)
		}
		fmt.Fprintf(w, "%.1f\t%.1f\t\n", r.SwitchMS, r.PlanMS)
	}
	if first.Latency != nil {
		printLatency(w, results)
	}
	w.Flush()
}

// label names a result's row.
func (r *Result) label() string {
	if r.CutShort != "" {
		return r.Scheme + " (cut short)"
	}
	return r.Scheme
}

// summary says in a sentence or two what was replayed.
func (r *Result) summary(number func(int) string) string {
	mods, rules := " mods leave ", " rules"
	if r.ModsIn == 1 {
		mods = " mod leaves "
	}
	if r.Rules == 1 {
		rules = " rule"
	}
	return number(r.ModsIn) + mods + number(r.Rules) + rules + r.setting() + "."
}

func printLatency(w io.Writer, results []*Result) {
	how := "modelled"
	if results[0].Live {
		how = "measured"
	}
	fmt.Fprintf(w, "\nBy the trace's own times, in ms (%s):\nscheme\tqueued: median\t99%%\tworst\tinstalled: median\t99%%\tworst\twithin %v\t\n", how, Budget)
	for _, r := range results {
		if r.Latency == nil {
			continue // it was cut short within its first batch
		}
		fmt.Fprint(w, r.label(), "\t")
		for _, d := range []*Distribution{r.Queueing, r.Latency} {
			fmt.Fprintf(w, "%.1f\t%.1f\t%.1f\t", d.Median, d.P99, d.Worst)
		}
		fmt.Fprintf(w, "%.1f%%\t\n", 100*r.Latency.WithinBudget)
	}
}

// setting says what the trace ran on.
func (r *Result) setting() (text string) {
	if r.Switches > 1 {
		text = fmt.Sprintf(" on %d switches", r.Switches)
	}
	switch {
	case r.Live:
		return " on the switch"
	case r.CapacityFrom == "peak":
		return fmt.Sprintf("%s. Capacity: %d slots a table, the trace's peak plus 5%%", text, r.Capacity)
	case r.CapacityFrom == "profile":
		return fmt.Sprintf("%s. Capacity: %d slots a table, from the profile", text, r.Capacity)
	}
	return fmt.Sprintf("%s. Capacity: %d slots a table", text, r.Capacity)
}

func (r *Result) notes() (notes []string) {
	if r.CutShort != "" {
		notes = append(notes, "cut short: "+r.CutShort)
	}
	if r.Scheme == "plain" && r.Driver != "" {
		notes = append(notes, "a stock switch with the "+r.Driver+" driver, on its own")
	}
	if r.LoadMods > 0 {
		notes = append(notes, fmt.Sprintf("the first load, which is not counted, took %d mods and %.1f ms", r.LoadMods, r.LoadMS))
	}
	if r.Forced > 0 {
		notes = append(notes, fmt.Sprintf("a full table left no hitless order for %d mods, which kept the controller's", r.Forced))
	}
	if r.Undecided > 0 {
		notes = append(notes, fmt.Sprintf("verified after every operation, but for %d sets of packets too intricate to decide", r.Undecided))
	} else if r.Verified {
		notes = append(notes, "verified after every operation")
	}
	return notes
}
