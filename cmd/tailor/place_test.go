package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
)

// The guide must run on Open vSwitch, and print what it shows, in that order.
func TestSpreadingGuide(t *testing.T) {
	t.Parallel()
	_, out := runGuide(t, "research/spreading.md", append(testenv.StartOVS(t).Env(), "TAILOR_NATS=")...)
	page, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "research", "spreading.md"))
	if err != nil {
		t.Fatal(err)
	}
	rest := out
	for _, shown := range regexp.MustCompile("(?s)```text\n(.*?)```").FindAllSubmatch(page, -1) {
		var found bool
		_, rest, found = strings.Cut(rest, string(shown[1]))
		if !found {
			t.Fatalf("the guide shows\n%s\nbut prints\n%s", shown[1], out)
		}
	}
}
