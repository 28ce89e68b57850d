package testenv

import (
	"context"
	"os"
	"os/exec"
	"testing"
	"time"
)

// Browse returns a local page as headless Chromium has built it. No other host can be reached.
func Browse(tb testing.TB, url string) string {
	tb.Helper()
	chromium := Program(tb, "chromium")
	args := []string{
		"--headless", "--disable-gpu", "--disable-background-networking", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" + tb.TempDir(),
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // Chromium has none for root
	}
	ctx, cancel := context.WithTimeout(tb.Context(), 3*time.Minute)
	defer cancel()
	dom, err := exec.CommandContext(ctx, chromium, append(args, "--dump-dom", url)...).Output()
	if err != nil {
		tb.Fatal(err)
	}
	return string(dom)
}
