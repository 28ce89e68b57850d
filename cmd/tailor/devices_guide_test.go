package main

import (
	"os"
	"os/exec"
	"strings"
	"testing"
)

func TestRenumberingGuide(t *testing.T) {
	t.Parallel()
	_, out := runGuide(t, "guides/renumbering.md")
	for _, want := range []string{"stock+renumber", "1 applied", "priority=10,tcp,tp_dst=22 actions=drop"} {
		if !strings.Contains(out, want) {
			t.Errorf("no %q in\n%s", want, out)
		}
	}
}

func TestDriverGuide(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	if out, err := exec.Command("go", "build", "-o", dir, "tailor/cmd/tailor-driver").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	_, out := runGuide(t, "reference/driver.md", "PATH="+dir+string(os.PathListSeparator)+os.Getenv("PATH"))
	if want := "priority=10,tcp,tp_dst=22 actions=drop"; !strings.Contains(out, want) {
		t.Errorf("no %q in\n%s", want, out)
	}
}
