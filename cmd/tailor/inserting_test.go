package main

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"tailor/internal/testenv"
)

// TestInsertingGuide runs the guide's console blocks in one shell. The lines
// that they show as output must appear, in order.
func TestInsertingGuide(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Root(), "docs", "inserting.md"))
	if err != nil {
		t.Fatal(err)
	}
	script, shown := "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n", []string{}
	for _, block := range strings.Split(string(page), "```console\n")[1:] {
		block, _, _ = strings.Cut(block, "```")
		for line := range strings.Lines(block) {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				script += command
			} else {
				shown = append(shown, strings.TrimSpace(line))
			}
		}
	}

	// The bus moves to a free port. Given TAILOR_NATS, serve would not embed it.
	script = strings.ReplaceAll(script, "tailor serve", "env -u TAILOR_NATS tailor serve")
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	_ = free.Close()
	ovs := testenv.StartOVS(t)
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	shell := exec.CommandContext(ctx, testenv.Program(t, "bash"), "-ec", script)
	shell.Cancel = func() error { return shell.Process.Signal(os.Interrupt) } // so that the trap runs
	shell.Dir, shell.WaitDelay = ovs.Dir, 10*time.Second
	shell.Env = append(append(os.Environ(), ovs.Env()...), "TAILOR_LISTEN="+free.Addr().String(), "TAILOR_NATS=nats://"+free.Addr().String())
	out, err := shell.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	rest, found := string(out), len(shown) > 0
	for _, line := range shown {
		if _, rest, found = strings.Cut(rest, line); !found {
			t.Fatalf("no %q in its place in\n%s", line, out)
		}
	}
	if !found {
		t.Error("the guide shows no output")
	}
}
