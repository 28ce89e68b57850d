package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"tailor/internal/testenv"
	"tailor/profiles"
)

// TestProfilingGuide runs the shell blocks of the guide, in order, as one script.
func TestProfilingGuide(t *testing.T) {
	t.Parallel()
	guide, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "profiling.md"))
	if err != nil {
		t.Fatal(err)
	}
	var script strings.Builder
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(guide, -1) {
		script.Write(block[1])
		if strings.HasSuffix(string(block[1]), "&\n") { // a reader gives the emulator time to start
			script.WriteString("trap \"kill $!\" EXIT\nuntil [ -S lab.sock ]; do kill -0 $!; sleep 0.1; done\n")
		}
	}
	shell := exec.CommandContext(t.Context(), testenv.Program(t, "sh"), "-ec", script.String())
	shell.Dir = t.TempDir()
	if out, err := shell.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	for file, want := range map[string]profiles.Order{
		"model.yaml": profiles.Descending, "lab-1.yaml": profiles.Descending, "mine.yaml": profiles.Ascending,
	} {
		if p, err := profiles.Load(filepath.Join(shell.Dir, file)); err != nil || p.Order.Add != want {
			t.Errorf("%s: got %+v, %v; want adds in %s order", file, p, err, want)
		}
	}
}
