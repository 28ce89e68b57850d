package replay

import (
	"fmt"
	"html"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"tailor/flow"
	"tailor/internal/pipeline"
	"tailor/internal/testing/testenv"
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
	results := map[string]*Result{}
	for scheme, ms := range map[string]float64{"plain": 90_000, "tango": 30_000, "fastup": 1500, "tailor": 900} {
		results[scheme] = &Result{Scheme: scheme, ModsIn: 1, SwitchMS: ms}
	}
	stock := inserted{results["plain"], results["tango"], &Result{SwitchMS: 9000}}
	stock.alone.Driver = "holes"
	for schemes, want := range map[string]string{
		"plain":                     "A stock switch with the holes driver takes 90 s of modelled time for this trace. Behind tailor with --renumber, the same switch takes 9 s: 10 times as fast. To get that gain: tailor serve",
		"tailor":                    "With access to the TCAM, tailor takes 900 ms. Run with --compare",
		"plain tango fastup tailor": "The best other scheme, fastup, takes 1.5 s. To get that gain: tailor serve --data DIR --accept ptcp:6654 --controller ADDRESS --renumber",
		"plain tailor fastup":       "tailor does better here, with 900 ms.",
	} {
		r := Report{inserted: stock}
		for scheme := range strings.FieldsSeq(schemes) {
			r.Results, r.Chosen = append(r.Results, results[scheme]), results[scheme]
		}
		if got := strings.ReplaceAll(r.verdict(), "\u00a0", " "); !strings.Contains(got, want) {
			t.Errorf("%s:\n got  %s\n want %s", schemes, got, want)
		}
	}
}

func TestReportTriesBatchSizes(t *testing.T) {
	r := hostileReport(t, "tango")
	if _, err := r.Page(t.Context()); err != nil {
		t.Fatal(err)
	}
	// 64 is the first size to hold the whole trace, and 256 shows that it does.
	one, all := r.bySize[0], r.bySize[len(r.bySize)-1]
	if one.Batches != 41 || all.batch != 256 || all.Writes != r.Chosen.Writes || one.Writes <= all.Writes {
		t.Errorf("singly %d batches and %d writes; by %d, %d writes against the replay's %d", one.Batches, one.Writes, all.batch, all.Writes, r.Chosen.Writes)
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
	if want := `<pre id="out">` + strings.Repeat("overflow=0 clipped=0 foreign=0 sections=4 shown=true;", 3); string(got) != want {
		t.Errorf("\n got  %s\n want %s", got, want)
	}
}
