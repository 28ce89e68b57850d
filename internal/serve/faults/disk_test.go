//go:build linux

package faults

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"tailor/internal/bus"
	"tailor/internal/must"
)

// limitFiles makes the process's writes fail beyond a size, as they would on a full disk.
func (p *process) limitFiles(size uint64) (lift func()) {
	var usual unix.Rlimit
	must.Do(unix.Prlimit(p.cmd.Process.Pid, unix.RLIMIT_FSIZE, nil, &usual))
	must.Do(unix.Prlimit(p.cmd.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: usual.Max}, nil))
	return func() { must.Do(unix.Prlimit(p.cmd.Process.Pid, unix.RLIMIT_FSIZE, &usual, nil)) }
}

func TestTheDiskFailsForAWhile(test *testing.T) {
	t, page := newTrial(test), freeAddress()
	p := t.embedded("--metrics=" + page)
	healthIs := func(code int, text string) func() bool {
		return func() bool {
			response := must.Get(http.Get("http://" + page + "/healthz")) //nolint:bodyclose // it is
			defer response.Body.Close()
			return response.StatusCode == code && strings.Contains(string(must.Get(io.ReadAll(response.Body))), text)
		}
	}
	const cause = "file too large"
	for range rounds() {
		t.during(func() {
			t.progress()
			lift := p.limitFiles(1 + t.rng.Uint64N(32<<10))
			eventually(t, "/healthz has the cause", healthIs(http.StatusServiceUnavailable, cause))
			t.await("the status has the cause", func(st bus.Status) bool { return strings.Contains(st.LastError, cause) })
			lift()
			t.progress()
			eventually(t, "all is well", healthIs(http.StatusOK, "ok"))
		})
	}
}
