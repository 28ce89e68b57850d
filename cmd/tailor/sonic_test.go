package main

import (
	"strings"
	"testing"

	"tailor/internal/testing/sonictest"
)

func TestSonicReference(t *testing.T) {
	t.Parallel()
	s := sonictest.Start(t, map[string]string{"BUSACL": "L3"})
	_, out := runGuide(t, "reference/sonic.md", "SONIC="+s.Address())
	if want := "priority=100,tcp,tp_dst=22 actions=drop"; !strings.Contains(out, want) {
		t.Errorf("no %q in\n%s", want, out)
	}
	s.With(func(o *sonictest.Orchagent) {
		if len(o.Chip) != 1 {
			t.Errorf("the chip holds %v, want the one rule", o.Chip)
		}
	})
}
