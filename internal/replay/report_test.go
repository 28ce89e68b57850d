package replay

import (
	"fmt"
	"html"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/experiments/workload"
	"tailor/internal/must"
	"tailor/internal/pipeline"
	"tailor/internal/report"
	"tailor/internal/testing/testenv"
	"tailor/profiles"
)

const markup = `<img src=x onerror=document.write(1)><script>document.write(2)`

// hostileReport replays ascending adds, one too many, whose text holds markup.
func hostileReport(t *testing.T, schemes ...string) *Report {
	t.Helper()
	var mods []*flow.Mod
	for i := range 41 {
		mod, err := flow.ParseMod(fmt.Sprintf(`priority=%d,ip,nw_dst=10.0.0.%[1]d actions=output:"%s",note:%s`, i, markup, strings.Repeat("ab", 200)))
		if err != nil {
			t.Fatal(err)
		}
		mods = append(mods, &mod)
	}
	r := &Report{Source: FromMods(markup+strings.Repeat("w", 200), mods), Options: Options{Config: pipeline.Config{Capacity: 40}}}
	r.Source.Warnings = []string{markup}
	for _, r.Options.Scheme = range schemes {
		result, err := Run(t.Context(), r.Source, r.Options)
		if err != nil {
			t.Fatal(err)
		}
		r.Results, r.Chosen = append(r.Results, result), result
	}
	return r
}

func TestVerdict(t *testing.T) {
	type outcome struct {
		ms       float64
		rejected int
	}
	for want, outcomes := range map[string]map[string]outcome{
		"Behind tailor --renumber, it takes 9 s: 10 times as fast.":  {"stock+tailor": {ms: 30_000}, "stock+renumber": {ms: 9000}},
		"Behind tailor, it takes 30 s: 3 times as fast.":             {"stock+tailor": {ms: 30_000}, "stock+renumber": {ms: 29_900}},
		"Behind tailor --exclusive --merge-barriers, it takes 0 ms.": {"stock+exclusive+merge-barriers": {}, "stock+renumber": {}},
		"No option of tailor makes it faster.":                       {"stock+renumber": {ms: 1, rejected: 1}},
	} {
		var results []*Result
		for _, o := range setups(Options{}) {
			got, differs := outcomes[o.Name()]
			if !differs {
				got.ms = 90_000
			}
			results = append(results, &Result{ModsIn: 1, Driver: "holes", SwitchMS: got.ms, Rejected: got.rejected, options: o})
		}
		results, _ = divide(results)
		want = "A stock switch with the holes driver takes 90 s of modelled time for this trace. " + want
		if got := strings.ReplaceAll(judge(results).String(), "\u00a0", " "); got != want {
			t.Errorf("\n got  %s\n want %s", got, want)
		}
	}
}

// Whichever row was asked for, the tiles and all that is highlighted are of the setup that the verdict names.
func TestReportAgreesWithItsVerdict(t *testing.T) {
	w := must.Get(workload.New("acl", workload.Spec{Scenario: "churn", Capacity: 100, Mods: 60, Seed: 1}))
	var mods []*flow.Mod
	for i := range w.Mods {
		mods = append(mods, &w.Mods[i])
	}
	profile := must.Get(profiles.Load("broadcom-956846k-of13"))
	for _, o := range []Options{{}, {Stock: true}, {Stock: true, Config: pipeline.Config{Scheme: "plain"}}} {
		o.Table, o.Profile, o.Batch, o.Capacity = w.Table, profile, 1, 120
		source := FromMods("churn", mods)
		chosen := must.Get(Run(t.Context(), source, o))
		r := Report{Source: source, Options: o, Results: []*Result{chosen}, Chosen: chosen}
		page := must.Get(r.Page(t.Context()))
		const setup = "tailor --renumber"
		if !strings.Contains(page.Verdict, "Behind "+setup+", it takes "+page.Figures[1].Value) || !strings.Contains(page.Verdict, "driver takes "+page.Figures[0].Value) {
			t.Errorf("%s: the tiles are %v, and the verdict is: %s", o.Name(), page.Figures, page.Verdict)
		}
		if got := slices.Compact(highlighted(page)); !slices.Equal(got, []string{setup}) {
			t.Errorf("%s: highlighted are %q", o.Name(), got)
		}
	}
}

func highlighted(page *report.Page) (labels []string) {
	note := func(label string, strong bool) {
		if strong {
			labels = append(labels, label)
		}
	}
	for _, section := range page.Sections {
		for _, block := range section.Blocks {
			switch b := block.(type) {
			case report.Table:
				for i, row := range b.Rows {
					note(row[0], slices.Contains(b.Strong, i))
				}
			case report.Bars:
				for _, bar := range b.Bars {
					note(bar.Label, bar.Strong)
				}
			case report.Chart:
				for _, series := range b.Series {
					note(series.Name, series.Strong)
				}
			}
		}
	}
	return labels
}

func TestReportTriesBatchSizes(t *testing.T) {
	r := hostileReport(t, "tango")
	if _, err := r.Page(t.Context()); err != nil {
		t.Fatal(err)
	}
	// 64 is the first size to hold the whole trace, and 256 shows that it does.
	one, all := r.bySize[0], r.bySize[len(r.bySize)-1]
	if one.Batches != 41 || all.batch != 256 || all.Writes != r.verdict.best.Writes || one.Writes <= all.Writes {
		t.Errorf("singly %d batches and %d writes; by %d, %d writes against the replay's %d", one.Batches, one.Writes, all.batch, all.Writes, r.verdict.best.Writes)
	}
}

// probe shows a page in frames of several widths, and prints what each holds.
const probe = `<!doctype html><body><pre id=out></pre>
<iframe width=320 srcdoc="%[1]s"></iframe><iframe width=390 srcdoc="%[1]s"></iframe><iframe width=1280 srcdoc="%[1]s"></iframe>
<script>onload = () => { for (const f of document.querySelectorAll("iframe")) {
	const d = f.contentDocument, root = d.documentElement, all = s => [...d.querySelectorAll(s)];
	const outside = all("svg text").filter(e => { const r = e.getBoundingClientRect(); return r.left < 0 || r.right > root.clientWidth });
	out.append("overflow=" + (root.scrollWidth - root.clientWidth) + " clipped=" + outside.length +
		" foreign=" + all("script, img, [src], [href]:not([rel=icon])").length + " sections=" + all("h2").length +
		" shown=" + d.querySelector("td.mono").innerText.includes("<script>") + ";");
}}</script>`

func TestReportInChromium(t *testing.T) {

	page, err := hostileReport(t, pipeline.Schemes()...).Page(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	if err := page.Write(&text); err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	path := filepath.Join(dir, "probe.html")
	if err := os.WriteFile(path, fmt.Appendf(nil, probe, html.EscapeString(text.String())), 0o600); err != nil {
		t.Fatal(err)
	}
	got := regexp.MustCompile(`<pre id="out">[^<]*`).Find([]byte(testenv.Browse(t, "file://"+path)))
	if want := `<pre id="out">` + strings.Repeat("overflow=0 clipped=0 foreign=0 sections=5 shown=true;", 3); string(got) != want {
		t.Errorf("\n got  %s\n want %s", got, want)
	}
}
