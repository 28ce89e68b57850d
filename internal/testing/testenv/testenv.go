// Package testenv gives tests the things that a machine may lack: the shared
// data, Open vSwitch and other programs. A test that needs a missing one is
// skipped with the reason, or fails when CI=true.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Missing ends a test that cannot run here.
func Missing(tb testing.TB, what string) {
	tb.Helper()
	if os.Getenv("CI") == "true" {
		tb.Fatalf("CI needs %s", what)
	}
	tb.Skipf("needs %s", what)
}

// Root returns the folder that holds go.mod.
func Root() string { return root }

// root is found at the start, while the working directory is the test's package.
var root = findRoot()

func findRoot() string {
	dir, _ := os.Getwd()
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

// Data returns the path of a file or folder in the optional test data, which
// lives in ../shared/data beside the repository.
func Data(tb testing.TB, name ...string) string {
	tb.Helper()
	path := filepath.Join(append([]string{Root(), "..", "shared", "data"}, name...)...)
	if _, err := os.Stat(path); err != nil {
		Missing(tb, "the test data "+path)
	}
	return path
}

// Program returns the path of an installed program.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	for _, try := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(try); err == nil {
			return path
		}
	}
	Missing(tb, "the program "+name)
	return ""
}

// WriteFile puts text in a temporary file and returns its path.
func WriteFile(tb testing.TB, text string) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), "input")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

// Eventually waits for a condition, for longer than a loaded machine needs. It
// gives up early in a test that has already failed.
func Eventually(tb testing.TB, what string, ok func() bool) {
	tb.Helper()
	for start := time.Now(); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > 2*time.Minute || tb.Failed() {
			tb.Fatalf("still waiting until %s", what)
		}
	}
}
