package proxy_test

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"go.uber.org/goleak"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/proxy"
	"tailor/internal/serve"
	"tailor/internal/testing/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var eventually = testenv.Eventually

func equal(tb testing.TB, what string, got, want []string) {
	tb.Helper()
	if !slices.Equal(got, want) {
		tb.Errorf("%s: got\n\t%s\nwant\n\t%s", what, strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

// background runs f until the test ends or stop is called.
func background(tb testing.TB, f func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { f(ctx) })
	stop = func() { cancel(); running.Wait() }
	tb.Cleanup(stop)
	return stop
}

func logger(tb testing.TB) zerolog.Logger {
	return zerolog.New(zerolog.NewTestWriter(tb)).Level(zerolog.WarnLevel)
}

// A chain is serve for the switch s1, with its durable bus.
type chain struct {
	testing.TB
	bus  *bus.Conn
	stop func()
}

func newChain(tb testing.TB, address string, settings serve.Settings) *chain {
	c := startServe(tb, serve.Config{}, address, settings)
	c.awaitSwitch()
	return c
}

func startServe(tb testing.TB, config serve.Config, address string, settings serve.Settings) *chain {
	config.Switches, config.Lease = map[string]serve.Switch{"s1": {Address: address, Settings: settings}}, time.Minute
	if config.NATS.URL == "" {
		config.Listen, config.Data = "127.0.0.1:0", cmp.Or(config.Data, tb.TempDir())
	}
	server := must.Get(serve.Open(tb.Context(), config, logger(tb)))
	c := &chain{TB: tb, bus: must.Get(bus.Dial(bus.Options{URL: cmp.Or(config.NATS.URL, server.URL())}))}
	c.stop = background(tb, func(ctx context.Context) { must.Do(server.Run(ctx)); server.Close() })
	tb.Cleanup(c.bus.Close)
	return c
}

func (c *chain) awaitSwitch() {
	eventually(c, "serve has the switch", func() bool {
		status, err := c.bus.Status(c.Context(), "s1")
		return err == nil && status.Connection == bus.Connected
	})
}

// proxy starts a proxy, and returns the address that reaches the controller's side.
func (c *chain) proxy(controller string, mergeBarriers bool) string {
	p := proxy.Proxy{Switch: "s1", Bus: c.bus, Controller: must.Get(ofconn.Open(controller, nil)), MergeBarriers: mergeBarriers, Log: logger(c)}
	c.Cleanup(p.Controller.Close)
	background(c, p.Run)
	return p.Controller.Addr()
}

// control connects a controller through a proxy of its own.
func (c *chain) control(v ofp.Version) *oftest.Controller {
	return oftest.Dial(c, c.proxy("ptcp:0", false), v)
}

// table returns tailor's copy of the switch's rules.
func (c *chain) table() (rules []string) {
	for line := range strings.Lines(string(must.Get(c.bus.Dump(c.Context(), "s1")).Text)) {
		mod := must.Get(flow.ParseMod(strings.TrimSpace(line)))
		rules = append(rules, describe(mod.Rule))
	}
	slices.Sort(rules)
	return rules
}

// table returns the rules that a controller reads from its switch.
func table(c *oftest.Controller) (rules []string) {
	for _, s := range c.Flows() {
		rules = append(rules, describe(s.Rule))
	}
	slices.Sort(rules)
	return rules
}

// describe leaves out the default priority, and the flags that only steer a mod.
func describe(r flow.Rule) string {
	r.Flags &^= flow.CheckOverlap | flow.ResetCounts
	return strings.Replace(r.String(), "priority=32768,", "", 1)
}

// dump shows messages byte for byte.
func dump(messages []ofp.Message) (lines []string) {
	for _, m := range messages {
		lines = append(lines, fmt.Sprintf("%v %x", m.Type(), []byte(m)))
	}
	return lines
}
