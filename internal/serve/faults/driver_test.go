//go:build linux

package faults

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/backends/tcam"
	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/testing/flowtest"
)

func startDriver(tb testing.TB, url string) *process {
	return spawn(tb, nil, referenceDriver(), "-nats", url, "s1")
}

// slots returns the chip's rules as flow text, once it has found them in a legal order.
func (t *trial) slots() string {
	var text strings.Builder
	var layout []*flow.Rule
	for more := true; more; {
		var page struct {
			Entries []struct{ Flow string }
			More    bool
		}
		request := fmt.Appendf(nil, `{"version":1,"offset":%d}`, len(layout))
		must.Do(json.Unmarshal(must.Get(t.conn.NATS().Request("tailor.driver.s1.read", request, time.Minute)).Data, &page))
		for _, e := range page.Entries {
			text.WriteString(e.Flow + "\n")
			layout = append(layout, &flowtest.Mod(e.Flow).Rule)
		}
		more = page.More
	}
	if err := must.Get(tcam.New(tcam.Config{Capacity: len(layout) + 1})).Restore(slices.All(layout)); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

// TestKillServeOrItsDriver kills either, and the reference driver then comes back with an empty chip.
func TestKillServeOrItsDriver(test *testing.T) {
	t := newTrial(test)
	t.driven = true
	_, url := startNATS(t, 1, "1GB")
	both := []*process{t.serve("--nats="+url, "--lease=1s"), startDriver(t, url)}
	t.join(url)
	for left := *kills; left > 0; left -= 4 {
		t.during(func() {
			for i := range min(left, 4) {
				t.dawdle(150 * time.Millisecond)
				victim := both[(i+left/4)%2]
				victim.kill()
				victim.start()
				if t.rng.IntN(4) > 0 {
					t.progress()
				}
			}
			t.progress()
			t.progress()
		})
	}
}

func TestTheReferenceDriverPassesTheCheck(t *testing.T) {
	_, url := startNATS(t, 1, "1GB")
	startDriver(t, url)
	var out []byte
	eventually(t, "the driver listens", func() bool {
		out, _ = exec.Command(tailor(), "check-driver", "s1", "--tables=2", "--nats="+url).CombinedOutput()
		return !bytes.Contains(out, []byte("no driver listens"))
	})
	if lines := strings.Count(string(out), "\n"); lines < 9 || strings.Count(string(out), "ok    ") != lines {
		t.Errorf("%s", out)
	}
}

// BenchmarkDriver loads ACL rules through serve into the reference driver, and counts the writes that it confirms.
func BenchmarkDriver(b *testing.B) {
	const rules, perMessage = 50_000, 2000
	listen := freeAddress()
	serve(b, "--listen="+listen, "--data="+b.TempDir(), "--switch=s1=driver")
	conn := dial(b, listen)
	startDriver(b, listen)
	c := newClient(b, conn, "s1")
	fill, _ := churn(rules, perMessage)
	lines := slices.Collect(bytes.Lines(fill))
	for b.Loop() {
		for some := range slices.Chunk(lines, perMessage) {
			c.send(bytes.Join(some, nil), 8)
		}
		c.send([]byte("barrier"), 0)
		b.StopTimer()
		c.send([]byte("delete"), 0)
		b.StartTimer()
	}
	b.ReportMetric(float64(b.N*rules)/b.Elapsed().Seconds(), "writes/s") // at least: each add is one write or more
}
