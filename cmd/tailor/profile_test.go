package main

import (
	"path/filepath"
	"testing"

	"tailor/profiles"
)

func TestProfilingGuide(t *testing.T) {
	t.Parallel()
	for page, files := range map[string]map[string]profiles.Order{
		"guides/profiling.md":   {"model.yaml": profiles.Descending},
		"reference/profiles.md": {"lab-1.yaml": profiles.Descending, "mine.yaml": profiles.Ascending},
	} {
		dir, _ := runGuide(t, page)
		for file, want := range files {
			if p, err := profiles.Load(filepath.Join(dir, file)); err != nil || p.Order.Add != want {
				t.Errorf("%s: got %+v, %v; want adds in %s order", file, p, err, want)
			}
		}
	}
}
