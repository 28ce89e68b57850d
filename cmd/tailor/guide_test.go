package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"tailor/internal/testing/testenv"
)

var (
	shellBlock = regexp.MustCompile("(?s)```sh\n(.*?)```")
	wellKnown  = regexp.MustCompile(`\b(4222|665\d|9464)\b`)
)

// guidePrelude ends the servers of a guide that fails.
const guidePrelude = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n"

// runGuide runs the sh blocks of a page in docs as one script.
func runGuide(t *testing.T, page string, env ...string) (dir, output string) {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", page))
	if err != nil {
		t.Fatal(err)
	}
	var script string
	for _, block := range shellBlock.FindAllSubmatch(text, -1) {
		script += string(block[1])
	}
	return runScript(t, page, script, env...)
}

// runScript runs a page's commands, with free ports in place of the well-known ones. It returns their folder and output.
func runScript(t *testing.T, page, script string, env ...string) (dir, output string) {
	t.Helper()
	script = strings.ReplaceAll(guidePrelude+script, "tailor serve --listen", "TAILOR_NATS= tailor serve --listen") // it embeds the bus
	ports := map[string]string{}
	script = wellKnown.ReplaceAllStringFunc(script, func(port string) string {
		if ports[port] == "" {
			ports[port] = testenv.FreePort()
		}
		return ports[port]
	})
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, testenv.Program(t, "bash"), "-ec", script)
	shell.Cancel = func() error { return shell.Process.Signal(os.Interrupt) }
	shell.Dir, shell.Env, shell.WaitDelay = t.TempDir(), os.Environ(), 10*time.Second
	if port := ports["4222"]; port != "" {
		shell.Env = append(shell.Env, "TAILOR_NATS=nats://127.0.0.1:"+port)
	}
	shell.Env = append(shell.Env, env...)
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", page, err, out)
	}
	return shell.Dir, string(out)
}

func TestReplayGuide(t *testing.T) {
	t.Parallel()
	dir, out := runGuide(t, "guides/replay.md")
	update, err := os.ReadFile(filepath.Join(dir, "update.flows"))
	if n := strings.Count(string(update), "\n"); err != nil || n != 1 {
		t.Errorf("the update has %d mods, want one: %v", n, err)
	}
	if want := "600 mods leave 900 rules"; !strings.Contains(out, want) {
		t.Errorf("no %q in\n%s", want, out)
	}
}
