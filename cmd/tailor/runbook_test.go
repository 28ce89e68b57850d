package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestRunbook(t *testing.T) {
	t.Parallel()
	testenv.Program(t, "ovs-ofctl")
	_, out := runGuide(t, "guides/runbook.md")
	const rule = "priority=30,tcp,tp_dst=22 actions=drop" // by explain, and in the end on the switch
	rest := out
	for _, want := range []string{"observing; of 20 mods", rule, "in step", "s1 is released: ", "s1: released", "no longer released", "s1 is released: ", rule} {
		var found bool
		_, rest, found = strings.Cut(rest, want)
		if !found {
			t.Fatalf("no %q in its place in\n%s", want, out)
		}
	}
}

func TestRunbookQuotesRealWarnings(t *testing.T) {
	var source strings.Builder
	must.Do(filepath.WalkDir(filepath.Join(testenv.Root(), "internal"), func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.HasSuffix(path, "_test.go") {
			source.Write(must.Get(os.ReadFile(path)))
		}
		return err
	}))
	page := must.Get(os.ReadFile(filepath.Join(testenv.Root(), "docs/guides/runbook.md")))
	cells := regexp.MustCompile("(?m)^\\| `(.*?)` \\|").FindAllSubmatch(page, -1)
	if len(cells) == 0 {
		t.Fatal("the runbook quotes no warning")
	}
	for _, cell := range cells {
		for quote := range strings.SplitSeq(string(cell[1]), "`, `") {
			if !strings.Contains(source.String(), quote) {
				t.Errorf("tailor never says %q", quote)
			}
		}
	}
}
