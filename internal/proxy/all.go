package proxy

import (
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/openflow/ofconn"
	"tailor/internal/wait"
)

// Controllers are the controllers that every switch is to have a connection to.
type Controllers []*ofconn.Endpoint

// OpenControllers checks the addresses. They must dial, since a listener could not tell
// which switch a controller wants.
func OpenControllers(addresses []string, config *tls.Config) (Controllers, error) {
	var all Controllers
	for _, address := range addresses {
		parsed, err := ofconn.ParseAddress(address)
		if err != nil {
			return nil, err
		}
		if parsed.Listen {
			return nil, fmt.Errorf(`address %q listens, and so cannot stand for many switches: dial the controller, or use "tailor proxy NAME"`, address)
		}
		controller, err := ofconn.Open(address, config)
		if err != nil {
			return nil, err
		}
		all = append(all, controller)
	}
	return all, nil
}

// Run runs a copy of p for each controller, until ctx ends.
func (cs Controllers) Run(ctx context.Context, p Proxy) { cs.Lines(nil).Run(ctx, p) }

// RunAll is Run for every switch on p's bus, as they come and go.
func (cs Controllers) RunAll(ctx context.Context, p Proxy) {
	const lookEvery = time.Second
	var proxies sync.WaitGroup
	defer proxies.Wait()
	running := map[string]context.CancelFunc{}
	complaints := p.Log.Sample(&zerolog.BurstSampler{Burst: 1, Period: time.Minute})
	for alive := true; alive; alive = wait.For(ctx, lookEvery) {
		names, err := p.Bus.Switches(ctx)
		if err != nil {
			complaints.Warn().Err(err).Msg("cannot list the switches")
			continue
		}
		for name, stop := range running {
			if _, remains := slices.BinarySearch(names, name); !remains {
				stop()
				delete(running, name)
			}
		}
		for _, name := range names {
			if running[name] != nil {
				continue
			}
			one := p
			one.Switch, one.Log = name, p.Log.With().Str("switch", name).Logger()
			life, stop := context.WithCancel(ctx)
			running[name] = stop
			proxies.Go(func() { cs.Run(life, one) })
		}
	}
}
