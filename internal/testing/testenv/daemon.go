package testenv

import (
	"os/exec"
	"testing"
)

// StartDaemon starts a program that ends with its test.
func StartDaemon(tb testing.TB, cmd *exec.Cmd) {
	tb.Helper()
	dieWithParent(cmd)
	if err := cmd.Start(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { stop(cmd) })
}
