package serve

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var eventually = testenv.Eventually

// A rig is a bus that outlives the servers on it, and a client of switch s1.
type rig struct {
	testing.TB
	*bus.Conn
	url string
	ctx context.Context
}

func newRig(tb testing.TB) *rig {
	b := must.Get(bus.Embed(bus.ServerOptions{Listen: "127.0.0.1:0"}))
	tb.Cleanup(b.Close)
	return dial(tb, b.URL())
}

func dial(tb testing.TB, url string) *rig {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	r := &rig{tb, must.Get(bus.Dial(bus.Options{URL: url})), url, ctx}
	tb.Cleanup(r.Close)
	tb.Cleanup(cancel)
	return r
}

type running struct {
	*Server
	stop func() // drains and closes
}

func start(tb testing.TB, c Config) running {
	c.Metrics = "127.0.0.1:0"
	if c.NATS.URL == "" {
		c.Listen = "127.0.0.1:0"
	}
	s := must.Get(Open(tb.Context(), c, zerolog.New(zerolog.NewTestWriter(tb)).Level(zerolog.WarnLevel)))
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	wg.Go(func() { must.Do(s.Run(ctx)) })
	stop := sync.OnceFunc(func() { cancel(); wg.Wait(); s.Close() })
	tb.Cleanup(stop)
	return running{s, stop}
}

// serve starts a server of s1, and returns once that is connected.
func (r *rig) serve(address string, settings Settings) running {
	s := start(r, Config{NATS: bus.Options{URL: r.url}, Lease: time.Minute, Switches: map[string]Switch{"s1": {Address: address, Settings: settings}}})
	r.awaitConnected()
	return s
}

func (r *rig) status() bus.Status { return must.Get(r.Status(r.ctx, "s1")) }

func (r *rig) awaitConnected() {
	eventually(r, "s1 is connected", func() bool { return r.status().Connection == bus.Connected })
}

func (r *rig) publish(data string) uint64 {
	return must.Get(r.Publish(r.ctx, "s1", bus.Message{Data: []byte(data)}))
}

func (r *rig) result(seq uint64) *bus.Result {
	eventually(r, fmt.Sprint("message ", seq, " has its result"), func() bool { return r.status().Position >= seq })
	log := must.Get(must.Get(r.OpenStore(r.ctx, bus.StoreOptions{Queue: 64 << 20, Lease: time.Minute}, nil)).OpenLog(r.ctx, "s1", 0))
	return must.Get(log.Results(r.ctx, seq-1))[0]
}

// apply publishes lines as one message, which must succeed.
func (r *rig) apply(lines ...string) {
	r.Helper()
	if result := r.result(r.publish(strings.Join(lines, "\n"))); !result.OK {
		r.Fatalf("rejected: %+v", result.Errors)
	}
}

func (r *rig) table() []string {
	return slices.Collect(strings.SplitSeq(strings.TrimSpace(string(must.Get(r.Dump(r.ctx, "s1")).Text)), "\n"))
}

func get(url string) (int, string) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	response := must.Get(client.Get(url)) //nolint:bodyclose // it is
	defer response.Body.Close()
	return response.StatusCode, string(must.Get(io.ReadAll(response.Body)))
}

// metric returns the value of one of s1's series.
func (s running) metric(name string) (value float64) {
	_, page := get(s.MetricsURL() + "/metrics")
	_, rest, found := strings.Cut(page, "\n"+name+`{switch="s1"} `)
	if !found {
		panic("no metric " + name)
	}
	must.Get(fmt.Sscan(rest, &value))
	return value
}

func equal(tb testing.TB, got []string, want ...string) {
	tb.Helper()
	if !slices.Equal(got, want) {
		tb.Errorf("got\n\t%s\nwant\n\t%s", strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}
