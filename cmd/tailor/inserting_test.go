package main

import (
	"strings"
	"testing"

	"tailor/internal/testing/testenv"
)

func TestInsertingGuide(t *testing.T) {
	t.Parallel()
	_, out := runGuide(t, "guides/inserting.md", testenv.StartOVS(t).Env()...)
	const rule = "priority=9,tcp,tp_dst=22 actions=drop" // on the bridge, and in tailor's copy
	rest := out
	for _, want := range []string{rule, rule, "OFPBAC_BAD_OUT_GROUP", "refused"} {
		var found bool
		_, rest, found = strings.Cut(rest, want)
		if !found {
			t.Fatalf("no %q in its place in\n%s", want, out)
		}
	}
}
