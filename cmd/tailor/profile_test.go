package main

import (
	"path/filepath"
	"testing"

	"tailor/profiles"
)

func TestProfilingGuide(t *testing.T) {
	t.Parallel()
	dir, _ := runGuide(t, "guides/profiling.md")
	for file, want := range map[string]profiles.Order{
		"model.yaml": profiles.Descending, "lab-1.yaml": profiles.Descending, "mine.yaml": profiles.Ascending,
	} {
		if p, err := profiles.Load(filepath.Join(dir, file)); err != nil || p.Order.Add != want {
			t.Errorf("%s: got %+v, %v; want adds in %s order", file, p, err, want)
		}
	}
}
