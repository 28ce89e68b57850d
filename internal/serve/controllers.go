package serve

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"tailor/internal/proxy"
	"tailor/internal/wait"
)

// probeEvery is how often the controllers are tried while no switch has a session with one.
const probeEvery = 2 * time.Second

// controllers are those of --controller. While none can be reached, the switches that dial
// in are kept out, so that their own fail mode takes over.
type controllers struct {
	proxy.Controllers
	sessions atomic.Int64

	mu      sync.Mutex
	probed  time.Time
	failure error
}

// reachable returns nil if a controller can be reached, or if tailor was given none.
func (c *controllers) reachable() error {
	if len(c.Controllers) == 0 || c.sessions.Load() > 0 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.probed) > probeEvery/4 {
		c.failure = c.Probe(context.Background())
		c.probed = time.Now()
	}
	return c.failure
}

// watchControllers hangs up on the switches whenever no controller can be reached.
func (s *Server) watchControllers(ctx context.Context) {
	for wait.For(ctx, probeEvery) {
		callers := slices.DeleteFunc(s.allOwners(), func(o *owner) bool { return o.door() == nil })
		if len(callers) == 0 {
			continue
		}
		err := s.controllers.reachable()
		if err == nil {
			continue
		}
		for _, o := range callers {
			o.door().HangUp()
			o.warn(err)
		}
	}
}

// startProxies connects the switch to each controller, until stop is called.
func (w *worker) startProxies(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	c := &w.server.controllers
	var running sync.WaitGroup
	running.Go(func() {
		c.Run(ctx, proxy.Proxy{Switch: w.name, Bus: w.server.conn, Log: w.owner.log, Relay: w.relay, Sessions: &c.sessions})
	})
	return func() {
		cancel()
		running.Wait()
	}
}
