package serve

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"tailor/internal/bus"
	"tailor/internal/device/ofswitch"
	"tailor/internal/openflow/ofconn"
)

// This file admits the switches that dial in to --accept, and lets them go.

const (
	defaultMaxSwitches = 1024
	// absencePatience is how long a switch that has hung up keeps its owner.
	absencePatience = 2 * time.Second
)

// guard decides who may dial the accepting port.
func (s *Server) guard(ctx context.Context) ofconn.Guard {
	g := s.controllerGuard(ctx, func(datapathID uint64) string {
		name, _ := s.store.LastName(ctx, datapathID) // without a name it is not invited
		return name
	})
	hasController := g.Dialled
	g.Dialled = func(from netip.Addr) error {
		allowed, _ := parseNetworks(s.settings().Allow) // the configuration has been checked
		listed := slices.ContainsFunc(allowed, func(network netip.Prefix) bool { return network.Contains(from) })
		if len(allowed) > 0 && from.IsValid() && !listed {
			return errors.New("it is outside the networks of --allow")
		}
		return hasController(from)
	}
	return g
}

// admit gives a new switch its queue and its owner.
func (s *Server) admit(ctx context.Context, arrival ofconn.Arrival) error {
	configured, _ := s.settings().forArrival(arrival)
	last, err := s.store.LastName(ctx, arrival.DatapathID)
	if err != nil {
		return err
	}
	name, err := s.chooseName(ctx, last, configured)
	if err != nil {
		return err
	}
	if err := s.reserve(ctx, name); err != nil {
		return err
	}
	if err := s.store.AddSwitch(ctx, name); err != nil {
		return err
	}
	if name != last {
		if err := s.store.SetLastName(ctx, arrival.DatapathID, name); err != nil {
			return err
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.settings()
	nameNow, settings := c.forArrival(arrival)
	other := s.owners[name]
	switch {
	case nameNow != configured:
		return errors.New("the configuration changed while it dialled")
	case other != nil && other.arrival != nil && other.arrival.DatapathID == arrival.DatapathID:
		return nil // its twin was quicker, and the port decides between them
	case other != nil:
		return fmt.Errorf("another switch is named %s", name)
	}
	config, bad := settings.resolve(s.profiles)
	if bad != nil {
		return bad
	}
	listener, err := s.acceptor.Endpoint(arrival.DatapathID)
	if err != nil {
		return err
	}
	o := s.newOwner(name, fmt.Sprintf("%s,dpid=%x", c.Accept, arrival.DatapathID), config, ofswitch.Endpoint{At: listener})
	o.arrival = &arrival
	s.owners[name] = o
	delete(s.departed, name)
	s.ownersChanged()
	o.log.Info().Msg("admitted")
	return nil
}

// chooseName returns the configured name, unless the switch is renumbered under its last. Only the
// table of that name has the controller's priorities, and any other would take tailor's for them.
func (s *Server) chooseName(ctx context.Context, last, configured string) (string, error) {
	_, givenToAnother := s.settings().Switches[last]
	if last == configured || givenToAnother {
		return configured, nil
	}
	saved, err := lastCheckpoint(ctx, s.store, last)
	if err != nil || !saved.Renumbered {
		return configured, err
	}
	s.log.Warn().Str("switch", last).Msgf(`it keeps this name while it is renumbered: to call it %s, run "tailor release %s" and reload`, configured, last)
	return last, nil
}

// reserve counts a switch against the limit. Every queue on the bus counts, since each takes disk and memory.
func (s *Server) reserve(ctx context.Context, name string) error {
	s.census.Lock()
	defer s.census.Unlock()
	limit := cmp.Or(s.settings().MaxSwitches, defaultMaxSwitches)
	if s.census.names == nil || (len(s.census.names) >= limit && time.Since(s.census.changed) > time.Second) {
		names, err := s.conn.Switches(ctx)
		if err != nil {
			return fmt.Errorf("cannot count the switches: %w", err)
		}
		s.census.names, s.census.changed = map[string]bool{}, time.Now()
		for _, known := range names {
			s.census.names[known] = true
		}
	}
	if s.census.names[name] {
		return nil
	}
	if len(s.census.names) >= limit {
		return fmt.Errorf(`the bus has its limit of %d switches: raise --max-switches, or "tailor forget" those that are gone`, limit)
	}
	s.census.names[name], s.census.changed = true, time.Now()
	return nil
}

// A census has the switches on the bus, with those whose queues are being made.
type census struct {
	sync.Mutex
	names   map[string]bool
	changed time.Time
}

// retireAbsent gives up the admitted switches that have hung up, so that the process that they dial next can have them.
func (s *Server) retireAbsent() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for name, o := range s.owners {
		if o.arrival == nil || !o.listener().CloseIfAbsent(absencePatience) {
			continue
		}
		o.log.Info().Msg("the switch has left")
		last := o.status()
		last.Connection = bus.Unserved
		s.departed[name] = last
		s.remove(o)
	}
}

// listener returns the listener that the switch dials, or nil if it is reached in another way.
func (o *owner) listener() *ofconn.Endpoint {
	if e, ok := o.endpoint.(ofswitch.Endpoint); ok && e.At.Listens() {
		return e.At
	}
	return nil
}
