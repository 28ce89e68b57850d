package serve

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/pipeline"
)

// This file keeps the set of owners in step with the configuration. An owner is never changed:
// other settings make a new one, which starts when the old has drained.

// Reload takes a new configuration. Only the switches whose name, address or settings differ
// are disturbed. After an error, nothing has changed.
func (s *Server) Reload(ctx context.Context, c Config) error {
	if err := c.checkWhole(); err != nil {
		return err
	}
	if c.Accept != s.config.Accept {
		return errors.New("the address to accept on changes only with a restart")
	}
	addQueue := func(name string) error { return s.store.AddSwitch(ctx, name) }
	if err := s.configure(&c, addQueue); err != nil {
		return err
	}
	if !reflect.DeepEqual(c.fixed(), s.started.fixed()) {
		s.log.Warn().Msg("only switches, defaults, models, allow and max_switches are reloaded; the other changes need a restart")
	}
	s.welcome(ctx)
	s.log.Info().Msg("reloaded the configuration")
	return nil
}

// fixed returns the part of c that a reload cannot change.
func (c Config) fixed() Config {
	c.Switches, c.Defaults, c.Models, c.Allow, c.MaxSwitches = nil, Settings{}, nil, nil, 0
	c.file = nil
	return c
}

// settings returns the configuration as it was last loaded.
func (s *Server) settings() *Config { return s.loaded.Load() }

// configure makes the owners that c asks for, and retires the others. Once nothing
// else can fail, it calls prepare with each switch that is new.
func (s *Server) configure(c *Config, prepare func(name string) error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	profiles := profileCache{}
	next, err := s.ownersFor(c, profiles)
	for _, name := range c.names() {
		if err == nil && s.owners[name] == nil {
			err = prepare(name)
		}
	}
	if err != nil {
		s.closeUnused(next, s.owners)
		return err
	}
	s.closeUnused(s.owners, next)
	for name := range s.owners {
		if next[name] == nil {
			s.meter.forget(name)
		}
	}
	maps.DeleteFunc(s.departed, func(name string, _ bus.Status) bool { return next[name] != nil })
	s.owners, s.profiles = next, profiles
	s.loaded.Store(c)
	s.ownersChanged()
	return nil
}

// ownersFor returns the owners that c asks for. After an error it returns those that it has so far.
func (s *Server) ownersFor(c *Config, profiles profileCache) (map[string]*owner, error) {
	next := map[string]*owner{}
	for _, name := range c.names() {
		sw := c.Switches[name]
		config, bad := sw.over(c.Defaults).resolve(profiles)
		if bad != nil {
			return next, fmt.Errorf("switch %s: %w", name, bad)
		}
		endpoint, err := s.endpointFor(name, sw)
		if err != nil {
			return next, c.locate(fmt.Errorf("switch %s: %w", name, err), "switches", name, "address")
		}
		next[name] = s.keepOrReplace(name, sw.Address, config, endpoint)
	}
	for _, old := range s.owners {
		if old.arrival == nil {
			continue
		}
		name, settings := c.forArrival(*old.arrival)
		config, bad := settings.resolve(profiles)
		if bad != nil {
			return next, fmt.Errorf("switch %s: %w", name, bad)
		}
		if name != old.name || next[name] != nil {
			continue // it is admitted under its new name when it dials again
		}
		o := s.keepOrReplace(name, old.address, config, old.endpoint)
		if o != old {
			o.arrival = old.arrival
		}
		next[name] = o
	}
	return next, nil
}

// endpointFor opens a switch's address, unless it is open already.
func (s *Server) endpointFor(name string, sw Switch) (device.Endpoint, error) {
	if sw.Endpoint != nil {
		return sw.Endpoint, nil
	}
	for _, o := range s.owners {
		isHere := o.name == name || o.listener() != nil
		if o.arrival == nil && o.address == sw.Address && isHere {
			return o.endpoint, nil
		}
	}
	return kinds.Open(sw.Address, s.switchTLS)
}

func (s *Server) keepOrReplace(name, address string, config pipeline.Config, endpoint device.Endpoint) *owner {
	old := s.owners[name]
	if old != nil && old.address == address && reflect.DeepEqual(old.config, config) {
		return old
	}
	return s.newOwner(name, address, config, endpoint)
}

// closeUnused closes the endpoints of the owners that go, but not those that others take over.
func (s *Server) closeUnused(gone, staying map[string]*owner) {
	used := map[string]bool{}
	for _, o := range staying {
		used[o.address] = true
	}
	for _, o := range gone {
		if !used[o.address] {
			o.endpoint.Close()
		}
	}
}

// remove takes out an owner whose endpoint is closed. Its counters stay for its return. It needs the lock.
func (s *Server) remove(o *owner) {
	delete(s.owners, o.name)
	s.ownersChanged()
}

// ownersChanged has the roster looked at without delay.
func (s *Server) ownersChanged() {
	select {
	case s.changed <- struct{}{}:
	default:
	}
}

// allOwners returns the owners, by name.
func (s *Server) allOwners() []*owner {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.SortedFunc(maps.Values(s.owners), func(a, b *owner) int { return strings.Compare(a.name, b.name) })
}

// welcome starts greeting the configured switches that dial in.
func (s *Server) welcome(ctx context.Context) {
	for _, o := range s.allOwners() {
		if o.arrival != nil || o.welcomed.Swap(true) {
			continue
		}
		if listener := o.listener(); listener != nil {
			listener.Guard(s.controllerGuard(context.WithoutCancel(ctx), func(uint64) string { return o.name }))
		}
		if address := o.endpoint.Welcome(s.refuse); address != "" {
			o.log.Info().Str("address", address).Msg("listening for the switch")
		}
	}
}
