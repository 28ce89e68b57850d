package serve

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"tailor/internal/bus"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/proxy"
	"tailor/internal/wait"
)

// While none of the controllers of --controller can be reached, the switches that dial in are kept out,
// so that their own fail mode takes over. Only one that an operator's command has invited comes in.

// lookEvery is how often the switches that are in are checked for a controller.
const lookEvery = 2 * time.Second

// controllers are those of --controller.
type controllers struct {
	proxy.Lines

	mu           sync.Mutex
	sessions     int
	stopVouching func()
	invited      map[string]time.Time // until when
}

// openControllers checks the controllers' addresses.
func (s *Server) openControllers() error {
	secure, err := s.started.ControllerTLS.Config()
	if err != nil {
		return err
	}
	all, err := proxy.OpenControllers(s.started.Controllers, secure)
	if err != nil {
		return fmt.Errorf("--controller: %w", err)
	}
	s.controllers.Lines, s.controllers.invited = all.Lines(s.countSession), map[string]time.Time{}
	return nil
}

// countSession vouches for the controllers while any has a session, so that
// a process that only stands by need not dial them.
func (s *Server) countSession() (ended func()) {
	c := &s.controllers
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sessions++
	if c.sessions == 1 {
		c.stopVouching = s.conn.Vouch(s.started.Controllers)
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.sessions--
		if c.sessions == 0 {
			c.stopVouching()
		}
	}
}

func (c *controllers) inSession() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.sessions > 0
}

// reachController returns nil if a controller can be reached, or if tailor was given none.
func (s *Server) reachController(ctx context.Context) error {
	c := &s.controllers
	if len(c.Lines) == 0 || c.inSession() {
		return nil
	}
	// What this process has found for itself counts for more than another's word.
	if !c.Down() && s.conn.Vouched(ctx, s.started.Controllers) {
		return nil
	}
	return c.Reach(ctx)
}

func (c *controllers) invite(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.invited) < bus.MaxSwitches {
		c.invited[name] = time.Now().Add(bus.InvitationLife)
	}
}

// invitations returns the names of the switches that are invited now.
func (c *controllers) invitations() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.invited, func(_ string, until time.Time) bool { return time.Now().After(until) })
	return slices.Collect(maps.Keys(c.invited))
}

// controllerGuard keeps out a switch that would have no controller. nameOf gives its name on the bus.
func (s *Server) controllerGuard(ctx context.Context, nameOf func(datapathID uint64) string) ofconn.Guard {
	c := &s.controllers
	return ofconn.Guard{
		// A switch that got a hello might think itself connected. But a controller is not
		// dialled for a peer that may be no switch, unless it has failed already.
		Dialled: func(netip.Addr) error {
			if !c.Down() || len(c.invitations()) > 0 {
				return nil
			}
			return s.reachController(ctx)
		},
		Identified: func(datapathID uint64) error {
			err, invited := s.reachController(ctx), c.invitations()
			if err != nil && len(invited) > 0 && slices.Contains(invited, nameOf(datapathID)) {
				return nil
			}
			return err
		},
	}
}

// watchControllers hangs up on the switches whenever no controller can be reached.
func (s *Server) watchControllers(ctx context.Context) {
	for wait.For(ctx, lookEvery) {
		callers := slices.DeleteFunc(s.allOwners(), func(o *owner) bool { return o.listener() == nil || !o.listener().Occupied() })
		if len(callers) == 0 {
			continue
		}
		err := s.reachController(ctx)
		if err == nil {
			continue
		}
		invited := s.controllers.invitations()
		for _, o := range callers {
			if !slices.Contains(invited, o.name) {
				o.listener().HangUp()
				o.warn(err)
			}
		}
	}
}

// startProxies connects the switch to each controller, until stop is called.
func (w *worker) startProxies(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	c := &w.server.controllers
	var running sync.WaitGroup
	running.Go(func() {
		c.Run(ctx, proxy.Proxy{Switch: w.name, Bus: w.server.conn, Log: w.owner.log, Relay: w.relay})
	})
	return func() {
		cancel()
		running.Wait()
	}
}
